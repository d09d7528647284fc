"""The positions of boxes and images on a film, in printer pixels from its top left corner."""

from typing import NamedTuple

from dimsehub.dicom.printing.classes import CROPPED, DECIMATED, DEMAGNIFIED, IMAGE_TOO_LARGE
from dimsehub.dicom.printing.film import Film, ImageBox
from dimsehub.dicom.printing.formats import MM_PER_INCH, film_size, parse_display_format
from dimsehub.dicom.status import SUCCESS

_GAP = 1.0  # millimetres between boxes
_TEXT_LINE = 7.0  # millimetres for a line of annotations


class Area(NamedTuple):
    """A rectangle on a film."""

    x: int
    y: int
    width: int
    height: int

    def within(self, other: "Area") -> "Area":
        """Return the intersection of this area and another."""
        x, y = max(self.x, other.x), max(self.y, other.y)
        right = min(self.x + self.width, other.x + other.width)
        return Area(x, y, right - x, min(self.y + self.height, other.y + other.height) - y)

    def split(self, count: int, gap: int, *, across: bool) -> list["Area"]:
        """Split into equal, centred parts: side by side if `across`, or else stacked."""
        total = self.width if across else self.height
        gap = min(gap, total // (2 * count))
        size = max((total - gap * (count - 1)) // count, 1)
        first = (total - size * count - gap * (count - 1)) // 2
        starts = [first + index * (size + gap) for index in range(count)]
        if across:
            return [Area(self.x + start, self.y, size, self.height) for start in starts]
        return [Area(self.x, self.y + start, self.width, size) for start in starts]


class Placement(NamedTuple):
    """Where an image is printed, and the DIMSE status that says how it was made to fit."""

    area: Area  # larger than the box if the image is cropped
    status: int


class FilmLayout:
    """The page, the annotation lines and the image boxes of one film."""

    def __init__(self, film: Film) -> None:
        self._film = film
        values = film.values
        size = film_size(values["FilmSizeID"])
        self.millimetres = size[::-1] if values["FilmOrientation"] == "LANDSCAPE" else size
        self.page = Area(0, 0, *map(self.pixels, self.millimetres))
        margin = self.pixels(min(film.margin, size[0] / 4))
        line = self.pixels(_TEXT_LINE) if film.takes_annotations else 0
        width, height = self.page.width - 2 * margin, self.page.height - 2 * (margin + line)
        self.text_lines = [Area(margin, y, width, line) for y in (margin, margin + line + height)]
        lines, in_columns = parse_display_format(values["ImageDisplayFormat"])
        gap = self.pixels(_GAP)
        images = Area(margin, margin + line, width, height)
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
        """Centre an image in its box: at its requested size, unscaled, or as large as fits."""
        box = self.boxes[position - 1]
        picture = image.picture
        values = self._film.values | image.values
        height_ratio = picture.rows * picture.aspect / picture.columns
        fitting_width = min(box.width, box.height / height_ratio)
        width: float = fitting_width
        if "RequestedImageSize" in values:
            width = self.pixels(float(values["RequestedImageSize"]))
        elif values["MagnificationType"] == "NONE":
            width = picture.columns
        status = SUCCESS
        behaviour = values.get("RequestedDecimateCropBehavior", "")
        if round(width) > box.width or round(width * height_ratio) > box.height:
            statuses = {"DECIMATE": DECIMATED, "CROP": CROPPED, "FAIL": IMAGE_TOO_LARGE}
            status = statuses.get(behaviour, DEMAGNIFIED)
            width = width if behaviour == "CROP" else fitting_width
        across, down = max(round(width), 1), max(round(width * height_ratio), 1)
        x, y = box.x + (box.width - across) // 2, box.y + (box.height - down) // 2
        return Placement(Area(x, y, across, down), status)
