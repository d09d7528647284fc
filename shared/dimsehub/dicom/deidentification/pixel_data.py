"""Blank burned-in text, and clear data that hides in unused pixel bits (PS3.15 E.3.1)."""

import fnmatch
from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np

from dimsehub.dicom.codecs.decoder import Decoder
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, PixelDescription
from dimsehub.dicom.deidentification.burned_in import Withheld
from dimsehub.dicom.deidentification.options import BlankingRule, Rectangle
from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.elements import PIXEL_DATA, Elements, Encoding
from dimsehub.dicom.limits import Limits

_OVERLAYS = range(0x60000000, 0x60200000, 0x20000)
# Element numbers within an overlay group.
_BITS_ALLOCATED, _BIT_POSITION, _DATA = 0x0100, 0x0102, 0x3000


def rectangles_for(
    rules: Iterable[BlankingRule], elements: Elements, file: IO[bytes], syntax: str, limits: Limits
) -> list[Rectangle]:
    """Return the rectangles of every rule that matches the device and the picture's size."""

    def matches(keyword: str, pattern: str) -> bool:
        pattern = pattern.lower().replace("[", "[[]")
        return fnmatch.fnmatchcase(text_of(elements, keyword).lower(), pattern)

    matching_rules = [
        rule
        for rule in rules
        if matches("Manufacturer", rule.manufacturer)
        and matches("ManufacturerModelName", rule.model)
        and matches("SoftwareVersions", rule.software)
    ]
    if not (matching_rules and PIXEL_DATA in elements):
        return []
    try:
        image = Decoder(elements, file, syntax, limits=limits).image
    except CannotTranscode as error:
        raise Withheld(f"Left out, since its text cannot be blanked: {error}.") from None
    size = image.columns, image.rows
    return [
        rectangle
        for rule in matching_rules
        if (rule.columns, rule.rows) == size
        for rectangle in rule.rectangles
    ]


def embedded_overlay_bits(elements: Elements, syntax: str) -> list[int]:
    """Return the bits of a pixel cell that hold overlays, which is a retired form (PS3.3 C.9.2)."""

    def number(tag: int) -> int:
        value = elements[tag].value if tag in elements else b""
        if not isinstance(value, bytes):
            return 0
        return int.from_bytes(value, "little" if Encoding.of(syntax).order == "<" else "big")

    return [
        number(group | _BIT_POSITION)
        for group in _OVERLAYS
        if number(group | _BITS_ALLOCATED) > 1 and group | _DATA not in elements
    ]


def has_data_in_unused_bits(
    elements: Elements, file: IO[bytes], syntax: str, overlay_bits: list[int], limits: Limits
) -> bool:
    """Return whether any unused bit of the pixel data is set.

    The pixels are checked even if no overlay is declared, because an earlier tool may have removed
    the overlay's attributes.
    """
    try:
        stated = PixelDescription.of(elements, syntax)
        stored = range(stated.low_bit, stated.low_bit + stated.bits_stored)
        if any(bit and bit in stored for bit in overlay_bits):
            raise Withheld("Left out, since an overlay lies among the bits of its pixel values.")
        if PIXEL_DATA not in elements or stated.bits_stored == stated.bits_allocated:
            return False
        decoder = Decoder(elements, file, syntax, limits=limits)
        image, stream = decoder.image, decoder.stream
        if stream and (stream.is_lossy or 0 < stream.precision <= image.bits_stored):
            return False
        strips = (strip for frame in decoder.frames() for strip in _strips(frame))
        return any((image.values(strip) << image.low_bit != strip).any() for strip in strips)
    except CannotTranscode as error:
        if overlay_bits and PIXEL_DATA in elements:
            raise Withheld(f"Left out, since its overlay cannot be cleared: {error}.") from None
        return False


def clean_frame(image: PixelDescription, frame: Frame, rectangles: Sequence[Rectangle]) -> Frame:
    """Clear a frame's unused bits and blank the rectangles, in place if it is writable."""
    frame = frame if frame.flags.writeable else frame.copy()
    for strip in _strips(frame):
        strip[:] = image.values(strip) << image.low_bit
    low, high = image.value_range
    middle = (low + high + 1) // 2
    black = {"MONOCHROME1": high, "YBR_FULL": (low, middle, middle)}.get(image.photometric, low)
    for left, top, width, height in rectangles:
        frame[top : top + height, left : left + width] = np.asarray(black) << image.low_bit
    return frame


def _strips(frame: Frame) -> list[Frame]:
    return [frame[row : row + 512] for row in range(0, len(frame), 512)]
