"""This script draws docs/images/performance.svg from the tables in performance.md."""

import math
import re
from collections.abc import Iterator
from html import escape
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs/design/performance.md"
_WIDTH = 760
_LINE_HEIGHT = 20
_X_OF_ONE = 370  # the x coordinate of the ratio 1
_DOUBLING = 75  # the distance from one ratio to twice that ratio
_TICKS = (0.5, 1, 2, 4, 8, 16)
_MET, _MISSED = "#1f6fb5", "#c8641e"


def target_tables(page: str) -> Iterator[tuple[str, list[tuple[str, float, float]]]]:
    """Yield the title of each section that has targets, with its (label, ratio, target) rows."""
    for section in page.split("\n## ")[1:]:
        if table := re.search(r"\| Speed ratio \| Target \|\n.*\n((?:\|.*\n)+)", section):
            rows = (line.strip("| ").split(" | ") for line in table[1].splitlines())
            yield section.partition("\n")[0], [(r[0], float(r[-2]), float(r[-1])) for r in rows]


def drawing(page: str) -> str:
    """Return the chart as SVG."""

    def x(ratio: float) -> int:
        return round(_X_OF_ONE + _DOUBLING * math.log2(ratio))

    parts, y = [], 36
    for title, rows in target_tables(page):
        y += _LINE_HEIGHT + 6
        parts.append(f'<text x="10" y="{y}" font-weight="bold">{escape(title)}</text>')
        for label, ratio, target in rows:
            y += _LINE_HEIGHT
            left, right = sorted((x(1), x(ratio)))
            parts += [
                f'<text x="20" y="{y}">{escape(label)}</text>',
                f'<path d="M{left} {y - 4}H{right}" stroke-width="12" '
                f'stroke="{_MET if ratio >= target else _MISSED}"/>',
                f'<path d="M{x(target)} {y - 13}v18" stroke="black" stroke-width="2"/>',
                f'<text x="{_WIDTH - 10}" y="{y}" text-anchor="end">{ratio:.1f}</text>',
            ]
    grid = (
        f'<path d="M{x(tick)} 50V{y + 8}" stroke="{"#777" if tick == 1 else "#ddd"}"/>'
        f'<text x="{x(tick)}" y="44" text-anchor="middle">{tick}</text>'
        for tick in _TICKS
    )
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{y + 16}" '
        'font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="20">Times as fast as the peer. A black mark is the target, and an orange '
        "bar falls short of it.</text>",
    ]
    return "\n".join([*lines, *grid, *parts, "</svg>\n"])


if __name__ == "__main__":
    (PAGE.parents[1] / "images/performance.svg").write_text(drawing(PAGE.read_text()))
