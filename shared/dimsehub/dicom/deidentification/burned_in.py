"""What may identify a patient outside the attributes: in the picture, or in its code stream."""

import re
from typing import IO

from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, Fragments, Span, tag_of
from dimsehub.dicom.uids import is_standard, name_of
from dimsehub.dicom.writer import read_value
from dimsehub.errors import DimsehubError

DOCUMENT = tag_of("EncapsulatedDocument")

_KINDS_WITH_TEXT = {
    "Secondary Capture|Hardcopy": "a Secondary Capture may show text",
    r"Ultrasound|\bUS\b": "an ultrasound image may show text",
    "Encapsulated": "a document may name the patient",
    "Audio": "a recording may name the patient",
}
_STREAM_STARTS = (b"\xff\xd8", b"\xff\x4f")  # JPEG and JPEG-LS; JPEG 2000
_PICTURE_STARTS = (0xDA, 0x90)
# Comments, and the application segments that no decoder needs: APP0, 8 and 14 describe colour.
_REMARKS = {0xFE, 0x64, *range(0xE1, 0xF0)} - {0xE8, 0xEE}


class Withheld(DimsehubError):
    """An instance is left out on purpose, which is no fault."""


def may_show_text(elements: Elements) -> str:
    """Why it may, or nothing."""
    if text_of(elements, "BurnedInAnnotation").upper() == "YES":
        return "it is marked as having burned-in text"
    if shows_a_person(elements):
        return "it is marked as showing a recognisable person"
    sop_class = text_of(elements, "SOPClassUID")
    if not is_standard(sop_class):
        return "a private class may hold anything"
    kind = f"{name_of(sop_class)} {text_of(elements, 'Modality')}"
    return next((why for pattern, why in _KINDS_WITH_TEXT.items() if re.search(pattern, kind)), "")


def shows_a_person(elements: Elements) -> bool:
    return text_of(elements, "RecognizableVisualFeatures").upper() == "YES"


def is_document(elements: Elements) -> bool:
    sop_class = text_of(elements, "SOPClassUID")
    return "Encapsulated" in name_of(sop_class) or not is_standard(sop_class)


def drop_document(elements: Elements) -> None:
    """Some workstations keep a copy of a report, or their own notes, in a document inside it."""
    for keyword in ("", "Length"):
        elements.pop(tag_of(f"EncapsulatedDocument{keyword}"), None)
    elements.pop(tag_of("MIMETypeOfEncapsulatedDocument"), None)


def drop_codec_remarks(elements: Elements, file: IO[bytes]) -> None:
    """A compressed frame can carry comments and EXIF (PS3.15 E.1.1). Its pixels are not touched."""
    pixels = elements.get(PIXEL_DATA)
    if not (pixels and isinstance(pixels.value, Fragments)):
        return
    fragments = pixels.value.items[1:]
    cleaned = [_without_remarks(each, file) for each in fragments]
    if cleaned != fragments:
        elements[PIXEL_DATA] = Element("OB", Fragments([b"", *cleaned]))
        for keyword in ("ExtendedOffsetTable", "ExtendedOffsetTableLengths"):
            elements.pop(tag_of(keyword), None)


def _without_remarks(fragment: bytes | Span, file: IO[bytes]) -> bytes | Span:
    """They are overwritten, so that every length inside the stream stays right."""
    data = bytearray().join(read_value(fragment, file))
    at, is_changed = 2 if data.startswith(_STREAM_STARTS) else len(data), False
    while at + 4 <= len(data) and data[at] == 0xFF and data[at + 1] not in _PICTURE_STARTS:
        marker = data[at + 1]
        if marker == 0xFF:  # fill
            at += 1
            continue
        end = min(at + 2 + max(int.from_bytes(data[at + 2 : at + 4]), 2), len(data))
        start = at + (6 if marker == 0x64 else 4)  # JPEG 2000 first says what kind of comment
        if marker in _REMARKS and start < end:
            data[start:end], is_changed = b" " * (end - start), True
        at = end
    return bytes(data) if is_changed else fragment
