"""Values as people read them, on a film, a page or a label."""

import re


def person(name: str) -> str:
    """In the first of its scripts that is there."""
    parts = next(filter(None, name.split("=")), "").split("^")
    return ", ".join(filter(None, (parts[0], " ".join(parts[1:3]).strip())))


def day(date: str) -> str:
    return f"{date[:4]}-{date[4:6]}-{date[6:]}" if len(date) == 8 else date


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
