"""A seekable file made of reads by position, so that seeking costs nothing."""

import io
from collections.abc import Callable
from typing import IO, Any

ReadInto = Callable[[memoryview, int], int]  # fills the buffer from an offset, and says how far

_FIRST_READ = 32 << 10  # holds most headers


def open_ranges(
    size: int, read_into: ReadInto, close: Callable[[], None] | None = None
) -> IO[bytes]:
    return io.BufferedReader(_Ranges(size, read_into, close), _FIRST_READ)


class _Ranges(io.RawIOBase):
    def __init__(self, size: int, read_into: ReadInto, close: Callable[[], None] | None) -> None:
        self._size, self._read_into, self._close = size, read_into, close
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        count = self._read_into(memoryview(buffer)[: self._size - self._position], self._position)
        self._position += count
        return count

    def close(self) -> None:
        if self._close and not self.closed:
            self._close()
        super().close()
