"""Blank the text in a picture, and clear what hides in its unused bits (PS3.15 E.3.1)."""

import fnmatch
from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np

from dimsehub.dicom.codecs.decoder import Decoder
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, Image
from dimsehub.dicom.deidentification.burned_in import Withheld
from dimsehub.dicom.deidentification.options import BlankingRule, Rectangle
from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.elements import PIXEL_DATA, Elements, Layout
from dimsehub.dicom.limits import Limits

_OVERLAYS = range(0x60000000, 0x60200000, 0x20000)
_BITS_ALLOCATED, _BIT_POSITION, _DATA = 0x0100, 0x0102, 0x3000


def rectangles_for(
    rules: Iterable[BlankingRule], elements: Elements, file: IO[bytes], syntax: str, limits: Limits
) -> list[Rectangle]:
    """Those of every rule for this model and this size of picture."""

    def matches(keyword: str, pattern: str) -> bool:
        pattern = pattern.lower().replace("[", "[[]")
        return fnmatch.fnmatchcase(text_of(elements, keyword).lower(), pattern)

    own = [
        rule
        for rule in rules
        if matches("Manufacturer", rule.manufacturer)
        and matches("ManufacturerModelName", rule.model)
        and matches("SoftwareVersions", rule.software)
    ]
    if not (own and PIXEL_DATA in elements):
        return []
    try:
        image = Decoder(elements, file, syntax, limits=limits).image
    except CannotTranscode as error:
        raise Withheld(f"Left out, since its text cannot be blanked: {error}.") from None
    size = image.columns, image.rows
    return [each for rule in own if (rule.columns, rule.rows) == size for each in rule.rectangles]


def embedded_overlay_bits(elements: Elements, syntax: str) -> list[int]:
    """The bits of a pixel cell that the header gives to overlays (a retired form, PS3.3 C.9.2)."""

    def number(tag: int) -> int:
        value = elements[tag].value if tag in elements else b""
        is_little = Layout.of(syntax).order == "<"
        return (
            int.from_bytes(value, "little" if is_little else "big")
            if isinstance(value, bytes)
            else 0
        )

    return [
        number(group | _BIT_POSITION)
        for group in _OVERLAYS
        if number(group | _BITS_ALLOCATED) > 1 and group | _DATA not in elements
    ]


def hides_data(
    elements: Elements, file: IO[bytes], syntax: str, overlay_bits: list[int], limits: Limits
) -> bool:
    """Whether any unused bit is set. An earlier tool may have removed the overlay's description."""
    try:
        stated = Image.of(elements, syntax)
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


def cleaned(image: Image, frame: Frame, rectangles: Sequence[Rectangle]) -> Frame:
    """The frame is changed in place if it can be, since it may be very large."""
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
    return [frame[at : at + 512] for at in range(0, len(frame), 512)]
