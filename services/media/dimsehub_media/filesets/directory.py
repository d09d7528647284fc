"""This module reads and writes a DICOMDIR as a tree of records (PS3.3 F.3, PS3.10 8.6)."""

import io
import struct
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Self

from pydicom.uid import MediaStorageDirectoryStorage

from dimsehub.dicom.attributes import (
    Attributes,
    decode_attributes,
    text,
    to_attributes,
    to_elements,
)
from dimsehub.dicom.elements import ITEM, Element, Elements, Encoding, MalformedDataSet, tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import OUR_IMPLEMENTATION, FileMeta
from dimsehub.dicom.reader import parse_with_item_offsets
from dimsehub.dicom.uids import EXPLICIT, UNCOMPRESSED, new_uid
from dimsehub.dicom.writer import Writer, encode_data_set

DICOMDIR = "DICOMDIR"

_FIRST = tag_of("OffsetOfTheFirstDirectoryRecordOfTheRootDirectoryEntity")
_LAST = tag_of("OffsetOfTheLastDirectoryRecordOfTheRootDirectoryEntity")
_CONSISTENCY = tag_of("FileSetConsistencyFlag")
_RECORDS = tag_of("DirectoryRecordSequence")
_NEXT = tag_of("OffsetOfTheNextDirectoryRecord")
_IN_USE = tag_of("RecordInUseFlag")
_LOWER = tag_of("OffsetOfReferencedLowerLevelDirectoryEntity")
# The start of a record: the item header, then the elements _NEXT, _IN_USE and _LOWER.
_LINKS = struct.Struct("<HHL HH2sHL HH2sHH HH2sHL")
_DEPTHS = {"PATIENT": 0, "STUDY": 1, "SERIES": 2}
_IDENTIFYING_KEYWORDS = {
    "PATIENT": ("PatientID", "IssuerOfPatientID"),
    "STUDY": ("StudyInstanceUID",),
    "SERIES": ("SeriesInstanceUID",),
}
_MAX_DEPTH = 16
_WRITER = Writer(Encoding.of(EXPLICIT))


@dataclass(eq=False, slots=True)
class Record:
    """A Record is one directory record, with the records below it."""

    kind: str  # the Directory Record Type
    identity: str  # its UID; for a patient, the Patient ID and the issuer
    path: str  # the Referenced File ID with forward slashes, or empty if it has no file
    body: bytes  # its encoded elements, without those that link it to other records
    children: list["Record"] = field(default_factory=list)

    @classmethod
    def of(cls, keys: Attributes, character_set: str, extra: Elements | None = None) -> Self:
        """Build a record from its keys. Text that is not ASCII is encoded in `character_set`."""
        elements = to_elements(keys, ("", character_set)) | (extra or {})
        return cls._from_encoded(keys, encode_data_set(elements, EXPLICIT))

    @classmethod
    def _from_encoded(cls, keys: Attributes, body: bytes) -> Self:
        kind = text(keys, "DirectoryRecordType")
        unique = _IDENTIFYING_KEYWORDS.get(kind, ("ReferencedSOPInstanceUIDInFile",))
        identity = "\\".join(text(keys, keyword) for keyword in unique).strip("\\")
        return cls(kind, identity, text(keys, "ReferencedFileID").replace("\\", "/"), body)

    @property
    def keys(self) -> Attributes:
        return decode_attributes(self.body, EXPLICIT, limits=DEFAULT_LIMITS)

    @property
    def size(self) -> int:
        return _LINKS.size + len(self.body)

    def with_path(self, path: str) -> "Record":
        """Return a copy that refers to another path, which must have the same length."""
        old, new = (each.replace("/", "\\").encode() for each in (self.path, path))
        return Record(self.kind, self.identity, path, self.body.replace(old, new, 1))

    def below(self, kind: str) -> list["Record"]:
        """Return the child records of one type."""
        return [child for child in self.children if child.kind == kind]

    def descendants(self) -> Iterator["Record"]:
        for child in self.children:
            yield child
            yield from child.descendants()

    def merge(self, others: list["Record"]) -> None:
        """Add records as children.

        If a child already has a record's `kind` and `identity`, that child is kept, and the
        record's children are merged into it.
        """
        known = {(each.kind, each.identity): each for each in self.children if each.identity}
        for other in others:
            child = known.get((other.kind, other.identity))
            if not child:
                child = Record(other.kind, other.identity, other.path, other.body)
                self.children.append(child)
                if child.identity:
                    known[child.kind, child.identity] = child
            child.merge(other.children)


