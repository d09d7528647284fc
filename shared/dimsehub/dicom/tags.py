"""Parse the names that people give to attributes: a keyword, a tag, or a private attribute."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from pydicom.datadict import tag_for_keyword

from dimsehub.dicom.elements import Elements


class PrivateTag(NamedTuple):
    """A private attribute, independent of the block that its creator has reserved (PS3.5 7.8.1)."""

    creator: bytes  # runs of spaces are collapsed, because devices differ in them
    group: int
    element: int

    @classmethod
    def of(cls, tag: int, elements: Elements) -> "PrivateTag":
        block = elements.get(creator_tag(tag))
        creator = block.value if block and isinstance(block.value, bytes) else b""
        return cls(b" ".join(creator.strip(b"\0").split()), tag >> 16, tag & 0xFF)


def creator_tag(tag: int) -> int:
    """Return the tag of the Private Creator element that reserves a private tag's block."""
    return tag & 0xFFFF0000 | tag >> 8 & 0xFF


def is_creator(tag: int) -> bool:
    """Return whether a tag is that of a Private Creator element."""
    return bool(tag & 0x10000) and tag & 0xFFFF <= 0xFF


def parse_attribute(name: str) -> int | PrivateTag:
    """Parse a keyword, a tag such as `00180050`, or a private attribute as `0019:CREATOR:0C`."""
    if private := re.fullmatch(r"([0-9A-Fa-f]{3}[13579BDFbdf]):([ -~]+):([0-9A-Fa-f]{2})", name):
        group, creator, element = private.groups()
        return PrivateTag(" ".join(creator.split()).encode(), int(group, 16), int(element, 16))
    tag: int | None
    if digits := re.fullmatch(r"\(?([0-9A-Fa-f]{4}),?([0-9A-Fa-f]{4})\)?", name):
        tag = int(digits[1] + digits[2], 16)
    else:
        tag = tag_for_keyword(name) if name else None
    if tag is None or tag & 0x10000:
        raise ValueError(
            f"{name!r} is not an attribute. Give a keyword, a public tag such as 00180050, "
            "or a private attribute as GROUP:CREATOR:ELEMENT, such as 0019:SIEMENS MR HEADER:0C"
        )
    return tag


def parse_attributes(names: Iterable[str]) -> frozenset[int | PrivateTag]:
    return frozenset(map(parse_attribute, names))
