"""This module reads the files of a UDF volume, revisions 1.02 to 2.60 (ECMA-167, OSTA UDF).

pycdlib reads UDF only if the image also has ISO 9660, and cannot read the metadata partition of a
Blu-ray disc. The numeric offsets here are byte positions in the descriptors of ECMA-167.
"""

import io
import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from dimsehub.dicom.media_profiles import SECTOR_SIZE
from dimsehub_media.containers.udf_tags import ANCHOR, Tag

_DIRECTORY, _FILE = 4, 5  # file types
_MAX_FOLDER_BYTES = 64 << 20
_MAX_DEPTH = 64

# The offset in the image and the length. The offset is None for an unrecorded part, which reads as
# zeros.
Extent = tuple[int | None, int]


class PacketWritten(ValueError):
    """The volume has a virtual partition, because the disc was written in packets."""


class UdfFile(NamedTuple):
    """A UdfFile says where the content of one file lies in the image."""

    path: str
    size: int
    extents: list[Extent]


class UdfReader:
    """A UdfReader lists and opens the files of a UDF image.

    The reader raises ValueError, LookupError or struct.error if the volume is damaged.
    """

    def __init__(self, image: IO[bytes]) -> None:
        self._image = image
        self._length = image.seek(0, io.SEEK_END)
        anchor = self._descriptor(ANCHOR * SECTOR_SIZE, Tag.ANCHOR_POINTER)
        size, first = struct.unpack_from("<2I", anchor, 16)
        descriptors = [
            self._read(sector * SECTOR_SIZE, SECTOR_SIZE)
            for sector in range(first, first + min(size // SECTOR_SIZE, 64))
        ]
        partition_starts = {
            _uint(each, 22, 2): _uint(each, 188) * SECTOR_SIZE
            for each in descriptors
            if _tag_id(each) == Tag.PARTITION
        }
        logical_volume = [each for each in descriptors if _tag_id(each) == Tag.LOGICAL_VOLUME][-1]
        if _uint(logical_volume, 212) != SECTOR_SIZE:
            raise ValueError("The block size is not that of a disc.")
        self.revision = _uint(logical_volume, 240, 2)
        self._partitions: list[list[Extent]] = []
        self._read_partition_maps(logical_volume, partition_starts)
        file_set_offset = self._offset(*_long_address(logical_volume, 248))
        self._root = _long_address(self._descriptor(file_set_offset, Tag.FILE_SET), 400)

    def files(self) -> Iterator[UdfFile]:
        """Yield all files. Each folder is read only once, so a link to a parent causes no loop."""
        pending = [("", self._root)]
        seen = set()
        while pending:
            path, address = pending.pop()
            file_type, size, extents = self._entry(*address)
            if file_type == _FILE:
                yield UdfFile(path[1:], size, extents)
            elif file_type == _DIRECTORY and address not in seen:
                if size > _MAX_FOLDER_BYTES or path.count("/") > _MAX_DEPTH:
                    raise ValueError("A folder is too large or too deeply nested.")
                seen.add(address)
                children = sorted(_file_identifiers(self.open(extents).read(size)), reverse=True)
                pending += [(f"{path}/{name}", each) for name, each in children]

    def open(self, extents: list[Extent]) -> IO[bytes]:
        return io.BufferedReader(_ExtentReader(self._image, extents))

    def _read_partition_maps(self, logical_volume: bytes, starts: dict[int, int]) -> None:
        position = 440
        for _ in range(min(_uint(logical_volume, 268), 8)):
            map_length = logical_volume[position + 1]
            partition_map = logical_volume[position : position + map_length]
            position += map_length
            if b"*UDF Virtual" in partition_map:
                raise PacketWritten
            is_type_1 = partition_map[0] == 1
            start = starts[_uint(partition_map, 4 if is_type_1 else 38, 2)]
            self._partitions.append([(start, self._length - start)])
            if b"*UDF Metadata" in partition_map:
                # A metadata partition is the content of a file in the physical partition.
                _, _, extents = self._entry(len(self._partitions) - 1, _uint(partition_map, 40))
                self._partitions[-1] = extents

    def _entry(self, partition: int, block: int) -> tuple[int, int, list[Extent]]:
        """Read a File Entry, and return the file's type, size and extents."""
        offset = self._offset(partition, block)
        entry = self._descriptor(offset, Tag.FILE_ENTRY, Tag.EXTENDED_FILE_ENTRY)
        file_type = entry[27]
        size = _uint(entry, 56, 8)
        # Two lengths stand here: of the extended attributes, and of the allocation descriptors.
        lengths_at = 168 if _tag_id(entry) == Tag.FILE_ENTRY else 208
        start = lengths_at + 8 + _uint(entry, lengths_at)
        allocations = entry[start : start + _uint(entry, lengths_at + 4)]
        form = entry[34] & 7
        if form == 3:  # the data is embedded in the entry
            extents: list[Extent] = [(offset + start, len(allocations))]
        else:
            extents = self._allocated_extents(allocations, form, partition)
        return file_type, size, _slice_extents(extents, 0, size)

    def _allocated_extents(self, allocations: bytes, form: int, partition: int) -> list[Extent]:
        """Decode a list of short (`form` 0) or long (`form` 1) allocation descriptors."""
        descriptor_size = {0: 8, 1: 16}[form]
        extents: list[Extent] = []
        followed: set[int] = set()
        while allocations and (length := _uint(allocations, 0) & 0x3FFFFFFF):
            if form:
                in_partition, block = _long_address(allocations, 0)
            else:
                in_partition, block = partition, _uint(allocations, 4)
            extent_type = allocations[3] >> 6
            allocations = allocations[descriptor_size:]
            if extent_type == 0:  # recorded
                extents += _slice_extents(
                    self._partitions[in_partition], block * SECTOR_SIZE, length
                )
            elif extent_type == 3:  # the list continues in another block
                offset = self._offset(in_partition, block)
                if offset in followed:
                    raise ValueError("The extents of a file form a loop.")
                followed.add(offset)
                continuation = self._descriptor(offset, Tag.ALLOCATION_EXTENT)
                allocations = continuation[24 : 24 + _uint(continuation, 20)]
            else:
                extents.append((None, length))
        return extents

    def _offset(self, partition: int, block: int) -> int:
        offset, _ = _slice_extents(self._partitions[partition], block * SECTOR_SIZE, 1)[0]
        if offset is None:
            raise ValueError("A descriptor is not recorded.")
        return offset

    def _descriptor(self, offset: int, *expected_tags: int) -> bytes:
        data = self._read(offset, SECTOR_SIZE)
        if _tag_id(data) not in expected_tags:
            raise ValueError("A descriptor is damaged.")
        return data

    def _read(self, offset: int, length: int) -> bytes:
        self._image.seek(offset)
        return self._image.read(length).ljust(length, b"\0")


class _ExtentReader(io.RawIOBase):
    """This file object reads a list of extents as one continuous file."""

    def __init__(self, image: IO[bytes], extents: list[Extent]) -> None:
        self._image = image
        self._extents = extents
        self._position = 0
        self._size = sum(length for _, length in extents)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = max(origins[whence] + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size or not len(buffer):
            return 0
        max_length = min(len(buffer), self._size - self._position)
        offset, length = _slice_extents(self._extents, self._position, max_length)[0]
        self._image.seek(offset or 0)
        data = bytes(length) if offset is None else self._image.read(length)
        if not data:
            raise ValueError("The image ends in the middle of a file.")
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def _slice_extents(extents: list[Extent], start: int, length: int) -> list[Extent]:
    """Return the extents of the `length` bytes that begin `start` bytes into `extents`."""
    found: list[Extent] = []
    for offset, size in extents:
        if start < size and length:
            taken = min(size - start, length)
            found.append((offset + start if offset else offset, taken))
            length -= taken
        start = max(start - size, 0)
    if length:
        raise ValueError("A file extends beyond its partition.")
    return found


def _file_identifiers(data: bytes) -> Iterator[tuple[str, tuple[int, int]]]:
    """Yield the name and the address of each file and subfolder in a folder's data."""
    position = 0
    while position < len(data):
        head = data[position : position + 38]
        if _tag_id(head) != Tag.FILE_IDENTIFIER:
            raise ValueError("A folder is damaged.")
        name_start = position + 38 + _uint(head, 36, 2)
        name_end = name_start + head[19]
        name = data[name_start:name_end]
        position = (name_end + 3) // 4 * 4
        is_deleted_or_parent = head[18] & 0b1100
        if name and not is_deleted_or_parent:
            encoding = "latin_1" if name[0] == 8 else "utf_16_be"
            yield name[1:].decode(encoding, "replace"), _long_address(head, 20)


def _tag_id(descriptor: bytes) -> int | None:
    """Return the descriptor's Tag Identifier, or None if the tag's checksum is wrong."""
    is_valid = (sum(descriptor[:16]) - descriptor[4]) % 256 == descriptor[4]
    return _uint(descriptor, 0, 2) if is_valid else None


def _long_address(data: bytes, position: int) -> tuple[int, int]:
    """Return the partition and the block of a long allocation descriptor."""
    return _uint(data, position + 8, 2), _uint(data, position + 4)


def _uint(data: bytes, position: int, size: int = 4) -> int:
    return int.from_bytes(data[position : position + size], "little")