@dataclass
class Directory:
    """A Directory is the content of a DICOMDIR file."""

    root: Record = field(default_factory=lambda: Record("", "", "", b""))
    uid: str = field(default_factory=new_uid)
    # The top-level elements before and after the Directory Record Sequence.
    other_elements: Elements = field(default_factory=dict)
    # The paths in the records that are marked as not in use.
    inactive_paths: set[str] = field(default_factory=set)
    implementation: tuple[str, str] = OUR_IMPLEMENTATION

    @classmethod
    def named(cls, file_set_id: str) -> Self:
        return cls(other_elements=to_elements({"FileSetID": file_set_id}))

    @property
    def file_set_id(self) -> str:
        return text(to_attributes(self.other_elements, EXPLICIT), "FileSetID")

    def encode(self) -> bytes:
        meta = FileMeta(
            MediaStorageDirectoryStorage, self.uid, EXPLICIT, implementation=self.implementation
        ).encode()
        records = list(self.root.descendants())
        top_level = self.root.children

        def encode_head(first: int, last: int) -> bytes:
            elements = {
                tag: element for tag, element in self.other_elements.items() if tag < _RECORDS
            }
            elements |= {_FIRST: _offset_element(first), _LAST: _offset_element(last)}
            elements |= {_CONSISTENCY: Element("US", bytes(2))}
            length = sum(record.size for record in records)
            return (
                meta + encode_data_set(elements, EXPLICIT) + _WRITER.header(_RECORDS, "SQ", length)
            )

        starts = accumulate((record.size for record in records), initial=len(encode_head(0, 0)))
        offsets = dict(zip(records, starts, strict=False))
        next_offsets = {
            child: offsets[next_child]
            for parent in (self.root, *records)
            for child, next_child in zip(parent.children, parent.children[1:], strict=False)
        }
        first, last = (offsets[top_level[0]], offsets[top_level[-1]]) if top_level else (0, 0)
        pieces = [encode_head(first, last)]
        for record in records:
            lower = offsets[record.children[0]] if record.children else 0
            pieces += [_encode_links(record, next_offsets.get(record, 0), lower), record.body]
        trailer = {tag: element for tag, element in self.other_elements.items() if tag > _RECORDS}
        return b"".join([*pieces, encode_data_set(trailer, EXPLICIT)])

    @classmethod
    def decode(cls, data: bytes, *, limits: Limits = DEFAULT_LIMITS) -> Self:
        """Parse a DICOMDIR, or raise `MalformedDataSet`. Wrong offsets are tolerated."""
        file = io.BytesIO(data)
        meta = FileMeta.read(file)
        syntax = meta.transfer_syntax if meta.transfer_syntax in UNCOMPRESSED else EXPLICIT
        elements, offsets = parse_with_item_offsets(
            data, file.tell(), syntax, _RECORDS, limits=limits
        )
        record_items = elements.pop(_RECORDS, Element("UN", b"")).value
        if not isinstance(record_items, list):
            raise MalformedDataSet("The file has no readable directory records")
        byte_order = Encoding.of(syntax).order
        writer = Writer(Encoding.of(EXPLICIT), source=file, source_order=byte_order)

        def pop_number(item: Elements, tag: int, absent: int = 0) -> int:
            value = item.pop(tag, (0, None))[1]
            if not (isinstance(value, bytes) and value):
                return absent
            return int.from_bytes(value, "little" if byte_order == "<" else "big")

        links = []
        records = []
        inactive_records = set()
        for item in record_items:
            links.append((pop_number(item, _NEXT), pop_number(item, _LOWER)))
            is_used = pop_number(item, _IN_USE, absent=1)
            record = Record._from_encoded(
                to_attributes(item, syntax), b"".join(writer.data_set(item))
            )
            records.append(record)
            if not is_used:
                inactive_records.add(record)
        root = _tree_from_offsets(
            records, offsets, links, pop_number(elements, _FIRST), inactive_records
        )
        root = root or _tree_from_order(
            [record for record in records if record not in inactive_records]
        )
        other_elements = {tag: e for tag, e in elements.items() if isinstance(e.value, bytes)}
        return cls(
            root,
            meta.sop_instance_uid or new_uid(),
            other_elements,
            {r.path for r in inactive_records},
        )


def _offset_element(value: int) -> Element:
    return Element("UL", struct.pack("<L", value))


def _encode_links(record: Record, next_offset: int, lower: int) -> bytes:
    return _LINKS.pack(
        *(*divmod(ITEM, 0x10000), record.size - 8),
        *(*divmod(_NEXT, 0x10000), b"UL", 4, next_offset),
        *(*divmod(_IN_USE, 0x10000), b"US", 2, 0xFFFF),
        *(*divmod(_LOWER, 0x10000), b"UL", 4, lower),
    )


def _tree_from_offsets(
    records: list[Record],
    offsets: list[int],
    links: list[tuple[int, int]],
    first: int,
    inactive_records: set[Record],
) -> Record | None:
    """Build the tree by following the offsets, or return None if the result is invalid.

    Some writers produce slightly wrong offsets, so each one is resolved to the nearest record.
    """

    def nearest(offset: int) -> int:
        after = bisect_left(offsets, offset)
        near = (index for index in (after - 1, after) if 0 <= index < len(offsets))
        return min(near, key=lambda index: abs(offsets[index] - offset))

    root = Record("", "", "", b"")
    seen = set()
    pending = [(root, first if records else 0, 0)]
    while pending:
        parent, offset, depth = pending.pop()
        while offset:
            index = nearest(offset)
            record = records[index]
            offset, lower = links[index]
            is_too_high = record.kind == "IMAGE" and depth < len(_DEPTHS)
            is_misplaced = is_too_high or _DEPTHS.get(record.kind, depth) != depth
            if record in seen or is_misplaced or depth > _MAX_DEPTH:
                return None
            seen.add(record)
            if record not in inactive_records:
                parent.children.append(record)
            pending.append((record, lower, depth + 1))
    return root if len(seen | inactive_records) == len(records) else None


def _tree_from_order(records: list[Record]) -> Record:
    """Build the tree from the order of the records. Nearly all writers put parents first."""
    ancestors = [Record("", "", "", b"")]
    for record in records:
        record.children = []
        depth = _DEPTHS.get(record.kind, len(_DEPTHS))
        del ancestors[depth + 1 :]
        ancestors[-1].children.append(record)
        if record.kind in _DEPTHS:
            ancestors.append(record)
    return ancestors[0]
