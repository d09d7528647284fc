"""UDF 1.50 and 2.50 for files that already lie in an image (ECMA-167, and OSTA's UDF).

pycdlib writes only UDF 1.02. These descriptors replace its volume structures, and put a directory
of their own after its last sector. ISO 9660 and Joliet stay as they are, and share the files.
"""

import binascii
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime

from dimsehub.dicom.media_profiles import SECTOR
from dimsehub.util.ids import new_id

ANCHOR = 256
_RECOGNITION, _MAIN, _RESERVE, _INTEGRITY = 19, 32, 48, 64  # sectors; ISO 9660 ends at 18
_PARTITION = ANCHOR + 1
_CLUSTER = 32  # sectors in a Blu-ray cluster, to which the metadata is aligned
_MAX_EXTENT = (1 << 30) - SECTOR
_CHARACTER_SET = b"\0OSTA Compressed Unicode".ljust(64, b"\0")
_FIRST_ID = 16  # of a file; the root's is 0
_DIRECTORY, _FILE, _METADATA, _METADATA_MIRROR = 4, 5, 250, 251
_EVERYONE = 1 | 1 << 5 | 1 << 10
_READ_WRITE_DELETE, _SEARCH = 0b10110, 1


@dataclass(eq=False)
class _Node:
    """A file or a folder."""

    name: str
    parent: "_Node | None" = None
    children: "dict[str, _Node] | None" = None  # None for a file
    start: int = 0  # of its data, in blocks of its partition
    size: int = 0
    entry: int = 0  # the block of its File Entry
    unique_id: int = 0
    folders: list["_Node"] = field(default_factory=list)


