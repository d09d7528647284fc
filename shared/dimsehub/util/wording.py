"""Formatting of counts, sizes and lists for people to read."""

import re


def listed(*parts: str) -> str:
    """Join the parts that are not empty, with a dot between them."""
    return " · ".join(filter(None, parts))


def count(number: int, noun: str) -> str:
    """Return the number with the singular or plural of the noun, such as "3 studies"."""
    plural = noun if noun.endswith("s") else re.sub(r"(?<![aeou])y$", "ie", noun) + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def size(number: int) -> str:
    """Format a number of bytes in decimal units, in which discs and disks are sold."""
    if number < 1e5:
        return f"{number / 1e3:.0f} kB"
    return f"{number / 1e9:,.2f} GB" if number >= 1e9 else f"{number / 1e6:.1f} MB"
