"""A film as a list of marks, which a PDF and a raster are both drawn from."""

from collections.abc import Callable, Iterator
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
from dimsehub_print.rendering.tones import WHITE, grey_of, table_for

Pixels = NDArray[Any]  # rows x columns of 8 or 16 bits, or x 3 of 8
OpenSpool = Callable[[], IO[bytes]]

_TRIM = 0.3  # millimetres
_ROWS_AT_ONCE = 32  # numpy widens an index to 8 bytes for each pixel
_FILTERS = {"BILINEAR": Image.Resampling.BILINEAR, "CUBIC": Image.Resampling.BICUBIC}


@dataclass(frozen=True)
class Fill:
    area: Area
    grey: int


@dataclass(frozen=True)
class Patch:
    area: Area
    visible: Area
    load: Callable[[], Pixels]
    magnification: str = "REPLICATE"
    is_colour: bool = False

    @property
    def is_smooth(self) -> bool:
        return self.magnification in _FILTERS

    def resampled(self, pixels: Pixels, width: int, height: int) -> Pixels:
        """Its visible part, at this size."""
        (rows, columns), area, visible = pixels.shape[:2], self.area, self.visible
        if (columns, rows) == (width, height) and area == visible:
            return pixels
        across, down = columns / area.width, rows / area.height
        left, top = (visible.x - area.x) * across, (visible.y - area.y) * down
        part = (
            left,
            top,
            min(left + visible.width * across, columns),
            min(top + visible.height * down, rows),
        )
        # Dropping pixels could drop a fine line, so even REPLICATE averages when it reduces.
        is_reduced = width < round(part[2] - left) or height < round(part[3] - top)
        plain = Image.Resampling.BOX if is_reduced else Image.Resampling.NEAREST
        method = _FILTERS.get(self.magnification, plain)
        return np.asarray(Image.fromarray(pixels).resize((width, height), method, part))


@dataclass(frozen=True)
class Page:
    layout: Layout
    marks: list[Fill | Patch]

    @property
    def is_colour(self) -> bool:
        return any(isinstance(mark, Patch) and mark.is_colour for mark in self.marks)


def build_page(
    film: Film, spool: OpenSpool, lettering: Lettering, medium: ViewingConditions
) -> Page:
    layout, values = Layout(film), film.values
    border = grey_of(values["BorderDensity"], film, medium)
    ink = grey_of("BLACK" if border > WHITE // 2 else "WHITE", film, medium)
    marks: list[Fill | Patch] = [Fill(layout.page, border)]
    for position, area in enumerate(layout.boxes, 1):
        if not (box := film.boxes.get(position)):
            marks.append(Fill(area, grey_of(values["EmptyImageDensity"], film, medium)))
            continue
        placed, load = layout.place(position, box).area, partial(_toned, spool, film, box, medium)
        magnification = (values | box.values)["MagnificationType"]
        marks.append(Patch(placed, placed.within(area), load, magnification, box.picture.is_colour))
        if values["Trim"] == "YES":
            frame = _frame(placed.within(area), max(layout.pixels(_TRIM), 1), layout.page)
            marks += (Fill(side, ink) for side in frame)
    for area, first in zip(layout.text_lines, (1, 4), strict=True):
        if any(texts := [film.annotations.get(first + index, "") for index in range(3)]):
            line = inked(lettering.line(texts, area.width, area.height), border, ink)
            marks.append(Patch(area, area, partial(np.asarray, line), "BILINEAR"))
    return Page(layout, marks)


def stored_pixels(spool: OpenSpool, picture: Picture) -> Pixels:
    """As the device sent them, with colour interleaved."""
    pixels = np.empty(picture.length, "u1")
    with disk_errors(), spool() as file:
        file.seek(picture.offset)
        if file.readinto(pixels.data) != picture.length:  # type: ignore[attr-defined]
            raise DimsehubError("Its spooled images are cut off. Print it again from the device.")
    if picture.is_planar:
        return pixels.reshape(3, picture.rows, picture.columns).transpose(1, 2, 0)
    shape = (picture.rows, picture.columns, *([3] if picture.is_colour else []))
    return pixels.view("<u2" if picture.bits_allocated == 16 else "u1").reshape(shape)


def looked_up(table: NDArray[Any], pixels: Pixels) -> Pixels:
    """Bits above the table's are ignored, as those above High Bit must be (PS3.5 8.1.1)."""
    is_same_kind = (
        table.dtype == pixels.dtype and pixels.flags.c_contiguous and pixels.flags.writeable
    )
    result = pixels if is_same_kind else np.empty(pixels.shape, table.dtype)
    for row in range(0, len(pixels), _ROWS_AT_ONCE):
        rows = slice(row, row + _ROWS_AT_ONCE)
        result[rows] = table.take(pixels[rows] & (len(table) - 1))
    return result


def _toned(spool: OpenSpool, film: Film, box: ImageBox, medium: ViewingConditions) -> Pixels:
    return looked_up(table_for(film, box, medium), stored_pixels(spool, box.picture))


def _frame(image: Area, line: int, page: Area) -> Iterator[Area]:
    """Just outside the image, or just inside where that is the edge of the film."""
    x, y, width, height = Area(
        image.x - line, image.y - line, image.width + 2 * line, image.height + 2 * line
    ).within(page)
    yield from (Area(x, top, width, line) for top in (y, y + height - line))
    yield from (Area(left, y, line, height) for left in (x, x + width - line))
