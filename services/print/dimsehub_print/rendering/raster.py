"""A page as one image."""

import io

import numpy as np
from PIL import Image

from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.printing.layout import Area
from dimsehub_print.rendering.page import Fill, Page, Pixels, looked_up

_PREVIEW_SIDE = 1400


def rasterise(page: Page, bits: int, *, in_colour: bool, scale: float = 1) -> Pixels:
    """Of so many bits of grey, or of 8 bits of each colour."""
    top, kind = (1 << (8 if in_colour else bits)) - 1, "u2" if bits > 8 and not in_colour else "u1"
    _, _, width, height = _scaled(page.layout.page, scale)
    canvas = np.empty((height, width, 3) if in_colour else (height, width), kind)
    for mark in page.marks:
        x, y, across, down = _scaled(mark.area if isinstance(mark, Fill) else mark.visible, scale)
        target = canvas[y : y + down, x : x + across]
        if isinstance(mark, Fill):
            target[:] = round(mark.grey * top / 0xFFFF)
        elif target.size:
            pixels = mark.resampled(mark.load(), *target.shape[1::-1])
            if mark.is_colour and not in_colour:
                pixels = np.asarray(Image.fromarray(pixels).convert("L"))
            table = np.rint(np.linspace(0, top, 1 << 8 * pixels.itemsize)).astype(kind)
            pixels = looked_up(table, pixels)
            target[:] = pixels[..., None] if pixels.ndim < target.ndim else pixels
    return canvas


def pixel_module(pixels: Pixels, bits: int, grey: str = "MONOCHROME2") -> Attributes:
    """All of the Image Pixel module but its pixels."""
    numbers = {"Rows": len(pixels), "Columns": pixels.shape[1], "PixelRepresentation": 0}
    numbers |= {"BitsAllocated": 8 * pixels.itemsize, "BitsStored": bits, "HighBit": bits - 1}
    is_colour = pixels.ndim == 3
    numbers |= (
        {"SamplesPerPixel": 3, "PlanarConfiguration": 0} if is_colour else {"SamplesPerPixel": 1}
    )
    described: Attributes = {keyword: str(number) for keyword, number in numbers.items()}
    return described | {"PhotometricInterpretation": "RGB" if is_colour else grey}


def preview(page: Page) -> bytes:
    """A PNG."""
    scale = min(_PREVIEW_SIDE / max(page.layout.page), 1)
    image = Image.fromarray(rasterise(page, 8, in_colour=page.is_colour, scale=scale))
    file = io.BytesIO()
    image.save(file, "PNG", compress_level=3)
    return file.getvalue()


def _scaled(area: Area, scale: float) -> Area:
    """A thin line stays visible."""
    x, y = round(area.x * scale), round(area.y * scale)
    right, bottom = round((area.x + area.width) * scale), round((area.y + area.height) * scale)
    return Area(x, y, max(right - x, 1), max(bottom - y, 1))
