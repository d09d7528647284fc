"""This module adds UDF 1.50 or 2.50 to an existing image layout (ECMA-167, OSTA UDF).

pycdlib writes only UDF 1.02. The descriptors made here replace its volume structures, and add a new
directory after its last sector. ISO 9660 and Joliet are unchanged, and share the file data.
"""

import binascii
import math
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime

from dimsehub.dicom.media_profiles import SECTOR_SIZE
from dimsehub.util.ids import new_id
from dimsehub_media.containers.udf_tags import ANCHOR, Tag

# The first sector of each volume structure. The descriptors of ISO 9660 end at sector 18.
_RECOGNITION, _MAIN, _RESERVE, _INTEGRITY = 19, 32, 48, 64
_PARTITION = ANCHOR + 1  # the first sector of the partition
_CLUSTER = 32  # sectors in a Blu-ray cluster, to which the metadata is aligned
_MAX_EXTENT = (1 << 30) - SECTOR_SIZE
_CHARACTER_SET = b"\0OSTA Compressed Unicode".ljust(64, b"\0")
_FIRST_ID = 16  # the lowest Unique ID of a file; the root has 0
_DIRECTORY, _FILE, _METADATA, _METADATA_MIRROR = 4, 5, 250, 251  # file types
_EVERYONE = 1 | 1 << 5 | 1 << 10  # multiplies permissions for others, group and owner
_READ_WRITE_DELETE, _SEARCH = 0b10110, 1


@dataclass(eq=False)
class _Node:
    """A _Node is a file or a folder in the UDF directory."""

    name: str
    parent: "_Node | None" = None
    children: "dict[str, _Node] | None" = None  # None for a file
    start: int = 0  # the first block of its data, relative to its partition
    size: int = 0
    entry: int = 0  # the block of its File Entry
    unique_id: int = 0
    folders: list["_Node"] = field(default_factory=list)


