"""Find the frames of encapsulated pixel data (PS3.5 A.4), however its sender has laid them out."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from dimsehub.dicom.codecs.pixels import CannotTranscode, Image
from dimsehub.dicom.codecs.streams import FRAME_STARTS
from dimsehub.dicom.elements import (
    ITEM,
    PIXEL_DATA,
    SEQUENCE_END,
    Element,
    Elements,
    Fragments,
    MalformedDataSet,
    Span,
)
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.uids import DEFLATED, EXPLICIT, UNCOMPRESSED
from dimsehub.dicom.writer import length_of

_ITEM_START = b"\xfe\xff\x00\xe0"


def read_part(value: bytes | Span, file: IO[bytes], start: int = 0, size: int = 1 << 62) -> bytes:
    """Up to `size` bytes of a value, in one piece."""
    if isinstance(value, bytes):
        return value[start : start + size]
    size = max(min(size, value.length - start), 0)
    file.seek(value.offset + start)
    data = file.read(size)
    while len(data) < size and (more := file.read(size - len(data))):
        data += more
    if len(data) < size:
        raise MalformedDataSet("Data set is cut off")
    return data


def repair_encapsulation(elements: Elements, file: IO[bytes], syntax: str, limits: Limits) -> str:
    """Make fragments of pixel data that is compressed under a stated length.

    Returns the syntax that describes the data set: an uncompressed one if its pixels are.
    """
    value = elements[PIXEL_DATA].value if PIXEL_DATA in elements else None
    if isinstance(value, Fragments) and value.items and _starts_frame(value.items[0], file):
        elements[PIXEL_DATA] = Element("OB", Fragments([b"", *value.items]))  # no offset table
    if not isinstance(value, bytes | Span):
        return syntax
    is_native = syntax in (*UNCOMPRESSED, DEFLATED)
    if read_part(value, file, 0, 4) == _ITEM_START and (
        items := _items_in(value, file, limits.elements)
    ):
        elements[PIXEL_DATA] = Element("OB", Fragments(items))
        return repair_encapsulation(elements, file, syntax, limits)
    with suppress(CannotTranscode):
        if length_of(value) >= Image.of(elements, syntax).native_length:
            is_padded = length_of(value) > Image.of(elements, syntax).native_length + 1
            if is_native or not (is_padded and _starts_frame(value, file)):
                return syntax if is_native else EXPLICIT
    if _starts_frame(value, file):
        elements[PIXEL_DATA] = Element("OB", Fragments([b"", value]))
    return syntax


def fragments_by_frame(
    image: Image, pixels: Fragments, file: IO[bytes]
) -> Iterator[list[bytes | Span]]:
    """Offset tables are often wrong, so the markers decide."""
    fragments = [item for item in pixels.items[1:] if length_of(item)]
    frame: list[bytes | Span] = []
    for item in fragments:
        if frame and (len(fragments) == image.frames or _starts_frame(item, file)):
            yield frame
            frame = []
        frame.append(item)
    if frame:
        yield frame


def _starts_frame(value: bytes | Span, file: IO[bytes]) -> bool:
    return read_part(value, file, 0, 8).startswith(FRAME_STARTS)


def _items_in(value: bytes | Span, file: IO[bytes], max_items: int) -> list[bytes | Span]:
    """None, unless items fill the whole value."""
    items: list[bytes | Span] = []
    at, end = 0, length_of(value)
    while at + 8 <= end and len(items) < max_items:
        group, number, length = struct.unpack("<HHL", read_part(value, file, at, 8))
        if group << 16 | number == SEQUENCE_END:
            return items
        at += 8
        if group << 16 | number != ITEM or at + length > end:
            return []
        items.append(
            value[at : at + length] if isinstance(value, bytes) else Span(value.offset + at, length)
        )
        at += length
    return items if at + 8 > end else []
