"""A DICOMDIR as a tree of records (PS3.3 F.3, PS3.10 8.6)."""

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
from dimsehub.dicom.elements import ITEM, Element, Elements, Layout, MalformedDataSet, tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import OUR_IMPLEMENTATION, FileMeta
from dimsehub.dicom.reader import parse_with_item_offsets
from dimsehub.dicom.uids import EXPLICIT, UNCOMPRESSED, new_uid
from dimsehub.dicom.writer import Writer, encode_data_set

DICOMDIR = "DICOMDIR"

_FIRST = tag_of("OffsetOfTheFirstDirectoryRecordOfTheRootDirectoryEntity")
_LAST = tag_of("OffsetOfTheLastDirectoryRecordOfTheRootDirectoryEntity")
_CONSISTENCY, _RECORDS = tag_of("FileSetConsistencyFlag"), tag_of("DirectoryRecordSequence")
_NEXT, _IN_USE = tag_of("OffsetOfTheNextDirectoryRecord"), tag_of("RecordInUseFlag")
_LOWER = tag_of("OffsetOfReferencedLowerLevelDirectoryEntity")
_LINKS = struct.Struct("<HHL HH2sHL HH2sHH HH2sHL")  # an item's start, and those three elements
_DEPTHS = {"PATIENT": 0, "STUDY": 1, "SERIES": 2}
_IDENTITIES = {
    "PATIENT": ("PatientID", "IssuerOfPatientID"),
    "STUDY": ("StudyInstanceUID",),
    "SERIES": ("SeriesInstanceUID",),
}
_DEEPEST = 16
_WRITER = Writer(Layout.of(EXPLICIT))


@dataclass(eq=False, slots=True)
class Record:
    kind: str
    identity: str
    path: str  # of its file, with slashes; empty if it has none
    body: bytes  # all but its links, encoded
    children: list["Record"] = field(default_factory=list)

    @classmethod
    def of(cls, keys: Attributes, character_set: str, more: Elements | None = None) -> Self:
        """Text that ASCII cannot hold keeps the character set of its instance."""
        elements = to_elements(keys, ("", character_set)) | (more or {})
        return cls._with(keys, encode_data_set(elements, EXPLICIT))

    @classmethod
    def _with(cls, keys: Attributes, body: bytes) -> Self:
        kind = text(keys, "DirectoryRecordType")
        unique = _IDENTITIES.get(kind, ("ReferencedSOPInstanceUIDInFile",))
        identity = "\\".join(text(keys, keyword) for keyword in unique).strip("\\")
        return cls(kind, identity, text(keys, "ReferencedFileID").replace("\\", "/"), body)

    @property
    def keys(self) -> Attributes:
        return decode_attributes(self.body, EXPLICIT, limits=DEFAULT_LIMITS)

    @property
    def size(self) -> int:
        return _LINKS.size + len(self.body)

    def moved(self, path: str) -> "Record":
        """To a path of the same length."""
        old, new = (each.replace("/", "\\").encode() for each in (self.path, path))
        return Record(self.kind, self.identity, path, self.body.replace(old, new, 1))

    def below(self, kind: str) -> list["Record"]:
        return [child for child in self.children if child.kind == kind]

    def descendants(self) -> Iterator["Record"]:
        for child in self.children:
            yield child
            yield from child.descendants()

    def adopt(self, others: list["Record"]) -> None:
        """A record that is here already takes the children of its like."""
        known = {(each.kind, each.identity): each for each in self.children if each.identity}
        for other in others:
            if not (own := known.get((other.kind, other.identity))):
                own = Record(other.kind, other.identity, other.path, other.body)
                self.children.append(own)
                known |= {(own.kind, own.identity): own} if own.identity else {}
            own.adopt(other.children)


