"""A load balancer on loopback, which can also cut the connections that it carries."""

import asyncio
import threading
from contextlib import suppress
from itertools import count

import uvloop

PIXEL_DATA = b"\xe0\x7f\x10\x00"


class Network:
    """An event loop beside a test, which blocks."""

    def __enter__(self):
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()

    def run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()


class Balancer:
    """Each connection goes to the next of the `backends` that takes it."""

    def __init__(self, port, backends):
        self.port, self._backends, self._turns = port, backends, count()
        self.images_to_cut = 0  # in the middle of their pixels
        self.answers_to_cut = 0  # so that the sender repeats what has been stored
        self._carrying = set()

    async def start(self):
        self._server = await asyncio.start_server(
            self._connected, "127.0.0.1", self.port, backlog=1024
        )

    async def stop(self):
        self._server.close()
        for task in self._carrying:
            task.cancel()
        await asyncio.gather(*self._carrying, return_exceptions=True)

    def _connected(self, reader, writer):
        self._carrying.add(task := asyncio.create_task(self._carry(reader, writer)))
        task.add_done_callback(self._carrying.discard)

    async def _carry(self, from_caller, to_caller):
        has_image = False

        def upward(data):
            nonlocal has_image
            has_image |= (at := data.find(PIXEL_DATA)) >= 0
            if at < 0 or not self.images_to_cut:
                return None
            self.images_to_cut -= 1
            return at + 100

        def downward(_):
            if not (has_image and self.answers_to_cut):
                return None
            self.answers_to_cut -= 1
            return 0

        try:
            if backend := await self._connect():
                both = (from_caller, backend[1], upward), (backend[0], to_caller, downward)
                await asyncio.gather(*(_copy(*each) for each in both))
        finally:
            to_caller.close()

    async def _connect(self):
        first = next(self._turns) % len(self._backends)
        for port in self._backends[first:] + self._backends[:first]:
            with suppress(OSError):
                return await asyncio.open_connection("127.0.0.1", port)
        return None


async def _copy(reader, writer, cut_at):
    try:
        with suppress(OSError):
            while (data := await reader.read(1 << 18)) and not writer.is_closing():
                writer.write(data[: (end := cut_at(data))])
                if end is not None:
                    break
                await writer.drain()
    finally:
        writer.close()
