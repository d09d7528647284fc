"""A seekable file on top of a function that reads byte ranges, so that seeking is free."""

import io
from collections.abc import Callable
from typing import IO, Any

ReadInto = Callable[[memoryview, int], int]  # reads from an offset, and returns the byte count

_BUFFER_SIZE = 32 << 10  # large enough for most DICOM headers


def open_ranges(
    size: int, read_into: ReadInto, close: Callable[[], None] | None = None
) -> IO[bytes]:
    """Return a buffered, read-only file of `size` bytes."""
    return io.BufferedReader(_RangeReader(size, read_into, close), _BUFFER_SIZE)


class _RangeReader(io.RawIOBase):
    def __init__(self, size: int, read_into: ReadInto, close: Callable[[], None] | None) -> None:
        self._size = size
        self._read_into = read_into
        self._close = close
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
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
