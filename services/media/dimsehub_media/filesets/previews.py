"""This module renders an image as JPEG previews, and as a DICOMDIR icon (PS3.3 F.7)."""

import io
from collections.abc import Iterator, Sequence
from typing import IO

from PIL import Image

from dimsehub.dicom.attributes import to_elements
from dimsehub.dicom.display import PresentationState, RenderOptions, render_frames
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, tag_of
from dimsehub.dicom.limits import Limits

_ICON_SIDE = 64  # the ARTIS accepts icons of 64 and 128 pixels
_PREVIEW_SIDES = 256, 1024  # the minimum and maximum of the longer side
_MAX_FRAMES = 12


def render_previews(
    file: IO[bytes],
    syntax: str,
    frames: int,
    states: Sequence[PresentationState],
    *,
    only_one: bool,
    limits: Limits,
) -> Iterator[Image.Image]:
    """Yield evenly spaced frames of an image, or raise `NotDisplayable`."""
    preview_count = 1 if only_one else min(frames, _MAX_FRAMES)
    indexes = [(2 * number + 1) * frames // (2 * preview_count) for number in range(preview_count)]
    min_side, max_side = _PREVIEW_SIDES
    for frame in render_frames(
        file, syntax, indexes, RenderOptions(side=max_side, states=states), limits=limits
    ):
        side = min(max(frame.levels.shape[1], len(frame.levels) * frame.aspect, min_side), max_side)
        yield frame.fitted(side, side)


def as_jpeg(picture: Image.Image) -> bytes:
    file = io.BytesIO()
    picture.save(file, "JPEG", quality=85)
    return file.getvalue()


def as_icon(picture: Image.Image) -> Elements:
    """Return an Icon Image Sequence with the picture centred in a grey square."""
    small = _scaled(picture.convert("L"), *picture.size, _ICON_SIDE)
    icon = Image.new("L", (_ICON_SIDE, _ICON_SIDE))
    icon.paste(small, ((_ICON_SIDE - small.width) // 2, (_ICON_SIDE - small.height) // 2))
    item = to_elements(
        {
            **dict.fromkeys(("Rows", "Columns"), str(_ICON_SIDE)),
            **dict.fromkeys(("BitsAllocated", "BitsStored"), "8"),
            "HighBit": "7",
            "SamplesPerPixel": "1",
            "PixelRepresentation": "0",
            "PhotometricInterpretation": "MONOCHROME2",
        }
    )
    item[PIXEL_DATA] = Element("OB", icon.tobytes())
    return {tag_of("IconImageSequence"): Element("SQ", [item])}


def _scaled(picture: Image.Image, width: float, height: float, side: float) -> Image.Image:
    scale = side / max(width, height)
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    return picture.resize(size, Image.Resampling.BICUBIC, reducing_gap=3)
