"""Read and validate an image box's image and a Presentation LUT (PS3.3 C.13.5, C.11.4)."""

import struct
from collections.abc import Container
from contextlib import suppress
from typing import NamedTuple

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.elements import PIXEL_DATA, Elements, FileSpan, tag_of
from dimsehub.dicom.printing.classes import COLOUR_IMAGE, GREY_IMAGE, NO_MEMORY
from dimsehub.dicom.printing.film import BoxImage, Photometric, PresentationLut
from dimsehub.dicom.status import DimseFailure
from dimsehub.dicom.writer import length_of

_MAX_PIXELS = 100_000_000


class Pixels(NamedTuple):
    """An image's pixels as they arrived: in memory if small, or else in the scratch file."""

    value: bytes | FileSpan
    swapped_as: str  # the VR that says how to swap the bytes; empty for little endian


def invalid_value(keyword: str, expected: str) -> DimseFailure:
    return DimseFailure(
        status.INVALID_ATTRIBUTE_VALUE, f"{keyword} must be {expected}", [tag_of(keyword)]
    )


def missing_attribute(keyword: str) -> DimseFailure:
    return DimseFailure(status.MISSING_ATTRIBUTE, f"{keyword} is missing", [tag_of(keyword)])


def required_text(attributes: Attributes, keyword: str) -> str:
    """Return an attribute's value, or raise `DimseFailure` if it is missing or empty."""
    if keyword not in attributes:
        raise missing_attribute(keyword)
    if not text(attributes, keyword):
        raise DimseFailure(status.MISSING_ATTRIBUTE_VALUE, f"{keyword} is empty", [tag_of(keyword)])
    return text(attributes, keyword)


def read_image(
    elements: Elements, attributes: Attributes, order: str
) -> tuple[BoxImage, Pixels] | None:
    """Return the image in an N-SET, or None if it has none.

    An empty image sequence erases the box (PS3.4 H.4.3.1.2.1.3).
    """
    sequence = COLOUR_IMAGE if items(attributes, COLOUR_IMAGE) else GREY_IMAGE
    if not (sequence_items := items(attributes, sequence)):
        return None
    picture = _read_image_description(sequence_items[0], sequence == COLOUR_IMAGE)
    item = _first_item(elements, sequence)
    vr, value = item.get(PIXEL_DATA, ("", None))
    if not isinstance(value, bytes | FileSpan):
        raise missing_attribute("PixelData")
    if length_of(value) not in (picture.length, picture.length + picture.length % 2):
        raise invalid_value("PixelData", f"{picture.length} bytes, not {length_of(value)}")
    swapped_as = ""
    if order == ">":
        swapped_as = "OW" if picture.bits_allocated == 16 else vr
    return picture, Pixels(value, swapped_as)


def read_lut(elements: Elements, attributes: Attributes, order: str) -> PresentationLut:
    """Read a Presentation LUT. Without a table or a known shape, it is the identity."""
    if not (sequence_items := items(attributes, "PresentationLUTSequence")):
        shape = text(attributes, "PresentationLUTShape").upper()
        return (
            PresentationLut.model_validate({"shape": shape})
            if shape in ("LIN OD", "INVERSE")
            else PresentationLut()
        )
    descriptor = required_text(sequence_items[0], "LUTDescriptor").split("\\")
    if len(descriptor) != 3 or descriptor[1] != "0" or descriptor[2] not in map(str, range(8, 17)):
        raise invalid_value("LUTDescriptor", "entries, 0, and 8 to 16 bits")
    count = int(descriptor[0]) % 0x10000 or 0x10000  # 0 means 65,536 entries
    bits = int(descriptor[2])
    _, data = _first_item(elements, "PresentationLUTSequence").get(tag_of("LUTData"), ("", b""))
    if not isinstance(data, bytes) or len(data) != 2 * count or count < 2:
        raise invalid_value("LUTData", f"{count} words, as LUTDescriptor says")
    table = struct.unpack(f"{order}{count}H", data)
    if max(table) >> bits:
        raise invalid_value("LUTData", f"within {bits} bits, as LUTDescriptor says")
    return PresentationLut(shape=None, table=list(table), bits=bits)


def _read_image_description(item: Attributes, is_colour: bool) -> BoxImage:
    def number(
        keyword: str, allowed: Container[int], expected: str, default: int | None = None
    ) -> int:
        value = (
            required_text(item, keyword) if default is None else text(item, keyword) or str(default)
        )
        if not (value.isdecimal() and int(value) in allowed):
            raise invalid_value(keyword, expected)
        return int(value)

    rows, columns = (number(side, range(1, 0x10000), "1 or more") for side in ("Rows", "Columns"))
    if rows * columns > _MAX_PIXELS:
        raise DimseFailure(
            NO_MEMORY, f"An image has at most {_MAX_PIXELS} pixels", [tag_of("Rows")]
        )
    kinds: list[Photometric] = ["RGB"] if is_colour else ["MONOCHROME1", "MONOCHROME2"]
    stated = required_text(item, "PhotometricInterpretation").upper().replace(" ", "")
    if not (photometric := next((kind for kind in kinds if kind == stated), None)):
        raise invalid_value("PhotometricInterpretation", "/".join(kinds))
    samples = 3 if is_colour else 1
    number("SamplesPerPixel", [samples], str(samples), samples)
    allocated = number(
        "BitsAllocated", [8] if is_colour else [8, 16], "8" if is_colour else "8 or 16"
    )
    stored = number("BitsStored", range(8, allocated + 1), "from 8 to BitsAllocated")
    number("HighBit", [stored - 1], "one less than BitsStored", stored - 1)
    number("PixelRepresentation", [0], "0", 0)
    return BoxImage(
        rows=rows,
        columns=columns,
        bits_allocated=allocated,
        bits_stored=stored,
        photometric=photometric,
        is_planar=is_colour and bool(number("PlanarConfiguration", [0, 1], "0 or 1", 0)),
        aspect=_parse_aspect(text(item, "PixelAspectRatio")),
    )


def _parse_aspect(ratio: str) -> float:
    """Return a pixel's height divided by its width, or 1 if Pixel Aspect Ratio is unusable."""
    with suppress(ValueError, ZeroDivisionError):
        down, across = map(float, ratio.split("\\"))
        if 0.01 <= down / across <= 100:
            return down / across
    return 1


def _first_item(elements: Elements, keyword: str) -> Elements:
    value = elements[tag_of(keyword)].value
    return value[0] if isinstance(value, list) else {}
