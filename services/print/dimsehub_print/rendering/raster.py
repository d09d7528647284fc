"""This module draws a page as one raster image."""

import io

import numpy as np
from PIL import Image

from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.printing.layout import Area
from dimsehub_print.rendering.page import FilledRectangle, Page, Pixels, apply_lookup_table
from dimsehub_print.rendering.tones import WHITE

_PREVIEW_LONGEST_SIDE = 1400  # pixels


def rasterise(page: Page, bits: int, *, in_colour: bool, scale: float = 1) -> Pixels:
    """Draw the page in grey with this bit depth, or in colour with 8 bits for each sample."""
    if in_colour:
        bits = 8
    max_value = (1 << bits) - 1
    dtype = "u2" if bits > 8 else "u1"
    _, _, width, height = _scale_area(page.layout.page, scale)
    canvas = np.empty((height, width, 3) if in_colour else (height, width), dtype)
    for shape in page.shapes:
        area = _scale_area(
            shape.area if isinstance(shape, FilledRectangle) else shape.visible, scale
        )
        target = canvas[area.y : area.y + area.height, area.x : area.x + area.width]
        if isinstance(shape, FilledRectangle):
            target[:] = round(shape.grey * max_value / WHITE)
        elif target.size:
            pixels = shape.resample(shape.load(), width=target.shape[1], height=target.shape[0])
            if shape.is_colour and not in_colour:
                pixels = np.asarray(Image.fromarray(pixels).convert("L"))
            rescale = np.rint(np.linspace(0, max_value, 1 << (8 * pixels.itemsize))).astype(dtype)
            pixels = apply_lookup_table(rescale, pixels)
            is_grey_on_colour = pixels.ndim < target.ndim
            target[:] = pixels[..., None] if is_grey_on_colour else pixels
    return canvas


def pixel_module(pixels: Pixels, bits: int, grey_photometric: str = "MONOCHROME2") -> Attributes:
    """Return the attributes of the Image Pixel module for these pixels, without Pixel Data."""
    is_colour = pixels.ndim == 3
    attributes: Attributes = {
        "Rows": str(pixels.shape[0]),
        "Columns": str(pixels.shape[1]),
        "PixelRepresentation": "0",
        "BitsAllocated": str(8 * pixels.itemsize),
        "BitsStored": str(bits),
        "HighBit": str(bits - 1),
        "SamplesPerPixel": "3" if is_colour else "1",
        "PhotometricInterpretation": "RGB" if is_colour else grey_photometric,
    }
    if is_colour:
        attributes["PlanarConfiguration"] = "0"
    return attributes


def preview_png(page: Page) -> bytes:
    """Return a reduced image of the page as a PNG file."""
    scale = min(_PREVIEW_LONGEST_SIDE / max(page.layout.page), 1)
    image = Image.fromarray(rasterise(page, 8, in_colour=page.is_colour, scale=scale))
    file = io.BytesIO()
    image.save(file, "PNG", compress_level=3)
    return file.getvalue()


def _scale_area(area: Area, scale: float) -> Area:
    """Scale an area. Each side keeps at least one pixel, so that a thin line stays visible."""
    left = round(area.x * scale)
    top = round(area.y * scale)
    right = round((area.x + area.width) * scale)
    bottom = round((area.y + area.height) * scale)
    return Area(left, top, max(right - left, 1), max(bottom - top, 1))
