"""Values as people read them, on a film, a page or a label."""

import re


def listed(*parts: str) -> str:
    return " · ".join(filter(None, parts))


def count(number: int, noun: str) -> str:
    plural = noun if noun.endswith("s") else re.sub(r"(?<![aeou])y$", "ie", noun) + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def size(number: int) -> str:
    """In the decimal units in which discs are sold."""
    if number < 1e5:
        return f"{number / 1e3:.0f} kB"
    return f"{number / 1e9:,.2f} GB" if number >= 1e9 else f"{number / 1e6:.1f} MB"
