"""Read and write the file meta information that makes a data set a DICOM file (PS3.10 7.1)."""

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
    is_usable_uid,
)

OUR_IMPLEMENTATION = IMPLEMENTATION_CLASS_UID, IMPLEMENTATION_VERSION_NAME

_PREFIX_LENGTH = 132  # the preamble and "DICM"
_META_VERSION = b"\x02\x00\x01\x00OB\x00\x00\x02\x00\x00\x00\x00\x01"
_MAX_META_LENGTH = 1 << 20
_ELEMENT_HEADER = struct.Struct("<2xH2sH")
# Values of Source Application Entity Title that mark the files which the hub has made.
_DERIVED_BY, _CORRECTED_BY = "DIMSEHUB-DERIVED", "DIMSEHUB-CORRECT"
_UID_TAGS = frozenset(map(tag_of, ("SOPClassUID", "SOPInstanceUID")))


class NotADicomFile(MalformedDataSet):
    """The file has no DICM prefix, and does not start like a data set either."""


class NotAnInstance(NotADicomFile):
    """The file is DICOM but holds no SOP instance. A DICOMDIR is an example."""


@dataclass(frozen=True, slots=True)
class FileMeta:
    """The file meta information of one DICOM file."""

    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax: str
    sending_ae: str = ""
    receiving_ae: str = ""
    is_derived: bool = False  # we made this data set from one that we received
    is_corrected: bool = False  # we made it by applying corrections, so it can be made again
    implementation: tuple[str, str] = OUR_IMPLEMENTATION

    def encode(self) -> bytes:
        """Return all that comes before the data set: the preamble, the prefix and group 0002."""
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
            raise NotADicomFile("The file is not a DICOM file: the DICM prefix is missing")
        decoded = to_attributes(_read_meta_group(file), EXPLICIT)
        source = text(decoded, "SourceApplicationEntityTitle")
        return cls(
            sop_class_uid=text(decoded, "MediaStorageSOPClassUID"),
            sop_instance_uid=text(decoded, "MediaStorageSOPInstanceUID"),
            transfer_syntax=text(decoded, "TransferSyntaxUID"),
            sending_ae=text(decoded, "SendingApplicationEntityTitle"),
            receiving_ae=text(decoded, "ReceivingApplicationEntityTitle"),
            is_derived=source in (_DERIVED_BY, _CORRECTED_BY),
            is_corrected=source == _CORRECTED_BY,
        )


def implementation_of(data: bytes) -> tuple[str, str]:
    """Return the Implementation Class UID and Version Name of a DICOM file."""
    decoded = to_attributes(_read_meta_group(io.BytesIO(data[_PREFIX_LENGTH:])), EXPLICIT)
    return text(decoded, "ImplementationClassUID"), text(decoded, "ImplementationVersionName")


def syntax_of_file(file: IO[bytes]) -> str:
    """Return a file's transfer syntax, and leave its position at the data set.

    Older tools write no file meta information. The syntax is then guessed from the first element.
    """
    try:
        if syntax := FileMeta.read(file).transfer_syntax:
            return syntax
    except NotADicomFile:
        file.seek(0)
    first_bytes = file.read(6)
    file.seek(-len(first_bytes), io.SEEK_CUR)
    is_explicit = first_bytes[4:].isalpha()
    # A worklist item may have nothing in group 0008.
    if first_bytes[:2] in (b"\x08\x00", b"\x10\x00"):
        return EXPLICIT if is_explicit else IMPLICIT
    if first_bytes[:2] == b"\x00\x08" and is_explicit:
        return BIG_ENDIAN
    raise NotADicomFile("The file is not a DICOM file")


def identify_instance(
    file: IO[bytes],
    tags: frozenset[int] = frozenset(),
    *,
    read_to_end: bool = True,
    limits: Limits = DEFAULT_LIMITS,
) -> tuple[FileMeta, Attributes]:
    """Return a file's UIDs and the attributes in `tags`, and leave its position at the data set.

    The UIDs come from the data set, not from the file meta information. With `read_to_end`, the
    whole data set is checked to be well formed.
    """
    syntax = syntax_of_file(file)
    start = file.tell()
    tags |= _UID_TAGS
    last_tag = 1 << 32 if read_to_end else max(tags)
    decoded = to_attributes(
        read_data_set(file, syntax, wanted=tags, last_tag=last_tag, limits=limits), syntax
    )
    identity = text(decoded, "SOPClassUID"), text(decoded, "SOPInstanceUID")
    if not any(identity):
        raise NotAnInstance("The file has no SOP Instance UID. It may be a DICOMDIR")
    if not all(map(is_usable_uid, (*identity, syntax))):
        raise MalformedDataSet("The SOP class, SOP instance or transfer syntax UID is invalid")
    file.seek(start)
    return FileMeta(*identity, syntax), decoded


def _read_meta_group(file: IO[bytes]) -> Elements:
    """Read the elements of group 0002. Its group length is ignored, because it is often wrong."""
    group: Elements = {}
    remaining = _MAX_META_LENGTH
    while len(header := file.read(8)) == 8 and header.startswith(b"\x02\x00"):
        number, vr_bytes, length = _ELEMENT_HEADER.unpack(header)
        vr = vr_bytes.decode("latin_1")
        if vr in LONG_VRS:
            length = int.from_bytes(file.read(4), "little")
        remaining -= len(header) + length
        if remaining < 0 or not vr_bytes.isalpha() or len(value := file.read(length)) < length:
            raise MalformedDataSet("The file meta information is malformed")
        group[0x00020000 | number] = Element(vr, value)
    file.seek(-len(header), io.SEEK_CUR)
    return group
