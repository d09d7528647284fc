"""Film sizes, and the image display formats that divide a film into boxes (PS3.3 C.13.3)."""

import re
from typing import NamedTuple

MM_PER_INCH = 25.4

_NAMED_SIZES = {
    "A3": (297.0, 420.0),
    "A4": (210.0, 297.0),
    "A5": (148.0, 210.0),
    "10INX14IN": (257.0, 364.0),  # the standard defines it so, despite the name
}
_ALIASES = {"LETTER": "8_5INX11IN", "LEGAL": "8_5INX14IN"}
_SIZE = re.compile(r"(\d{1,3}(?:_\d{1,2})?)(IN|CM)X(\d{1,3}(?:_\d{1,2})?)\2", re.ASCII)
_MIN_SIDE = 50  # millimetres
_MAX_AREA = 14 * 51 * MM_PER_INCH**2 + 1  # a 14 x 51 inch film, for a whole spine


class DisplayFormat(NamedTuple):
    """The number of boxes in each row of a film, or in each column if `in_columns` is set."""

    lines: tuple[int, ...]
    in_columns: bool = False

    @property
    def boxes(self) -> int:
        return sum(self.lines)


def normalize_film_size_id(name: str) -> str | None:
    """Return a Film Size ID as the standard writes it, or None if it is not a usable size."""
    name = name.upper().replace(" ", "").replace(".", "_")
    name = _ALIASES.get(name, name)
    if name not in _NAMED_SIZES and not _SIZE.fullmatch(name):
        return None
    width, height = film_size(name)
    return name if width >= _MIN_SIDE and width * height <= _MAX_AREA else None


def film_size(size_id: str) -> tuple[float, float]:
    """Return a film's width and height in millimetres, in portrait orientation."""
    if size_id in _NAMED_SIZES or not (match := _SIZE.fullmatch(size_id)):
        return _NAMED_SIZES[size_id]
    unit = MM_PER_INCH if match[2] == "IN" else 10
    width, height = sorted(float(side.replace("_", ".")) * unit for side in (match[1], match[3]))
    return width, height


def normalize_display_format(name: str) -> str | None:
    """Return an Image Display Format as the standard writes it, or None if it is unsupported.

    STANDARD, ROW and COL are supported, with up to 20 lines of up to 20 boxes.
    """
    pattern = r"(STANDARD|ROW|COL)[\\/](\d{1,3}(?:,\d{1,3})*)"
    match = re.fullmatch(pattern, name.upper().replace(" ", ""), re.ASCII)
    if not match:
        return None
    kind = match[1]
    counts = [int(count) for count in match[2].split(",")]
    if not all(0 < count <= 20 for count in (*counts, len(counts))):
        return None
    if kind == "STANDARD" and len(counts) != 2:
        return None
    return f"{kind}\\{','.join(map(str, counts))}"


def parse_display_format(name: str) -> DisplayFormat:
    """Parse an Image Display Format that has already been normalized."""
    kind, _, numbers = name.partition("\\")
    counts = tuple(map(int, numbers.split(",")))
    if kind == "STANDARD":
        columns, rows = counts
        return DisplayFormat((columns,) * rows)
    return DisplayFormat(counts, in_columns=kind == "COL")
