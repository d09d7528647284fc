"""This module has a TCP load balancer on loopback, which can also cut its connections."""

import asyncio
import threading
from collections import Counter
from contextlib import suppress
from itertools import count

import httpx
import uvloop

PIXEL_DATA = b"\xe0\x7f\x10\x00"


class BackgroundLoop:
    """This event loop runs in its own thread, so that a synchronous test can use asyncio."""

    def __enter__(self):
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()

    def run(self, coroutine):
        """Run a coroutine on the loop, and wait for its result."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()


class LoadBalancer:
    """The balancer passes each connection to the next backend port that accepts it.

    With the backends' `health_urls`, it works as the Compose file's HAProxy does: it avoids a
    backend that has failed two checks, and prefers the one with the fewest connections.
    """

    def __init__(self, port, backends, health_urls=None):
        self.port = port
        self._health_urls = dict(zip(backends, health_urls, strict=True)) if health_urls else {}
        self._failed_checks, self._connections = Counter(), Counter()
        self._backends = backends
        self._turns = count()
        # How many connections to cut in the middle of an image's pixel data.
        self.images_to_cut = 0
        # How many to cut before a C-STORE response, so that the sender repeats a stored image.
        self.responses_to_cut = 0
        self._relays = set()

    async def start(self):
        self._server = await asyncio.start_server(
            self._connected, "127.0.0.1", self.port, backlog=1024
        )
        self._relays |= {asyncio.create_task(self._check(port)) for port in self._health_urls}

    async def stop(self):
        self._server.close()
        for task in self._relays:
            task.cancel()
        await asyncio.gather(*self._relays, return_exceptions=True)

    async def _check(self, port):
        async with httpx.AsyncClient(trust_env=False, verify=False, timeout=5) as client:
            while True:
                is_up = False
                with suppress(httpx.TransportError):
                    response = await client.get(f"{self._health_urls[port]}/readyz")
                    is_up = '"process":"ok"' in response.text
                self._failed_checks[port] = 0 if is_up else self._failed_checks[port] + 1
                await asyncio.sleep(2 if is_up else 0.5)

    def _connected(self, reader, writer):
        task = asyncio.create_task(self._relay(reader, writer))
        self._relays.add(task)
        task.add_done_callback(self._relays.discard)

    async def _relay(self, from_caller, to_caller):
        has_image = False

        def cut_request_at(data):
            nonlocal has_image
            offset = data.find(PIXEL_DATA)
            has_image |= offset >= 0
            if offset < 0 or not self.images_to_cut:
                return None
            self.images_to_cut -= 1
            return offset + 100

        def cut_response_at(_):
            if not (has_image and self.responses_to_cut):
                return None
            self.responses_to_cut -= 1
            return 0

        try:
            if backend := await self._connect():
                port, from_backend, to_backend = backend
                self._connections[port] += 1
                await asyncio.gather(
                    _copy(from_caller, to_backend, cut_request_at),
                    _copy(from_backend, to_caller, cut_response_at),
                )
                self._connections[port] -= 1
        finally:
            to_caller.close()

    async def _connect(self):
        first = next(self._turns) % len(self._backends)
        ports = self._backends[first:] + self._backends[:first]
        if self._health_urls:
            ports.sort(key=lambda port: (self._failed_checks[port] >= 2, self._connections[port]))
        for port in ports:
            with suppress(OSError):
                return port, *await asyncio.open_connection("127.0.0.1", port)
        return None


async def _copy(reader, writer, cut_at):
    """Copy bytes until the stream ends, or until `cut_at` returns an offset to stop at."""
    try:
        with suppress(OSError):
            while (data := await reader.read(1 << 18)) and not writer.is_closing():
                end = cut_at(data)
                writer.write(data[:end])
                if end is not None:
                    break
                await writer.drain()
    finally:
        writer.close()
