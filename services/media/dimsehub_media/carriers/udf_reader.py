"""The files of a UDF volume, revisions 1.02 to 2.60 (ECMA-167, and OSTA's UDF).

pycdlib reads UDF only beside ISO 9660, and no metadata partition, which Blu-ray discs have.
"""

import io
import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from dimsehub.dicom.media_profiles import SECTOR
from dimsehub_media.carriers.udf_writer import ANCHOR

_DIRECTORY, _FILE = 4, 5
_MAX_FOLDER_BYTES = 64 << 20  # bytes of names
_MAX_DEPTH = 64

# An offset in the image, or None for a part that is not recorded and reads as zeros; and a length.
Extent = tuple[int | None, int]


class PacketWritten(ValueError):
    """The volume has a virtual partition, as a disc has that was written a packet at a time."""


class UdfFile(NamedTuple):
    """A file's place in the image."""

    path: str
    size: int
    extents: list[Extent]


class UdfReader:
    """Raises ValueError, LookupError or struct.error if the volume is damaged."""

    def __init__(self, image: IO[bytes]) -> None:
        self._image, self._length = image, image.seek(0, io.SEEK_END)
        size, first = struct.unpack_from("<2I", self._descriptor(ANCHOR * SECTOR, 2), 16)
        described = [
            self._read(each * SECTOR, SECTOR)
            for each in range(first, first + min(size // SECTOR, 64))
        ]
        starts = {_uint(d, 22, 2): _uint(d, 188) * SECTOR for d in described if _tag_id(d) == 5}
        logical = [each for each in described if _tag_id(each) == 6][-1]
        if _uint(logical, 212) != SECTOR:
            raise ValueError("its blocks are not those of a disc")
        self.revision = _uint(logical, 240, 2)
        self._partitions: list[list[Extent]] = []
        at = 440
        for _ in range(min(_uint(logical, 268), 8)):
            own, at = logical[at : at + logical[at + 1]], at + logical[at + 1]
            if b"*UDF Virtual" in own:
                raise PacketWritten
            start = starts[_uint(own, 4 if own[0] == 1 else 38, 2)]
            self._partitions.append([(start, self._length - start)])
            if b"*UDF Metadata" in own:
                self._partitions[-1] = self._entry(len(self._partitions) - 1, _uint(own, 40))[2]
        file_set = self._descriptor(self._offset(*_long_address(logical, 248)), 256)
        self._root = _long_address(file_set, 400)

    def files(self) -> Iterator[UdfFile]:
        """Each folder is read once, so a link that leads back up cannot make it endless."""
        waiting, seen = [("", self._root)], set()
        while waiting:
            path, address = waiting.pop()
            kind, size, extents = self._entry(*address)
            if kind == _FILE:
                yield UdfFile(path[1:], size, extents)
            elif kind == _DIRECTORY and address not in seen:
                if size > _MAX_FOLDER_BYTES or path.count("/") > _MAX_DEPTH:
                    raise ValueError("a folder is too large or too deep")
                seen.add(address)
                listed = sorted(_file_identifiers(self.open(extents).read(size)), reverse=True)
                waiting += [(f"{path}/{name}", each) for name, each in listed]

    def open(self, extents: list[Extent]) -> IO[bytes]:
        return io.BufferedReader(_ExtentReader(self._image, extents))

    def _entry(self, partition: int, block: int) -> tuple[int, int, list[Extent]]:
        """The type, the size and the extents that a File Entry gives."""
        entry = self._descriptor(offset := self._offset(partition, block), 261, 266)
        lengths = 168 if _tag_id(entry) == 261 else 208
        start, size = lengths + 8 + _uint(entry, lengths), _uint(entry, 56, 8)
        addresses, form = entry[start : start + _uint(entry, lengths + 4)], entry[34] & 7
        if form == 3:  # the data is in the entry itself
            return entry[27], size, _slice_extents([(offset + start, len(addresses))], 0, size)
        step, extents, followed = {0: 8, 1: 16}[form], list[Extent](), set[int]()
        while addresses and (length := _uint(addresses, 0) & 0x3FFFFFFF):
            where = _long_address(addresses, 0) if form else (partition, _uint(addresses, 4))
            use, addresses = addresses[3] >> 6, addresses[step:]
            if use == 3:  # the list goes on in another block
                if (more := self._offset(*where)) in followed:
                    raise ValueError("a file's extents are a loop")
                followed.add(more)
                rest = self._descriptor(more, 258)
                addresses = rest[24 : 24 + _uint(rest, 20)]
            else:
                recorded = (
                    None
                    if use
                    else _slice_extents(self._partitions[where[0]], where[1] * SECTOR, length)
                )
                extents += recorded or [(None, length)]
        return entry[27], size, _slice_extents(extents, 0, size)

    def _offset(self, partition: int, block: int) -> int:
        offset, _ = _slice_extents(self._partitions[partition], block * SECTOR, 1)[0]
        if offset is None:
            raise ValueError("a descriptor is not recorded")
        return offset

    def _descriptor(self, offset: int, *kinds: int) -> bytes:
        if _tag_id(data := self._read(offset, SECTOR)) not in kinds:
            raise ValueError("a descriptor is damaged")
        return data

    def _read(self, offset: int, length: int) -> bytes:
        self._image.seek(offset)
        return self._image.read(length).ljust(length, b"\0")


class _ExtentReader(io.RawIOBase):
    def __init__(self, image: IO[bytes], extents: list[Extent]) -> None:
        self._image, self._extents, self._at = image, extents, 0
        self._size = sum(length for _, length in extents)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = max(offset + (0, self._at, self._size)[whence], 0)
        return self._at

    def readinto(self, buffer: Any) -> int:
        if self._at >= self._size or not len(buffer):
            return 0
        offset, length = _slice_extents(
            self._extents, self._at, min(len(buffer), self._size - self._at)
        )[0]
        self._image.seek(offset or 0)
        if not (data := bytes(length) if offset is None else self._image.read(length)):
            raise ValueError("the image ends within a file")
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


def _slice_extents(extents: list[Extent], start: int, length: int) -> list[Extent]:
    """The part of the extents that starts `start` bytes into them."""
    found: list[Extent] = []
    for offset, size in extents:
        if start < size and length:
            found.append((offset and offset + start, taken := min(size - start, length)))
            length -= taken
        start = max(start - size, 0)
    if length:
        raise ValueError("a file reaches past its partition")
    return found


def _file_identifiers(data: bytes) -> Iterator[tuple[str, tuple[int, int]]]:
    at = 0
    while at < len(data):
        if _tag_id(head := data[at : at + 38]) != 257:
            raise ValueError("a folder is damaged")
        start = at + 38 + _uint(head, 36, 2)
        name, at = data[start : start + head[19]], -(-(start + head[19]) // 4) * 4
        if name and not head[18] & 0b1100:  # neither deleted nor the parent
            encoding = "latin_1" if name[0] == 8 else "utf_16_be"
            yield name[1:].decode(encoding, "replace"), _long_address(head, 20)


def _tag_id(descriptor: bytes) -> int | None:
    """None if its tag fails its checksum."""
    is_sound = (sum(descriptor[:16]) - descriptor[4]) % 256 == descriptor[4]
    return _uint(descriptor, 0, 2) if is_sound else None


def _long_address(data: bytes, at: int) -> tuple[int, int]:
    """The partition and the block of a long address."""
    return _uint(data, at + 8, 2), _uint(data, at + 4)


def _uint(data: bytes, at: int, size: int = 4) -> int:
    return int.from_bytes(data[at : at + size], "little")
