"""This module describes a film as a page of shapes, from which a PDF or a raster is drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from dimsehub.dicom.printing.film import Film, ImageBox, Picture
from dimsehub.dicom.printing.layout import Area, Layout
from dimsehub.errors import DimsehubError
from dimsehub.platform.ports.blobs import disk_errors
from dimsehub.util.text_images import Lettering, inked
from dimsehub_print.rendering.gsdf import ViewingConditions
from dimsehub_print.rendering.tones import WHITE, grey_for_density, grey_lookup_table

# Grey pixels have the shape (rows, columns) and 8 or 16 bits. Colour has (rows, columns, 3) and 8.
Pixels = NDArray[Any]
OpenSpool = Callable[[], IO[bytes]]

_TRIM_WIDTH_MM = 0.3
_ROWS_PER_LOOKUP = 32  # This bounds memory: numpy needs 8 bytes for each pixel that it looks up.
_SMOOTH_FILTERS = {"BILINEAR": Image.Resampling.BILINEAR, "CUBIC": Image.Resampling.BICUBIC}


@dataclass(frozen=True)
class FilledRectangle:
    """This shape is an area of one grey, from 0 (black) to `WHITE`."""

    area: Area
    grey: int


@dataclass(frozen=True)
class PlacedImage:
    """This shape is an image that is scaled to `area` and cropped to `visible`.

    Its pixels are loaded only when it is drawn, so a page never holds all its images in memory.
    """

    area: Area
    visible: Area
    load: Callable[[], Pixels]
    magnification: str = "REPLICATE"  # the Magnification Type
    is_colour: bool = False

    @property
    def is_interpolated(self) -> bool:
        return self.magnification in _SMOOTH_FILTERS

    def resample(self, pixels: Pixels, width: int, height: int) -> Pixels:
        """Return the visible part of the pixels, scaled to this size."""
        rows, columns = pixels.shape[:2]
        if (columns, rows) == (width, height) and self.area == self.visible:
            return pixels
        x_scale = columns / self.area.width
        y_scale = rows / self.area.height
        left = (self.visible.x - self.area.x) * x_scale
        top = (self.visible.y - self.area.y) * y_scale
        right = min(left + self.visible.width * x_scale, columns)
        bottom = min(top + self.visible.height * y_scale, rows)
        if self.is_interpolated:
            method = _SMOOTH_FILTERS[self.magnification]
        elif width < round(right - left) or height < round(bottom - top):
            # Dropping pixels could lose a fine line, so even REPLICATE averages when it reduces.
            method = Image.Resampling.BOX
        else:
            method = Image.Resampling.NEAREST
        image = Image.fromarray(pixels)
        return np.asarray(image.resize((width, height), method, (left, top, right, bottom)))


@dataclass(frozen=True)
class Page:
    """A page is the layout of a film, with its shapes in the order in which they are drawn."""

    layout: Layout
    shapes: list[FilledRectangle | PlacedImage]

    @property
    def images(self) -> list[PlacedImage]:
        return [shape for shape in self.shapes if isinstance(shape, PlacedImage)]

    @property
    def is_colour(self) -> bool:
        return any(image.is_colour for image in self.images)


def build_page(
    film: Film, open_spool: OpenSpool, text_renderer: Lettering, conditions: ViewingConditions
) -> Page:
    """Return the page of a film, with its border, images, trim boxes and annotations."""
    layout = Layout(film)
    attributes = film.values
    border = grey_for_density(attributes["BorderDensity"], film, conditions)
    ink = grey_for_density("BLACK" if border > WHITE // 2 else "WHITE", film, conditions)
    shapes: list[FilledRectangle | PlacedImage] = [FilledRectangle(layout.page, border)]

    for position, box_area in enumerate(layout.boxes, 1):
        box = film.boxes.get(position)
        if box is None:
            grey = grey_for_density(attributes["EmptyImageDensity"], film, conditions)
            shapes.append(FilledRectangle(box_area, grey))
            continue
        area = layout.place(position, box).area
        visible = area.within(box_area)
        load = partial(_load_page_pixels, open_spool, film, box, conditions)
        magnification = (attributes | box.values)["MagnificationType"]
        shapes.append(PlacedImage(area, visible, load, magnification, box.picture.is_colour))
        if attributes["Trim"] == "YES":
            thickness = max(layout.pixels(_TRIM_WIDTH_MM), 1)
            sides = _trim_box(visible, thickness, layout.page)
            shapes += [FilledRectangle(side, ink) for side in sides]

    # Annotation positions 1 to 3 are on the line above the images, and 4 to 6 on the line below.
    for area, positions in zip(layout.text_lines, ((1, 2, 3), (4, 5, 6)), strict=True):
        texts = [film.annotations.get(position, "") for position in positions]
        if any(texts):
            line = inked(text_renderer.line(texts, area.width, area.height), border, ink)
            shapes.append(PlacedImage(area, area, partial(np.asarray, line), "BILINEAR"))
    return Page(layout, shapes)


def read_spooled_pixels(open_spool: OpenSpool, picture: Picture) -> Pixels:
    """Return the pixel values that the device sent. Colour is always returned interleaved."""
    data = np.empty(picture.length, "u1")
    with disk_errors(), open_spool() as file:
        file.seek(picture.offset)
        if file.readinto(data.data) != picture.length:  # type: ignore[attr-defined]
            raise DimsehubError(
                "The stored images of this print are truncated. Print it again from the device."
            )
    if picture.is_planar:
        return data.reshape(3, picture.rows, picture.columns).transpose(1, 2, 0)
    pixels = data.view("<u2" if picture.bits_allocated == 16 else "u1")
    if picture.is_colour:
        return pixels.reshape(picture.rows, picture.columns, 3)
    return pixels.reshape(picture.rows, picture.columns)


def apply_lookup_table(table: NDArray[Any], pixels: Pixels) -> Pixels:
    """Return the table's entry for each pixel. This overwrites `pixels` if it can, to save memory.

    Bits beyond the size of the table are ignored, as bits above High Bit must be (PS3.5 8.1.1).
    """
    can_overwrite = (
        table.dtype == pixels.dtype and pixels.flags.c_contiguous and pixels.flags.writeable
    )
    result = pixels if can_overwrite else np.empty(pixels.shape, table.dtype)
    for first_row in range(0, len(pixels), _ROWS_PER_LOOKUP):
        rows = slice(first_row, first_row + _ROWS_PER_LOOKUP)
        result[rows] = table.take(pixels[rows] & (len(table) - 1))
    return result


def _load_page_pixels(
    open_spool: OpenSpool, film: Film, box: ImageBox, conditions: ViewingConditions
) -> Pixels:
    table = grey_lookup_table(film, box, conditions)
    return apply_lookup_table(table, read_spooled_pixels(open_spool, box.picture))


def _trim_box(image: Area, thickness: int, page: Area) -> list[Area]:
    """Return the four lines around an image. At the edge of the film, a line covers the image."""
    outer = Area(
        image.x - thickness,
        image.y - thickness,
        image.width + 2 * thickness,
        image.height + 2 * thickness,
    )
    x, y, width, height = outer.within(page)
    return [
        Area(x, y, width, thickness),
        Area(x, y + height - thickness, width, thickness),
        Area(x, y, thickness, height),
        Area(x + width - thickness, y, thickness, height),
    ]
