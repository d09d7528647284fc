"""Find the frames of encapsulated pixel data (PS3.5 A.4), even where the sender broke the rules."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from dimsehub.dicom.codecs.pixels import CannotTranscode, PixelDescription
from dimsehub.dicom.codecs.streams import FRAME_STARTS
from dimsehub.dicom.elements import (
    ITEM,
    PIXEL_DATA,
    SEQUENCE_END,
    Element,
    Elements,
    FileSpan,
    Fragments,
    MalformedDataSet,
)
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.uids import DEFLATED, EXPLICIT, UNCOMPRESSED
from dimsehub.dicom.writer import length_of

_ITEM_START = b"\xfe\xff\x00\xe0"


def read_part(
    value: bytes | FileSpan, file: IO[bytes], start: int = 0, size: int = 1 << 62
) -> bytes:
    """Read up to `size` bytes of a value, starting at `start`."""
    if isinstance(value, bytes):
        return value[start : start + size]
    size = max(min(size, value.length - start), 0)
    file.seek(value.offset + start)
    data = file.read(size)
    while len(data) < size and (more := file.read(size - len(data))):
        data += more
    if len(data) < size:
        raise MalformedDataSet("The data set is truncated")
    return data


def repair_encapsulation(elements: Elements, file: IO[bytes], syntax: str, limits: Limits) -> str:
    """Fix wrongly encapsulated pixel data in place, and return the data set's true syntax.

    Some senders give compressed pixel data a defined length, or omit its offset table. Others
    send uncompressed pixels in a compressed transfer syntax; the result is then uncompressed.
    """
    value = elements[PIXEL_DATA].value if PIXEL_DATA in elements else None
    if isinstance(value, Fragments) and value.items and starts_frame(value.items[0], file):
        elements[PIXEL_DATA] = Element("OB", Fragments([b"", *value.items]))  # add an offset table
    if not isinstance(value, bytes | FileSpan):
        return syntax
    if read_part(value, file, 0, 4) == _ITEM_START and (
        items := _split_items(value, file, limits.elements)
    ):
        elements[PIXEL_DATA] = Element("OB", Fragments(items))
        return repair_encapsulation(elements, file, syntax, limits)
    with suppress(CannotTranscode):
        excess = length_of(value) - PixelDescription.of(elements, syntax).native_length
        if excess >= 0:  # the value is long enough to be uncompressed
            if syntax in (*UNCOMPRESSED, DEFLATED):
                return syntax
            is_padded_code_stream = excess > 1 and starts_frame(value, file)
            if not is_padded_code_stream:
                return EXPLICIT
    if starts_frame(value, file):
        elements[PIXEL_DATA] = Element("OB", Fragments([b"", value]))
    return syntax


def fragments_by_frame(
    image: PixelDescription, pixels: Fragments, file: IO[bytes]
) -> Iterator[list[bytes | FileSpan]]:
    """Yield the fragments of each frame. Start markers decide, as offset tables are often wrong."""
    fragments = [item for item in pixels.items[1:] if length_of(item)]
    frame: list[bytes | FileSpan] = []
    for item in fragments:
        if frame and (len(fragments) == image.frames or starts_frame(item, file)):
            yield frame
            frame = []
        frame.append(item)
    if frame:
        yield frame


def starts_frame(value: bytes | FileSpan, file: IO[bytes]) -> bool:
    """Return whether a fragment begins with the start marker of a code stream."""
    return read_part(value, file, 0, 8).startswith(FRAME_STARTS)


def _split_items(
    value: bytes | FileSpan, file: IO[bytes], max_items: int
) -> list[bytes | FileSpan]:
    """Split a value into its items. The result is empty unless items fill the whole value."""
    items: list[bytes | FileSpan] = []
    offset, end = 0, length_of(value)
    while offset + 8 <= end and len(items) < max_items:
        group, number, length = struct.unpack("<HHL", read_part(value, file, offset, 8))
        if group << 16 | number == SEQUENCE_END:
            return items
        offset += 8
        if group << 16 | number != ITEM or offset + length > end:
            return []
        items.append(
            value[offset : offset + length]
            if isinstance(value, bytes)
            else FileSpan(value.offset + offset, length)
        )
        offset += length
    return items if offset + 8 > end else []