@dataclass
class Directory:
    root: Record = field(default_factory=lambda: Record("", "", "", b""))
    uid: str = field(default_factory=new_uid)
    head: Elements = field(default_factory=dict)  # the File-set ID, and what else is no record
    inactive: set[str] = field(default_factory=set)  # the files of records that are not in use
    implementation: tuple[str, str] = OUR_IMPLEMENTATION

    @classmethod
    def named(cls, file_set_id: str) -> Self:
        return cls(head=to_elements({"FileSetID": file_set_id}))

    @property
    def file_set_id(self) -> str:
        return text(to_attributes(self.head, EXPLICIT), "FileSetID")

    def encode(self) -> bytes:
        meta = FileMeta(
            MediaStorageDirectoryStorage, self.uid, EXPLICIT, implementation=self.implementation
        ).encode()
        records, tops = list(self.root.descendants()), self.root.children

        def head(first: int, last: int) -> bytes:
            own = {tag: element for tag, element in self.head.items() if tag < _RECORDS}
            own |= {_FIRST: _offset(first), _LAST: _offset(last)}
            own |= {_CONSISTENCY: Element("US", bytes(2))}
            length = sum(record.size for record in records)
            return meta + encode_data_set(own, EXPLICIT) + _WRITER.header(_RECORDS, "SQ", length)

        starts = accumulate((record.size for record in records), initial=len(head(0, 0)))
        offsets = dict(zip(records, starts, strict=False))
        following = {
            child: offsets[after]
            for parent in (self.root, *records)
            for child, after in zip(parent.children, parent.children[1:], strict=False)
        }
        pieces = [head(offsets[tops[0]], offsets[tops[-1]]) if tops else head(0, 0)]
        for record in records:
            lower = offsets[record.children[0]] if record.children else 0
            pieces += [_links(record, following.get(record, 0), lower), record.body]
        behind = {tag: element for tag, element in self.head.items() if tag > _RECORDS}
        return b"".join([*pieces, encode_data_set(behind, EXPLICIT)])

    @classmethod
    def decode(cls, data: bytes, *, limits: Limits = DEFAULT_LIMITS) -> Self:
        """Raises `MalformedDataSet`, but not for wrong offsets."""
        meta = FileMeta.read(file := io.BytesIO(data))
        syntax = meta.transfer_syntax if meta.transfer_syntax in UNCOMPRESSED else EXPLICIT
        elements, offsets = parse_with_item_offsets(
            data, file.tell(), syntax, _RECORDS, limits=limits
        )
        found = elements.pop(_RECORDS, Element("UN", b"")).value
        if not isinstance(found, list):
            raise MalformedDataSet("It has no directory records that can be read")
        order = Layout.of(syntax).order
        writer = Writer(Layout.of(EXPLICIT), source=file, source_order=order)

        def number(item: Elements, tag: int, absent: int = 0) -> int:
            value = item.pop(tag, (0, None))[1]
            if not (isinstance(value, bytes) and value):
                return absent
            return int.from_bytes(value, "little" if order == "<" else "big")

        links, records, inactive = [], [], set()
        for item in found:
            links.append((number(item, _NEXT), number(item, _LOWER)))
            is_used = number(item, _IN_USE, absent=1)
            records.append(
                Record._with(to_attributes(item, syntax), b"".join(writer.data_set(item)))
            )
            inactive |= set() if is_used else {records[-1]}
        root = _by_offsets(records, offsets, links, number(elements, _FIRST), inactive)
        root = root or _by_order([record for record in records if record not in inactive])
        head = {tag: e for tag, e in elements.items() if isinstance(e.value, bytes)}
        return cls(root, meta.sop_instance_uid or new_uid(), head, {r.path for r in inactive})


def _offset(value: int) -> Element:
    return Element("UL", struct.pack("<L", value))


def _links(record: Record, following: int, lower: int) -> bytes:
    return _LINKS.pack(
        *(*divmod(ITEM, 0x10000), record.size - 8),
        *(*divmod(_NEXT, 0x10000), b"UL", 4, following),
        *(*divmod(_IN_USE, 0x10000), b"US", 2, 0xFFFF),
        *(*divmod(_LOWER, 0x10000), b"UL", 4, lower),
    )


def _by_offsets(
    records: list[Record],
    offsets: list[int],
    links: list[tuple[int, int]],
    first: int,
    inactive: set[Record],
) -> Record | None:
    """Each offset is taken to mean the nearest record. None unless that makes a sound tree."""

    def nearest(offset: int) -> int:
        after = bisect_left(offsets, offset)
        near = (index for index in (after - 1, after) if 0 <= index < len(offsets))
        return min(near, key=lambda index: abs(offsets[index] - offset))

    root, seen = Record("", "", "", b""), set()
    pending = [(root, first if records else 0, 0)]
    while pending:
        parent, offset, depth = pending.pop()
        while offset:
            record, (offset, lower) = records[index := nearest(offset)], links[index]
            is_too_high = record.kind == "IMAGE" and depth < len(_DEPTHS)
            is_misplaced = is_too_high or _DEPTHS.get(record.kind, depth) != depth
            if record in seen or is_misplaced or depth > _DEEPEST:
                return None
            seen.add(record)
            parent.children += [] if record in inactive else [record]
            pending.append((record, lower, depth + 1))
    return root if len(seen | inactive) == len(records) else None


def _by_order(records: list[Record]) -> Record:
    """Nearly every writer puts a record behind the one that it belongs to."""
    lineage = [Record("", "", "", b"")]
    for record in records:
        record.children = []
        depth = _DEPTHS.get(record.kind, len(_DEPTHS))
        del lineage[depth + 1 :]
        lineage[-1].children.append(record)
        lineage += [record] if record.kind in _DEPTHS else []
    return lineage[0]
