"""These helpers run a blocking generator so that it can be watched and cancelled."""

import asyncio
import time
from collections.abc import AsyncGenerator, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_CHUNK_SIZE = 1 << 20
_THROTTLE_SECONDS = 0.25


async def iterate_in_thread(generator: Generator[T]) -> AsyncGenerator[T]:
    """Run a generator in its own thread, one value ahead of the consumer.

    The generator must not yield None.
    """
    thread = ThreadPoolExecutor(1, "media")
    try:
        ahead = thread.submit(next, generator, None)
        while (value := await asyncio.wrap_future(ahead)) is not None:
            ahead = thread.submit(next, generator, None)
            yield value
    finally:
        closed = thread.submit(generator.close)
        thread.shutdown(wait=False)
        await asyncio.wrap_future(closed)


def throttle(generator: Generator[T]) -> Generator[T]:
    """Run a generator to its end, but pass on at most four values per second."""
    due = time.monotonic() + _THROTTLE_SECONDS
    try:
        for value in generator:
            if time.monotonic() >= due:
                yield value
                due = time.monotonic() + _THROTTLE_SECONDS
    finally:
        generator.close()


def join_into_chunks(pieces: Iterable[bytes]) -> Generator[bytes]:
    """Join small pieces into large chunks, because each one costs a switch between threads."""
    buffered = []
    length = 0
    for piece in pieces:
        buffered.append(piece)
        length += len(piece)
        if length >= _CHUNK_SIZE:
            yield b"".join(buffered)
            buffered = []
            length = 0
    yield b"".join(buffered)


def exhaust(generator: Iterable[object]) -> None:
    """Run a generator to its end, and ignore what it yields."""
    for _ in generator:
        pass
