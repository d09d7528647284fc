"""Attributes as people name them: by keyword, by tag, or by private creator."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from pydicom.datadict import tag_for_keyword

from dimsehub.dicom.elements import Elements


class PrivateTag(NamedTuple):
    """A private attribute, in whichever block its creator has reserved (PS3.5 7.8.1)."""

    creator: bytes  # with single spaces, since statements and devices differ in those
    group: int
    element: int

    @classmethod
    def of(cls, tag: int, elements: Elements) -> "PrivateTag":
        block = elements.get(creator_tag(tag))
        creator = block.value if block and isinstance(block.value, bytes) else b""
        return cls(b" ".join(creator.strip(b"\0").split()), tag >> 16, tag & 0xFF)


def creator_tag(tag: int) -> int:
    return tag & 0xFFFF0000 | tag >> 8 & 0xFF


def is_creator(tag: int) -> bool:
    return bool(tag & 0x10000) and tag & 0xFFFF <= 0xFF


def parse_attribute(name: str) -> int | PrivateTag:
    """Read a keyword, a tag such as `00180050`, or a private `0019:CREATOR:0C`."""
    if found := re.fullmatch(r"([0-9A-Fa-f]{3}[13579BDFbdf]):([ -~]+):([0-9A-Fa-f]{2})", name):
        return PrivateTag(" ".join(found[2].split()).encode(), int(found[1], 16), int(found[3], 16))
    digits = re.fullmatch(r"\(?([0-9A-Fa-f]{4}),?([0-9A-Fa-f]{4})\)?", name)
    tag = int(digits[1] + digits[2], 16) if digits else name and tag_for_keyword(name)
    if not isinstance(tag, int) or tag & 0x10000:
        raise ValueError(
            f"{name!r} names no attribute. Give a keyword, a public tag such as 00180050, "
            "or a private attribute as GROUP:CREATOR:ELEMENT, such as 0019:SIEMENS MR HEADER:0C"
        )
    return tag


def parse_attributes(names: Iterable[str]) -> frozenset[int | PrivateTag]:
    return frozenset(map(parse_attribute, names))
