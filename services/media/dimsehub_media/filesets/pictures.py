"""An image as JPEG previews, and as an icon (PS3.3 F.7)."""

import io
from collections.abc import Iterator, Sequence
from typing import IO

from PIL import Image

from dimsehub.dicom.attributes import to_elements
from dimsehub.dicom.display import PresentationState, View, shown_frames
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, tag_of
from dimsehub.dicom.limits import Limits

_ICON_SIDE = 64  # ARTIS takes 64 and 128
_PREVIEW_SIDES = 256, 1024  # the least and the most of its longer side
_MOST_FRAMES = 12


def pictures(
    file: IO[bytes],
    syntax: str,
    frames: int,
    states: Sequence[PresentationState],
    *,
    only_one: bool,
    limits: Limits,
) -> Iterator[Image.Image]:
    """Of a long run, frames at even steps. Raises `NotDisplayable`."""
    wanted = 1 if only_one else min(frames, _MOST_FRAMES)
    indexes = [(2 * step + 1) * frames // (2 * wanted) for step in range(wanted)]
    least, most = _PREVIEW_SIDES
    for shown in shown_frames(file, syntax, indexes, View(side=most, states=states), limits=limits):
        side = min(max(shown.levels.shape[1], len(shown.levels) * shown.aspect, least), most)
        yield shown.fitted(side, side)


def as_jpeg(picture: Image.Image) -> bytes:
    picture.save(file := io.BytesIO(), "JPEG", quality=85)
    return file.getvalue()


def as_icon(picture: Image.Image) -> Elements:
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
