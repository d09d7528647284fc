"""Verify a file's checksum once, and after that only the blocks that a request reads."""

import hashlib
import io
import zlib
from array import array
from collections.abc import Callable, Sequence
from typing import IO, Any

from dimsehub.platform.peers.outgoing import ChecksumMismatch

_BLOCK_SIZE = 64 << 10
_READ_SIZE = 16 * _BLOCK_SIZE


def block_checksums(
    file: IO[bytes], sha256: str, check_interrupted: Callable[[], None]
) -> Sequence[int]:
    """Return the CRC-32 of each block of an intact file, or raise `ChecksumMismatch`."""
    file.seek(0)
    digest = hashlib.sha256()
    checksums = array("I")
    while piece := file.read(_READ_SIZE):
        check_interrupted()
        digest.update(piece)
        checksums.extend(_checksums_of(piece))
    if digest.hexdigest() != sha256:
        raise ChecksumMismatch
    return checksums


def checked(file: IO[bytes], size: int, checksums: Sequence[int]) -> IO[bytes]:
    """Return a view of the file that raises `ChecksumMismatch` instead of giving damaged bytes."""
    return io.BufferedReader(_CheckedReader(file, size, checksums), 4096)


class _CheckedReader(io.RawIOBase):
    """Reads whole blocks, and keeps the latest ones for the small reads that follow."""

    def __init__(self, file: IO[bytes], size: int, checksums: Sequence[int]) -> None:
        self._file = file
        self._size = size
        self._checksums = checksums
        self._position = self._blocks_offset = 0
        self._blocks = memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        end = min(self._position + len(buffer), self._size)
        if end <= self._position:
            return 0
        if not 0 <= self._position - self._blocks_offset < len(self._blocks):
            self._load(self._position // _BLOCK_SIZE, -(-end // _BLOCK_SIZE))
        data = self._blocks[self._position - self._blocks_offset : end - self._blocks_offset]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _load(self, first: int, end: int) -> None:
        self._file.seek(first * _BLOCK_SIZE)
        blocks = self._file.read((end - first) * _BLOCK_SIZE)
        if _checksums_of(blocks) != list(self._checksums[first:end]):
            raise ChecksumMismatch
        self._blocks, self._blocks_offset = memoryview(blocks), first * _BLOCK_SIZE


def _checksums_of(data: bytes) -> list[int]:
    view = memoryview(data)
    starts = range(0, len(data), _BLOCK_SIZE)
    return [zlib.crc32(view[start : start + _BLOCK_SIZE]) for start in starts]
