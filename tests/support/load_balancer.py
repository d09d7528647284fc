"""This module has a TCP load balancer on loopback, which can also cut its connections."""

import asyncio
import threading
from contextlib import suppress
from itertools import count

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
    """The balancer passes each connection to the next backend port that accepts it."""

    def __init__(self, port, backends):
        self.port = port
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

    async def stop(self):
        self._server.close()
        for task in self._relays:
            task.cancel()
        await asyncio.gather(*self._relays, return_exceptions=True)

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
                from_backend, to_backend = backend
                await asyncio.gather(
                    _copy(from_caller, to_backend, cut_request_at),
                    _copy(from_backend, to_caller, cut_response_at),
                )
        finally:
            to_caller.close()

    async def _connect(self):
        first = next(self._turns) % len(self._backends)
        for port in self._backends[first:] + self._backends[:first]:
            with suppress(OSError):
                return await asyncio.open_connection("127.0.0.1", port)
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