class UdfVolume:
    """The UDF side of a read-only image."""

    def __init__(
        self, revision: int, name: str, files: Mapping[str, tuple[int, int]], used: int
    ) -> None:
        """`files` has each path's sector and size. `used` sectors of the image are taken."""
        self._revision, self._name = revision, name
        self._has_metadata = revision >= 0x250
        self._stamp = _timestamp(datetime.now(UTC))
        self._nodes = _build_tree(files)
        # In UDF 2.50 the directory is the content of a file, and has a partition of its own.
        # That file's entry and its mirror stand before it, in two clusters: 7-Zip allows nothing
        # but the anchor behind it.
        self._start = -(-(used + 1) // _CLUSTER) * _CLUSTER + _CLUSTER
        self._entries = {_METADATA: self._start - 1 - _CLUSTER, _METADATA_MIRROR: self._start - 1}
        self._base = 0 if self._has_metadata else self._start - _PARTITION
        block = self._base + 2
        for number, node in enumerate(self._nodes):
            node.entry, node.unique_id = block, number and _FIRST_ID + number
            block += 1
            if node.children is not None:
                node.start = block
                node.size = sum(_padded(38 + len(each)) for each in _entry_names(node))
                block += -(-node.size // SECTOR)
        self._blocks = -(-(block - self._base) // _CLUSTER) * _CLUSTER
        self.sectors = self._start + self._blocks + _CLUSTER

    def parts(self) -> Iterator[tuple[int, bytes]]:
        """Each descriptor, with the sector at which it starts."""
        version = b"NSR03" if self._has_metadata else b"NSR02"
        for number, mark in enumerate((b"BEA01", version, b"TEA01")):
            yield _RECOGNITION + number, b"\0" + mark + b"\1"
        volume_set = f"{new_id().hex[-16:].upper()}{self._name}"
        for first in (_MAIN, _RESERVE):
            for number, (kind, body) in enumerate(self._volume_descriptors(volume_set)):
                numbered = struct.pack("<I", number) + body if body else b""
                yield (
                    first + number,
                    self._tagged(kind, first + number, numbered, 0 if kind == 6 else 512),
                )
        yield _INTEGRITY, self._tagged(9, _INTEGRITY, self._integrity())
        yield _INTEGRITY + 1, self._tagged(8, _INTEGRITY + 1, b"", 512)
        sequences = struct.pack("<4I", 16 * SECTOR, _MAIN, 16 * SECTOR, _RESERVE)
        for sector in (ANCHOR, self.sectors - 1):
            yield sector, self._tagged(2, sector, sequences, 512)
        if self._has_metadata:
            for kind, sector in self._entries.items():
                whole = _Node("", start=self._start - _PARTITION, size=self._blocks * SECTOR)
                whole.entry = sector - _PARTITION
                yield sector, self._file_entry(whole, kind)
        for block, data in self._directory():
            yield self._start + block - self._base, data

    def _volume_descriptors(self, volume_set: str) -> list[tuple[int, bytes]]:
        name, revision = self._name, struct.pack("<H", self._revision)
        primary = bytes(4) + _dstring(name, 32) + struct.pack("<4H2I", 1, 1, 2, 2, 1, 1)
        primary += (
            _dstring(volume_set, 128)
            + _CHARACTER_SET * 2
            + bytes(16 + 32)
            + self._stamp
            + _IMPLEMENTATION_ID
        )
        information = _entity_id(b"*UDF LV Info", revision) + _CHARACTER_SET + _dstring(name, 128)
        contents = _entity_id(b"+NSR03" if self._has_metadata else b"+NSR02")
        extent = struct.pack("<3I", 1, _PARTITION, self._partition_length)  # 1: read-only
        partition = struct.pack("<2H", 1, 0) + contents + bytes(128) + extent + _IMPLEMENTATION_ID
        maps = struct.pack("<2B2H", 1, 6, 1, 0)
        if self._has_metadata:
            files = [*(sector - _PARTITION for sector in self._entries.values()), 0xFFFFFFFF]
            maps += b"\2\x40\0\0" + _entity_id(b"*UDF Metadata Partition", revision)
            maps += struct.pack("<2H4IH6x", 1, 0, *files, _CLUSTER, _CLUSTER)
        logical = _CHARACTER_SET + _dstring(name, 128) + struct.pack("<I", SECTOR) + self._domain
        logical += self._address(self._base, size=2 * SECTOR)
        logical += (
            struct.pack("<2I", len(maps), 1 + self._has_metadata) + _IMPLEMENTATION_ID + bytes(128)
        )
        logical += struct.pack("<2I", 2 * SECTOR, _INTEGRITY) + maps
        described = [
            (1, primary),
            (4, information + bytes(108) + _IMPLEMENTATION_ID),
            (5, partition),
            (6, logical),
        ]
        return [*described, (7, bytes(4)), (8, b"")]

    @property
    def _partition_length(self) -> int:
        return self.sectors - 1 - _PARTITION

    @property
    def _domain(self) -> bytes:
        return _entity_id(b"*OSTA UDF Compliant", struct.pack("<H", self._revision))

    def _integrity(self) -> bytes:
        sizes = [self._partition_length, *([self._blocks] if self._has_metadata else [])]
        folders = sum(each.children is not None for each in self._nodes)
        counts = len(self._nodes) - folders, folders
        use = _IMPLEMENTATION_ID + struct.pack("<2I3H", *counts, *[self._revision] * 3)
        head = self._stamp + struct.pack("<I8xQ24x", 1, _FIRST_ID + len(self._nodes))  # 1: closed
        tables = bytes(4 * len(sizes)) + struct.pack(f"<{len(sizes)}I", *sizes)
        return head + struct.pack("<2I", len(sizes), len(use)) + tables + use

    def _directory(self) -> Iterator[tuple[int, bytes]]:
        name = self._name
        file_set = self._stamp + struct.pack("<2H4I", 3, 3, 1, 1, 0, 0)
        file_set += (
            _CHARACTER_SET + _dstring(name, 128) + _CHARACTER_SET + _dstring(name, 32) + bytes(64)
        )
        file_set += self._address(self._nodes[0].entry) + self._domain
        yield self._base, self._tagged(256, self._base, file_set, 512)
        yield self._base + 1, self._tagged(8, self._base + 1, b"", 512)
        for node in self._nodes:
            yield node.entry, self._file_entry(node, _FILE if node.children is None else _DIRECTORY)
            if node.children is not None:
                yield node.start, self._identifiers(node)

    def _identifiers(self, folder: _Node) -> bytes:
        listed, data = [folder.parent or folder, *(folder.children or {}).values()], bytearray()
        for node, name in zip(listed, _entry_names(folder), strict=True):
            flags = (2 if node.children is not None else 0) | (0 if name else 8)
            body = struct.pack("<H2B", 1, flags, len(name)) + self._address(
                node.entry, node.unique_id
            )
            body += bytes(2) + name
            data += self._tagged(
                257, folder.start + len(data) // SECTOR, body, _padded(16 + len(body))
            )
        return bytes(data)

    def _file_entry(self, node: _Node, kind: int) -> bytes:
        # A file's data is in another partition than its entry, which only a long address can say.
        is_long, extents = kind == _FILE and self._has_metadata, b""
        for done in range(0, node.size, _MAX_EXTENT):
            length, start = min(node.size - done, _MAX_EXTENT), node.start + done // SECTOR
            extents += struct.pack("<2I8x" if is_long else "<2I", length, start)
        rights = _READ_WRITE_DELETE | (_SEARCH if kind == _DIRECTORY else 0)
        links = 1 + len(node.folders) if kind in (_FILE, _DIRECTORY) else 0
        body = struct.pack("<4xH2xHxB6xH", 4, 1, kind, is_long)
        body += struct.pack(
            "<2iIH6x2Q", -1, -1, rights * _EVERYONE, links, node.size, -(-node.size // SECTOR)
        )
        body += self._stamp * 3 + struct.pack("<I16x", 1) + _IMPLEMENTATION_ID
        body += struct.pack("<Q2I", node.unique_id, 0, len(extents)) + extents
        return self._tagged(261, node.entry, body)

    def _address(self, block: int, unique_id: int = 0, size: int = SECTOR) -> bytes:
        """Of something in the directory's partition."""
        return struct.pack(
            "<2IH2xI", size, block, self._has_metadata, unique_id * self._has_metadata
        )

    def _tagged(self, kind: int, location: int, body: bytes, size: int = 0) -> bytes:
        body, version = body.ljust(size - 16, b"\0"), 3 if self._has_metadata else 2
        check = binascii.crc_hqx(body, 0)
        tag = bytearray(struct.pack("<2H2x3HI", kind, version, 1, check, len(body), location))
        tag[4] = sum(tag) % 256
        return bytes(tag) + body


def _build_tree(files: Mapping[str, tuple[int, int]]) -> list[_Node]:
    """The root first."""
    nodes = [_Node("", children={})]
    for path, (sector, size) in sorted(files.items()):
        folder, (*above, name) = nodes[0], path.split("/")
        for part in above:
            assert folder.children is not None
            if part not in folder.children:
                nodes.append(fresh := _Node(part, folder, {}))
                folder.children[part] = fresh
                folder.folders.append(fresh)
            folder = folder.children[part]
        assert folder.children is not None
        nodes.append(_Node(name, folder, None, sector - _PARTITION if size else 0, size))
        folder.children[name] = nodes[-1]
    return nodes


def _entry_names(folder: _Node) -> list[bytes]:
    """The first entry of a folder is its parent, and has no name."""
    return [b"", *map(_compressed_unicode, folder.children or ())]


def _compressed_unicode(words: str) -> bytes:
    is_narrow = max(words, default="") <= "\xff"
    return b"\x08" + words.encode("latin_1") if is_narrow else b"\x10" + words.encode("utf_16_be")


def _dstring(words: str, size: int) -> bytes:
    encoded = _compressed_unicode(words)[: size - 1]
    return encoded.ljust(size - 1, b"\0") + bytes([len(encoded)])


def _entity_id(name: bytes, suffix: bytes = b"") -> bytes:
    return b"\0" + name.ljust(23, b"\0") + suffix.ljust(8, b"\0")


def _timestamp(now: datetime) -> bytes:
    return struct.pack("<2H5B3x", 1 << 12, *now.timetuple()[:6])


def _padded(size: int) -> int:
    return -(-size // 4) * 4


_IMPLEMENTATION_ID = _entity_id(b"*dimsehub")
