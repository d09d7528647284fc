"""Run a generator that blocks, so that it can be watched and stopped between its steps."""

import asyncio
import time
from collections.abc import AsyncGenerator, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_CHUNK_SIZE = 1 << 20
_THROTTLE_SECONDS = 0.25


async def iterate_in_thread(steps: Generator[T]) -> AsyncGenerator[T]:
    """It works one step ahead of its reader. Steps must not be None."""
    thread = ThreadPoolExecutor(1, "media")
    try:
        ahead = thread.submit(next, steps, None)
        while (step := await asyncio.wrap_future(ahead)) is not None:
            ahead = thread.submit(next, steps, None)
            yield step
    finally:
        closed = thread.submit(steps.close)
        thread.shutdown(wait=False)
        await asyncio.wrap_future(closed)


def throttle(steps: Generator[T]) -> Generator[T]:
    due = time.monotonic() + _THROTTLE_SECONDS
    try:
        for step in steps:
            if time.monotonic() >= due:
                yield step
                due = time.monotonic() + _THROTTLE_SECONDS
    finally:
        steps.close()


def join_into_chunks(pieces: Iterable[bytes]) -> Generator[bytes]:
    """Few and large, since each takes a trip between threads."""
    held, length = [], 0
    for piece in pieces:
        held.append(piece)
        if (length := length + len(piece)) >= _CHUNK_SIZE:
            yield b"".join(held)
            held, length = [], 0
    yield b"".join(held)
