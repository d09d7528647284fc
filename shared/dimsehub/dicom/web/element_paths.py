"""Paths that name an element of a data set, as they appear at the end of a BulkDataURI.

A path alternates between tags and item indexes, which count from 0. `7FE00010` is Pixel Data, and
`54000100/1/54001010` is Waveform Data in the second item of Waveform Sequence.
"""

import re
from typing import TypeAlias

from dimsehub.dicom.elements import Element, Elements

ElementPath: TypeAlias = tuple[int, ...]

_PATH = re.compile(r"(?:[0-9A-Fa-f]{8}/[0-9]{1,9}/)*[0-9A-Fa-f]{8}")


def format_path(path: ElementPath) -> str:
    steps = (str(step) if position % 2 else f"{step:08X}" for position, step in enumerate(path))
    return "/".join(steps)


def parse_path(text: str) -> ElementPath | None:
    """Return the path that `format_path` wrote as `text`, or None if the text is no path."""
    if not _PATH.fullmatch(text):
        return None
    steps = text.split("/")
    return tuple(int(step, 10 if position % 2 else 16) for position, step in enumerate(steps))


def element_at(elements: Elements, path: ElementPath) -> Element | None:
    """Return the element that the path names, or None if the data set has no such element."""
    for tag, index in zip(path[:-1:2], path[1::2], strict=True):
        items = elements[tag].value if tag in elements else None
        if not isinstance(items, list) or index >= len(items):
            return None
        elements = items[index]
    return elements.get(path[-1])