class UdfVolume:
    """A UdfVolume produces the UDF descriptors of a read-only image."""

    def __init__(
        self, revision: int, name: str, files: Mapping[str, tuple[int, int]], used: int
    ) -> None:
        """Lay out the UDF directory behind the `used` sectors that the image already has.

        `files` gives the first sector and the size of each path.
        """
        self._revision = revision
        self._name = name
        self._has_metadata = revision >= 0x250
        self._timestamp = _timestamp(datetime.now(UTC))
        self._nodes = _build_tree(files)
        # In UDF 2.50 the directory is the content of the metadata file, which forms its own
        # partition. That file's entry and its mirror come before it, in two clusters, because 7-Zip
        # allows nothing but the anchor after it.
        self._start = _round_up(used + 1, _CLUSTER) + _CLUSTER
        self._metadata_entries = {
            _METADATA: self._start - 1 - _CLUSTER,
            _METADATA_MIRROR: self._start - 1,
        }
        self._base = 0 if self._has_metadata else self._start - _PARTITION
        block = self._base + 2  # after the File Set Descriptor and its terminator
        for number, node in enumerate(self._nodes):
            node.entry = block
            node.unique_id = _FIRST_ID + number if number else 0
            block += 1
            if node.children is not None:
                node.start = block
                node.size = sum(_round_up(38 + len(each), 4) for each in _entry_names(node))
                block += math.ceil(node.size / SECTOR_SIZE)
        self._blocks = _round_up(block - self._base, _CLUSTER)
        self.sectors = self._start + self._blocks + _CLUSTER

    def parts(self) -> Iterator[tuple[int, bytes]]:
        """Yield the first sector and the bytes of each descriptor."""
        version = b"NSR03" if self._has_metadata else b"NSR02"
        for number, mark in enumerate((b"BEA01", version, b"TEA01")):
            yield _RECOGNITION + number, b"\0" + mark + b"\1"
        volume_set = f"{new_id().hex[-16:].upper()}{self._name}"
        for first in (_MAIN, _RESERVE):
            for number, (kind, body) in enumerate(self._volume_descriptors(volume_set)):
                numbered = struct.pack("<I", number) + body if body else b""
                size = 0 if kind == Tag.LOGICAL_VOLUME else 512
                yield first + number, self._tagged(kind, first + number, numbered, size)
        yield _INTEGRITY, self._tagged(Tag.INTEGRITY, _INTEGRITY, self._integrity())
        yield _INTEGRITY + 1, self._tagged(Tag.TERMINATOR, _INTEGRITY + 1, b"", 512)
        sequences = struct.pack("<4I", 16 * SECTOR_SIZE, _MAIN, 16 * SECTOR_SIZE, _RESERVE)
        for sector in (ANCHOR, self.sectors - 1):
            yield sector, self._tagged(Tag.ANCHOR_POINTER, sector, sequences, 512)
        if self._has_metadata:
            for kind, sector in self._metadata_entries.items():
                metadata_file = _Node(
                    "", start=self._start - _PARTITION, size=self._blocks * SECTOR_SIZE
                )
                metadata_file.entry = sector - _PARTITION
                yield sector, self._file_entry(metadata_file, kind)
        for block, data in self._directory():
            yield self._start + block - self._base, data

    def _volume_descriptors(self, volume_set: str) -> list[tuple[int, bytes]]:
        """Return the tag and the body of each descriptor in the Volume Descriptor Sequence."""
        name = self._name
        revision = struct.pack("<H", self._revision)
        primary = bytes(4) + _dstring(name, 32) + struct.pack("<4H2I", 1, 1, 2, 2, 1, 1)
        primary += (
            _dstring(volume_set, 128)
            + _CHARACTER_SET * 2
            + bytes(16 + 32)
            + self._timestamp
            + _IMPLEMENTATION_ID
        )
        information = _entity_id(b"*UDF LV Info", revision) + _CHARACTER_SET + _dstring(name, 128)
        contents = _entity_id(b"+NSR03" if self._has_metadata else b"+NSR02")
        extent = struct.pack("<3I", 1, _PARTITION, self._partition_length)  # 1: read-only
        partition = struct.pack("<2H", 1, 0) + contents + bytes(128) + extent + _IMPLEMENTATION_ID
        maps = struct.pack("<2B2H", 1, 6, 1, 0)
        if self._has_metadata:
            files = [
                *(sector - _PARTITION for sector in self._metadata_entries.values()),
                0xFFFFFFFF,
            ]
            maps += b"\2\x40\0\0" + _entity_id(b"*UDF Metadata Partition", revision)
            maps += struct.pack("<2H4IH6x", 1, 0, *files, _CLUSTER, _CLUSTER)
        logical = (
            _CHARACTER_SET + _dstring(name, 128) + struct.pack("<I", SECTOR_SIZE) + self._domain
        )
        logical += self._address(self._base, size=2 * SECTOR_SIZE)
        logical += (
            struct.pack("<2I", len(maps), 1 + self._has_metadata) + _IMPLEMENTATION_ID + bytes(128)
        )
        logical += struct.pack("<2I", 2 * SECTOR_SIZE, _INTEGRITY) + maps
        return [
            (Tag.PRIMARY_VOLUME, primary),
            (Tag.IMPLEMENTATION_USE, information + bytes(108) + _IMPLEMENTATION_ID),
            (Tag.PARTITION, partition),
            (Tag.LOGICAL_VOLUME, logical),
            (Tag.UNALLOCATED_SPACE, bytes(4)),
            (Tag.TERMINATOR, b""),
        ]

    @property
    def _partition_length(self) -> int:
        return self.sectors - 1 - _PARTITION

    @property
    def _domain(self) -> bytes:
        return _entity_id(b"*OSTA UDF Compliant", struct.pack("<H", self._revision))

    def _integrity(self) -> bytes:
        """Return the body of the Logical Volume Integrity Descriptor."""
        sizes = [self._partition_length]
        if self._has_metadata:
            sizes.append(self._blocks)
        folders = sum(each.children is not None for each in self._nodes)
        counts = len(self._nodes) - folders, folders
        use = _IMPLEMENTATION_ID + struct.pack("<2I3H", *counts, *[self._revision] * 3)
        # 1: closed
        head = self._timestamp + struct.pack("<I8xQ24x", 1, _FIRST_ID + len(self._nodes))
        tables = bytes(4 * len(sizes)) + struct.pack(f"<{len(sizes)}I", *sizes)
        return head + struct.pack("<2I", len(sizes), len(use)) + tables + use

    def _directory(self) -> Iterator[tuple[int, bytes]]:
        """Yield the block and the bytes of the File Set Descriptor and of each file's entry."""
        name = self._name
        file_set = self._timestamp + struct.pack("<2H4I", 3, 3, 1, 1, 0, 0)
        file_set += (
            _CHARACTER_SET + _dstring(name, 128) + _CHARACTER_SET + _dstring(name, 32) + bytes(64)
        )
        file_set += self._address(self._nodes[0].entry) + self._domain
        yield self._base, self._tagged(Tag.FILE_SET, self._base, file_set, 512)
        yield self._base + 1, self._tagged(Tag.TERMINATOR, self._base + 1, b"", 512)
        for node in self._nodes:
            yield node.entry, self._file_entry(node, _FILE if node.children is None else _DIRECTORY)
            if node.children is not None:
                yield node.start, self._identifiers(node)

    def _identifiers(self, folder: _Node) -> bytes:
        """Return the File Identifier Descriptors of a folder: its parent, then its children."""
        listed = [folder.parent or folder, *(folder.children or {}).values()]
        data = bytearray()
        for node, name in zip(listed, _entry_names(folder), strict=True):
            # 2: folder, 8: parent
            flags = (2 if node.children is not None else 0) | (0 if name else 8)
            body = struct.pack("<H2B", 1, flags, len(name)) + self._address(
                node.entry, node.unique_id
            )
            body += bytes(2) + name
            data += self._tagged(
                Tag.FILE_IDENTIFIER,
                folder.start + len(data) // SECTOR_SIZE,
                body,
                _round_up(16 + len(body), 4),
            )
        return bytes(data)

    def _file_entry(self, node: _Node, file_type: int) -> bytes:
        # Only a long address can point from the metadata partition to a file's data.
        is_long = file_type == _FILE and self._has_metadata
        extents = b""
        for done in range(0, node.size, _MAX_EXTENT):
            length = min(node.size - done, _MAX_EXTENT)
            start = node.start + done // SECTOR_SIZE
            extents += struct.pack("<2I8x" if is_long else "<2I", length, start)
        permissions = _READ_WRITE_DELETE | (_SEARCH if file_type == _DIRECTORY else 0)
        links = 1 + len(node.folders) if file_type in (_FILE, _DIRECTORY) else 0
        body = struct.pack("<4xH2xHxB6xH", 4, 1, file_type, is_long)
        body += struct.pack(
            "<2iIH6x2Q",
            -1,
            -1,
            permissions * _EVERYONE,
            links,
            node.size,
            math.ceil(node.size / SECTOR_SIZE),
        )
        body += self._timestamp * 3 + struct.pack("<I16x", 1) + _IMPLEMENTATION_ID
        body += struct.pack("<Q2I", node.unique_id, 0, len(extents)) + extents
        return self._tagged(Tag.FILE_ENTRY, node.entry, body)

    def _address(self, block: int, unique_id: int = 0, size: int = SECTOR_SIZE) -> bytes:
        """Return the long address of a block in the partition that holds the directory."""
        if self._has_metadata:
            return struct.pack("<2IH2xI", size, block, 1, unique_id)
        return struct.pack("<2IH2xI", size, block, 0, 0)

    def _tagged(self, tag_id: int, location: int, body: bytes, size: int = 0) -> bytes:
        """Put a descriptor tag before the body, and pad the result to `size` bytes."""
        body = body.ljust(size - 16, b"\0")
        version = 3 if self._has_metadata else 2
        crc = binascii.crc_hqx(body, 0)
        tag = bytearray(struct.pack("<2H2x3HI", tag_id, version, 1, crc, len(body), location))
        tag[4] = sum(tag) % 256
        return bytes(tag) + body


