"""The sources from which the reader takes the bytes of a data set."""

from typing import IO, Protocol


class ByteSource(Protocol):
    """The bytes that the reader parses: those of a file, or those of an `Inflater`."""

    def read_at(self, offset: int, size: int) -> bytes:
        """Read up to `size` bytes. Each call starts at or after the end of the previous one."""


class FileSource:
    """A `ByteSource` for a file that is not deflated."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.position = file.tell()

    def read_at(self, offset: int, size: int) -> bytes:
        if offset != self.position:
            self._file.seek(offset)
        data = self._file.read(size)
        self.position = offset + len(data)
        return data
