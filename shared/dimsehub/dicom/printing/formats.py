"""Film sizes, and the formats that divide a film into boxes (PS3.3 C.13.3)."""

import re
from typing import NamedTuple

MM_PER_INCH = 25.4

_NAMED_SIZES = {
    "A3": (297.0, 420.0),
    "A4": (210.0, 297.0),
    "A5": (148.0, 210.0),
    "10INX14IN": (257.0, 364.0),  # as the standard says, although the name does not
}
_OTHER_NAMES = {"LETTER": "8_5INX11IN", "LEGAL": "8_5INX14IN"}
_SIZE = re.compile(r"(\d{1,3}(?:_\d{1,2})?)(IN|CM)X(\d{1,3}(?:_\d{1,2})?)\2", re.ASCII)
_SHORTEST, _LARGEST_AREA = 50, 14 * 51 * MM_PER_INCH**2 + 1  # a film for a whole spine


class Format(NamedTuple):
    """The number of boxes in each line. The lines are rows, or else columns."""

    lines: tuple[int, ...]
    in_columns: bool = False

    @property
    def boxes(self) -> int:
        return sum(self.lines)


def film_size_id(name: str) -> str | None:
    """As the standard spells it; None if it names no size."""
    name = name.upper().replace(" ", "").replace(".", "_")
    name = _OTHER_NAMES.get(name, name)
    if name not in _NAMED_SIZES and not _SIZE.fullmatch(name):
        return None
    width, height = film_size(name)
    return name if width >= _SHORTEST and width * height <= _LARGEST_AREA else None


def film_size(size_id: str) -> tuple[float, float]:
    """In millimetres, upright."""
    if size_id in _NAMED_SIZES or not (found := _SIZE.fullmatch(size_id)):
        return _NAMED_SIZES[size_id]
    unit = MM_PER_INCH if found[2] == "IN" else 10
    width, height = sorted(float(side.replace("_", ".")) * unit for side in (found[1], found[3]))
    return width, height


def display_format(name: str) -> str | None:
    """As the standard spells it; None unless it is a STANDARD, ROW or COL that we can lay out."""
    found = re.fullmatch(
        r"(STANDARD|ROW|COL)[\\/](\d{1,3}(,\d{1,3})*)", name.upper().replace(" ", ""), re.ASCII
    )
    counts = [int(count) for count in found[2].split(",")] if found else [0]
    if not found or not all(0 < count <= 20 for count in (*counts, len(counts))):
        return None
    return (
        f"{found[1]}\\{','.join(map(str, counts))}"
        if found[1] != "STANDARD" or len(counts) == 2
        else None
    )


def format_of(name: str) -> Format:
    kind, _, numbers = name.partition("\\")
    counts = tuple(map(int, numbers.split(",")))
    return Format(counts[:1] * counts[1]) if kind == "STANDARD" else Format(counts, kind == "COL")