def _build_tree(files: Mapping[str, tuple[int, int]]) -> list[_Node]:
    """Return the nodes of all files and folders, beginning with the root."""
    nodes = [_Node("", children={})]
    for path, (sector, size) in sorted(files.items()):
        folder = nodes[0]
        *parents, name = path.split("/")
        for part in parents:
            assert folder.children is not None
            if part not in folder.children:
                subfolder = _Node(part, folder, {})
                nodes.append(subfolder)
                folder.children[part] = subfolder
                folder.folders.append(subfolder)
            folder = folder.children[part]
        assert folder.children is not None
        nodes.append(_Node(name, folder, None, sector - _PARTITION if size else 0, size))
        folder.children[name] = nodes[-1]
    return nodes


def _entry_names(folder: _Node) -> list[bytes]:
    """Return the encoded names in a folder. The first entry is the parent, which has no name."""
    return [b"", *map(_compressed_unicode, folder.children or ())]


def _compressed_unicode(text: str) -> bytes:
    """Encode text as OSTA Compressed Unicode, with 8 or 16 bits for each character."""
    is_latin_1 = max(text, default="") <= "\xff"
    return b"\x08" + text.encode("latin_1") if is_latin_1 else b"\x10" + text.encode("utf_16_be")


def _dstring(text: str, size: int) -> bytes:
    """Encode text in a field of fixed size, whose last byte holds the length."""
    encoded = _compressed_unicode(text)[: size - 1]
    return encoded.ljust(size - 1, b"\0") + bytes([len(encoded)])


def _entity_id(name: bytes, suffix: bytes = b"") -> bytes:
    return b"\0" + name.ljust(23, b"\0") + suffix.ljust(8, b"\0")


def _timestamp(now: datetime) -> bytes:
    return struct.pack("<2H5B3x", 1 << 12, *now.timetuple()[:6])


def _round_up(number: int, multiple: int) -> int:
    return (number + multiple - 1) // multiple * multiple


_IMPLEMENTATION_ID = _entity_id(b"*dimsehub")
