"""Where everything lies on a film, in the printer's pixels from its top left corner."""

from typing import NamedTuple

from dimsehub.dicom.printing.classes import CROPPED, DECIMATED, DEMAGNIFIED, IMAGE_TOO_LARGE
from dimsehub.dicom.printing.film import Film, ImageBox
from dimsehub.dicom.printing.formats import MM_PER_INCH, film_size, format_of
from dimsehub.dicom.status import SUCCESS

_GAP, _TEXT_LINE = 1.0, 7.0  # millimetres


class Area(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    def within(self, other: "Area") -> "Area":
        x, y = max(self.x, other.x), max(self.y, other.y)
        right = min(self.x + self.width, other.x + other.width)
        return Area(x, y, right - x, min(self.y + self.height, other.y + other.height) - y)

    def split(self, count: int, gap: int, *, across: bool) -> list["Area"]:
        """Into equal parts, side by side or one above the other, centred."""
        whole = self.width if across else self.height
        gap = min(gap, whole // (2 * count))
        size = max((whole - gap * (count - 1)) // count, 1)
        first = (whole - size * count - gap * (count - 1)) // 2
        starts = [first + index * (size + gap) for index in range(count)]
        if across:
            return [Area(self.x + start, self.y, size, self.height) for start in starts]
        return [Area(self.x, self.y + start, self.width, size) for start in starts]


class Placement(NamedTuple):
    area: Area  # larger than the box, if it is cropped
    status: int


class Layout:
    def __init__(self, film: Film) -> None:
        self._film, values = film, film.values
        size = film_size(values["FilmSizeID"])
        self.millimetres = size[::-1] if values["FilmOrientation"] == "LANDSCAPE" else size
        self.page = Area(0, 0, *map(self.pixels, self.millimetres))
        margin = self.pixels(min(film.margin, size[0] / 4))
        line = self.pixels(_TEXT_LINE) if film.takes_annotations else 0
        width, height = self.page.width - 2 * margin, self.page.height - 2 * (margin + line)
        self.text_lines = [Area(margin, y, width, line) for y in (margin, margin + line + height)]
        lines, in_columns = format_of(values["ImageDisplayFormat"])
        gap, images = self.pixels(_GAP), Area(margin, margin + line, width, height)
        # In the order of their positions: along each row, or down each column (PS3.3 C.13.5.1).
        self.boxes = [
            box
            for count, area in zip(
                lines, images.split(len(lines), gap, across=in_columns), strict=True
            )
            for box in area.split(count, gap, across=not in_columns)
        ]

    def pixels(self, millimetres: float) -> int:
        return round(millimetres * self._film.dpi / MM_PER_INCH)

    def place(self, position: int, image: ImageBox) -> Placement:
        """Centred in its box: as large as fits, at its requested size, or pixel for pixel."""
        box = self.boxes[position - 1]
        picture = image.picture
        values = self._film.values | image.values
        shape = picture.rows * picture.aspect / picture.columns
        fitting = min(box.width, box.height / shape)
        width: float = fitting
        if "RequestedImageSize" in values:
            width = self.pixels(float(values["RequestedImageSize"]))
        elif values["MagnificationType"] == "NONE":
            width = picture.columns
        status, behaviour = SUCCESS, values.get("RequestedDecimateCropBehavior", "")
        if round(width) > box.width or round(width * shape) > box.height:
            statuses = {"DECIMATE": DECIMATED, "CROP": CROPPED, "FAIL": IMAGE_TOO_LARGE}
            status = statuses.get(behaviour, DEMAGNIFIED)
            width = width if behaviour == "CROP" else fitting
        across, down = max(round(width), 1), max(round(width * shape), 1)
        x, y = box.x + (box.width - across) // 2, box.y + (box.height - down) // 2
        return Placement(Area(x, y, across, down), status)
