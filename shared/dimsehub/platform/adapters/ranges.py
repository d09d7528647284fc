"""A seekable file on top of a function that reads byte ranges, so that seeking is free."""

import io
from collections.abc import Callable
from typing import IO, Any

ReadInto = Callable[[memoryview, int], int]  # reads from an offset, and returns the byte count

_BUFFER_SIZE = 32 << 10  # large enough for most DICOM headers
_READ_AHEAD_GROWTH = 8
_MAX_READ_AHEAD = 4 << 20


def open_ranges(
    size: int, read_into: ReadInto, close: Callable[[], None] | None = None
) -> IO[bytes]:
    """Return a buffered, read-only file of `size` bytes."""
    return io.BufferedReader(_RangeReader(size, read_into, close), _BUFFER_SIZE)


class ReadAhead:
    """A `ReadInto` for a store where each request is costly.

    While the reads follow each other without a gap, each request fetches more than the last.
    """

    def __init__(self, size: int, download: Callable[[int, int], memoryview]) -> None:
        self._size = size
        self._download = download  # takes an offset and a length
        self._start = 0
        self._data = memoryview(b"")

    def __call__(self, buffer: memoryview, offset: int) -> int:
        end = self._start + len(self._data)
        if not self._start <= offset < end:
            ahead = len(self._data) * _READ_AHEAD_GROWTH if offset == end else 0
            length = max(len(buffer), min(ahead, _MAX_READ_AHEAD, self._size - offset))
            self._data = self._download(offset, length)
            self._start = offset
        piece = self._data[offset - self._start :][: len(buffer)]
        buffer[: len(piece)] = piece
        return len(piece)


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

    def readall(self) -> bytes:
        """Read the rest in one piece. The inherited method would read 8 KiB at a time."""
        rest = memoryview(bytearray(max(self._size - self._position, 0)))
        filled = 0
        while count := self.readinto(rest[filled:]):
            filled += count
        return bytes(rest[:filled])

    def close(self) -> None:
        if self._close and not self.closed:
            self._close()
        super().close()
