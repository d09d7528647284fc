"""Return freed memory to the operating system."""

import asyncio
import ctypes
import sys


async def release_free_memory() -> None:
    """Release the free pages in all of glibc's heaps. With another C library, do nothing.

    glibc gives each thread a heap of its own, and shrinks a heap only at its end. Each would stay
    as large as its busiest moment had made it, so a process would grow for hours without a leak.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        await asyncio.to_thread(trim, ctypes.c_size_t(0))
