"""The file meta information that makes a data set a DICOM file (PS3.10 7.1)."""

import io
import struct
from dataclasses import dataclass
from typing import IO

from dimsehub.dicom.attributes import Attributes, encode_attributes, text, to_attributes
from dimsehub.dicom.elements import LONG_VRS, Element, Elements, MalformedDataSet, tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import (
    BIG_ENDIAN,
    EXPLICIT,
    IMPLEMENTATION_CLASS_UID,
    IMPLEMENTATION_VERSION_NAME,
    IMPLICIT,
    is_usable,
)

OUR_IMPLEMENTATION = IMPLEMENTATION_CLASS_UID, IMPLEMENTATION_VERSION_NAME

_PREFIX_LENGTH = 132
_META_VERSION = b"\x02\x00\x01\x00OB\x00\x00\x02\x00\x00\x00\x00\x01"
_LONGEST_META = 1 << 20
_ELEMENT = struct.Struct("<2xH2sH")
_DERIVED_BY, _CORRECTED_BY = "DIMSEHUB-DERIVED", "DIMSEHUB-CORRECT"
_UID_TAGS = frozenset(map(tag_of, ("SOPClassUID", "SOPInstanceUID")))


class NotADicomFile(MalformedDataSet):
    """The file lacks the DICM prefix."""


class NoInstance(NotADicomFile):
    """A DICOM file of another kind."""


@dataclass(frozen=True, slots=True)
class FileMeta:
    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax: str
    sending_ae: str = ""
    receiving_ae: str = ""
    is_derived: bool = False  # we made this data set from one that we received
    is_corrected: bool = False  # and by corrections, which can make it again
    implementation: tuple[str, str] = OUR_IMPLEMENTATION

    def encode(self) -> bytes:
        attributes: Attributes = {
            "MediaStorageSOPClassUID": self.sop_class_uid,
            "MediaStorageSOPInstanceUID": self.sop_instance_uid,
            "TransferSyntaxUID": self.transfer_syntax,
            "ImplementationClassUID": self.implementation[0],
            "ImplementationVersionName": self.implementation[1],
            "SendingApplicationEntityTitle": self.sending_ae,
            "ReceivingApplicationEntityTitle": self.receiving_ae,
        }
        if self.is_derived:
            attributes["SourceApplicationEntityTitle"] = (
                _CORRECTED_BY if self.is_corrected else _DERIVED_BY
            )
        group = _META_VERSION + encode_attributes(attributes, EXPLICIT)
        return bytes(128) + b"DICM" + struct.pack("<HH2sHL", 2, 0, b"UL", 4, len(group)) + group

    @classmethod
    def read(cls, file: IO[bytes]) -> "FileMeta":
        """Read a file that has just been opened, and leave its position at the data set."""
        if file.read(_PREFIX_LENGTH)[128:] != b"DICM":
            raise NotADicomFile("It is not a DICOM file: the DICM prefix is missing")
        found = to_attributes(_read_group(file), EXPLICIT)
        return cls(
            text(found, "MediaStorageSOPClassUID"),
            text(found, "MediaStorageSOPInstanceUID"),
            text(found, "TransferSyntaxUID"),
            text(found, "SendingApplicationEntityTitle"),
            text(found, "ReceivingApplicationEntityTitle"),
            (source := text(found, "SourceApplicationEntityTitle")) in (_DERIVED_BY, _CORRECTED_BY),
            source == _CORRECTED_BY,
        )


def implementation_of(data: bytes) -> tuple[str, str]:
    """The class UID and version name of what wrote a DICOM file."""
    found = to_attributes(_read_group(io.BytesIO(data[_PREFIX_LENGTH:])), EXPLICIT)
    return text(found, "ImplementationClassUID"), text(found, "ImplementationVersionName")


def syntax_of_file(file: IO[bytes]) -> str:
    """Leaves its position at the data set, which older tools write with nothing before it."""
    try:
        if syntax := FileMeta.read(file).transfer_syntax:
            return syntax
    except NotADicomFile:
        file.seek(0)
    first = file.read(6)
    file.seek(-len(first), io.SEEK_CUR)
    is_explicit = first[4:].isalpha()
    if first[:2] in (b"\x08\x00", b"\x10\x00"):  # a worklist item may have nothing in group 0008
        return EXPLICIT if is_explicit else IMPLICIT
    if first[:2] == b"\x00\x08" and is_explicit:
        return BIG_ENDIAN
    raise NotADicomFile("It is not a DICOM file")


def identify(
    file: IO[bytes],
    tags: frozenset[int] = frozenset(),
    *,
    to_its_end: bool = True,
    limits: Limits = DEFAULT_LIMITS,
) -> tuple[FileMeta, Attributes]:
    """By its data set, not by what stands before it. Leaves the file's position at the data set."""
    syntax, tags = syntax_of_file(file), tags | _UID_TAGS
    start, last_tag = file.tell(), 1 << 32 if to_its_end else max(tags)
    found = to_attributes(
        read_data_set(file, syntax, wanted=tags, last_tag=last_tag, limits=limits), syntax
    )
    identity = text(found, "SOPClassUID"), text(found, "SOPInstanceUID")
    if not any(identity):
        raise NoInstance("It is a DICOMDIR or the like: it has no SOP Instance UID")
    if not all(map(is_usable, (*identity, syntax))):
        raise MalformedDataSet("Its SOP class, SOP instance or transfer syntax is no UID")
    file.seek(start)
    return FileMeta(*identity, syntax), found


def _read_group(file: IO[bytes]) -> Elements:
    """The elements of group 0002, found by walking it, since its group length is often wrong."""
    group: Elements = {}
    left = _LONGEST_META
    while len(header := file.read(8)) == 8 and header.startswith(b"\x02\x00"):
        number, letters, length = _ELEMENT.unpack(header)
        if (vr := letters.decode("latin_1")) in LONG_VRS:
            length = int.from_bytes(file.read(4), "little")
        left -= len(header) + length
        if left < 0 or not letters.isalpha() or len(value := file.read(length)) < length:
            raise MalformedDataSet("The file meta information is malformed")
        group[0x00020000 | number] = Element(vr, value)
    file.seek(-len(header), io.SEEK_CUR)
    return group
