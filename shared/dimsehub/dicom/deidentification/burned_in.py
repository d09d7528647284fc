"""Find what may identify a patient outside the attributes: in the picture or its code stream."""

import re
from typing import IO

from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, FileSpan, Fragments, tag_of
from dimsehub.dicom.uids import is_standard_uid, uid_name
from dimsehub.dicom.writer import read_value
from dimsehub.errors import DimsehubError

DOCUMENT = tag_of("EncapsulatedDocument")

_RISKS = {
    "Secondary Capture|Hardcopy": "a Secondary Capture may show text",
    r"Ultrasound|\bUS\b": "an ultrasound image may show text",
    "Encapsulated": "a document may name the patient",
    "Audio": "a recording may name the patient",
}
_STREAM_STARTS = (b"\xff\xd8", b"\xff\x4f")  # JPEG and JPEG-LS; JPEG 2000
_PICTURE_STARTS = (0xDA, 0x90)  # the markers for start of scan and start of tile
# Comment markers, and application segments that no decoder needs. APP0, 8 and 14 describe colour.
_COMMENT_MARKERS = {0xFE, 0x64, *range(0xE1, 0xF0)} - {0xE8, 0xEE}


class Withheld(DimsehubError):
    """An instance is deliberately left out, because it might still identify the patient."""


def burned_in_risk(elements: Elements) -> str:
    """Return the reason why an instance may show identifying content, or an empty string."""
    if text_of(elements, "BurnedInAnnotation").upper() == "YES":
        return "it is marked as having burned-in text"
    if shows_a_person(elements):
        return "it is marked as showing a recognisable person"
    sop_class = text_of(elements, "SOPClassUID")
    if not is_standard_uid(sop_class):
        return "a private SOP class may hold anything"
    kind = f"{uid_name(sop_class)} {text_of(elements, 'Modality')}"
    return next((reason for pattern, reason in _RISKS.items() if re.search(pattern, kind)), "")


def shows_a_person(elements: Elements) -> bool:
    return text_of(elements, "RecognizableVisualFeatures").upper() == "YES"


def is_document(elements: Elements) -> bool:
    sop_class = text_of(elements, "SOPClassUID")
    return "Encapsulated" in uid_name(sop_class) or not is_standard_uid(sop_class)


def drop_document(elements: Elements) -> None:
    """Remove an encapsulated document, in which some workstations keep a report or their notes."""
    for keyword in (
        "EncapsulatedDocument",
        "EncapsulatedDocumentLength",
        "MIMETypeOfEncapsulatedDocument",
    ):
        elements.pop(tag_of(keyword), None)


def blank_codec_comments(elements: Elements, file: IO[bytes]) -> None:
    """Blank the comments and EXIF data in compressed frames (PS3.15 E.1.1).

    Pixels are unchanged.
    """
    pixels = elements.get(PIXEL_DATA)
    if not (pixels and isinstance(pixels.value, Fragments)):
        return
    fragments = pixels.value.items[1:]
    cleaned = [_blank_comments(fragment, file) for fragment in fragments]
    if cleaned != fragments:
        elements[PIXEL_DATA] = Element("OB", Fragments([b"", *cleaned]))
        for keyword in ("ExtendedOffsetTable", "ExtendedOffsetTableLengths"):
            elements.pop(tag_of(keyword), None)


def _blank_comments(fragment: bytes | FileSpan, file: IO[bytes]) -> bytes | FileSpan:
    """Overwrite the comments with spaces, so that every length in the code stream stays right."""
    data = bytearray().join(read_value(fragment, file))
    if not data.startswith(_STREAM_STARTS):
        return fragment
    offset = 2
    is_changed = False
    while (
        offset + 4 <= len(data) and data[offset] == 0xFF and data[offset + 1] not in _PICTURE_STARTS
    ):
        marker = data[offset + 1]
        if marker == 0xFF:  # a fill byte
            offset += 1
            continue
        end = min(offset + 2 + max(int.from_bytes(data[offset + 2 : offset + 4]), 2), len(data))
        start = offset + (6 if marker == 0x64 else 4)  # a JPEG 2000 comment starts with its type
        if marker in _COMMENT_MARKERS and start < end:
            data[start:end] = b" " * (end - start)
            is_changed = True
        offset = end
    return bytes(data) if is_changed else fragment
