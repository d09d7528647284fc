"""Name any attribute of a data set, including a private or a nested one, and read its values."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, NamedTuple, Self

from pydicom.datadict import private_dictionary_VR
from pydicom.valuerep import STR_VR

from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    SINGLE_VALUED_VRS,
    character_set_of,
    keyword_of,
    value_as_text,
)
from dimsehub.dicom.charsets import CharacterSet, character_set
from dimsehub.dicom.elements import Element, Elements, Encoding, MalformedDataSet, tag_of, vr_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import parse_data_set, read_data_set
from dimsehub.dicom.tags import PrivateTag, is_creator, parse_attribute
from dimsehub.dicom.uids import IMPLICIT

# A private creator may contain dots, so a private attribute is matched as a whole.
_PATH_PART = re.compile(r"[0-9A-Fa-f]{4}:.+?:[0-9A-Fa-f]{2}(?=\.|$)|[^.]+")
_BLOCKS = range(0x10, 0x100)
_ITEM_START = b"\xfe\xff\x00\xe0"
_CONTENT_SEQUENCE = tag_of("ContentSequence")
_BINARY_DATA = re.compile(rb"[\x00-\x08\x0e-\x1a]")
_TEXT_VRS = frozenset(vr.value for vr in STR_VR)


class AttributeName(NamedTuple):
    """One attribute: its name as a person wrote it, and its tag."""

    text: str
    tag: int | PrivateTag

    @property
    def keyword(self) -> str:
        """The keyword, which is empty for a private or an unknown attribute."""
        return keyword_of(self.tag) if isinstance(self.tag, int) else ""

    @property
    def vr(self) -> str:
        """The VR in the dictionary, which is UN for a private or an unknown attribute."""
        return vr_of(self.tag)[:2] if isinstance(self.tag, int) else "UN"

    def possible_tags(self) -> list[int]:
        """Return the tags that must be read to find the attribute."""
        if isinstance(self.tag, int):
            return [self.tag]
        group = self.tag.group << 16
        element = self.tag.element
        return [tag for block in _BLOCKS for tag in (group | block, group | block << 8 | element)]


def parse_path(path: str) -> list[AttributeName]:
    """Parse names that are joined by dots, such as `ProcedureCodeSequence.CodeValue`.

    Each is a keyword, a tag or `GROUP:CREATOR:ELEMENT`. Raises `ValueError`.
    """
    names = [
        AttributeName(part, parse_attribute(part)) for part in _PATH_PART.findall(path) or [""]
    ]
    for name in names[:-1]:
        if name.vr not in ("SQ", "UN"):
            raise ValueError(f"{name.text} is not a sequence, so it contains no attributes")
    return names


@dataclass(frozen=True, slots=True)
class Item:
    """A data set or a sequence item, with what is needed to decode its values."""

    elements: Elements
    order: str
    charset: CharacterSet
    limits: Limits

    @classmethod
    def of(
        cls, elements: Elements, transfer_syntax: str = IMPLICIT, *, limits: Limits = DEFAULT_LIMITS
    ) -> Self:
        charset = character_set_of(elements, character_set(""))
        return cls(elements, Encoding.of(transfer_syntax).order, charset, limits)

    @classmethod
    def read(
        cls, file: IO[bytes], transfer_syntax: str, tags: frozenset[int], limits: Limits
    ) -> Self:
        """Read these top-level tags from the data set at the file's position."""
        tags |= {tag_of(CHARACTER_SET)}
        elements = read_data_set(
            file, transfer_syntax, wanted=tags, last_tag=max(tags), limits=limits
        )
        return cls.of(elements, transfer_syntax, limits=limits)

    def text(self, name: AttributeName) -> str:
        """Return the attribute as text, which is empty if it is absent or is bulk data."""
        element = self._element(name)
        if not (element and isinstance(element.value, bytes)):
            return ""
        vr = _vr_to_decode(name, element)
        if vr == "UN" and not _BINARY_DATA.search(element.value.rstrip(b"\0")):
            vr = "LO"
        order = "<" if element.vr == "UN" else self.order
        return value_as_text(element.value, vr, order, self.charset)

    def values(self, name: AttributeName) -> list[str]:
        """Return those of the attribute's values that are not empty."""
        text = self.text(name)
        return list(filter(None, [text] if name.vr in SINGLE_VALUED_VRS else text.split("\\")))

    def items(self, name: AttributeName) -> list["Item"]:
        """Return the items of a sequence, or an empty list if it is absent."""
        element = self._element(name)
        value = element.value if element else None
        order = self.order
        if isinstance(value, bytes):
            value, order = _items_in_bytes(value, self.limits), "<"
        items = value if isinstance(value, list) else []
        return [
            Item(each, order, character_set_of(each, self.charset), self.limits) for each in items
        ]

    def texts_at(self, path: list[AttributeName]) -> Iterator[str]:
        """Yield the attribute at the end of the path, from each item that the path leads to."""
        if len(path) == 1:
            yield self.text(path[0])
        else:
            for item in self.items(path[0]):
                yield from item.texts_at(path[1:])

    def _element(self, name: AttributeName) -> Element | None:
        if isinstance(name.tag, int):
            return self.elements.get(name.tag)
        for tag, element in self.elements.items():
            is_candidate = tag >> 16 == name.tag.group and not is_creator(tag)
            if is_candidate and PrivateTag.of(tag, self.elements) == name.tag:
                return element
        return None


def _vr_to_decode(name: AttributeName, element: Element) -> str:
    """Return the VR of a value. Senders write a wrong VR, or UN, so the dictionaries help."""
    if isinstance(name.tag, PrivateTag) and element.vr == "UN":
        tag = name.tag.group << 16 | 0x1000 | name.tag.element
        with suppress(KeyError):
            return private_dictionary_VR(tag, name.tag.creator.decode())[:2]
    is_number_as_text = element.vr in _TEXT_VRS and name.vr not in _TEXT_VRS
    return element.vr if name.vr == "UN" or is_number_as_text else name.vr


def _items_in_bytes(value: bytes, limits: Limits) -> list[Elements]:
    """Parse a private sequence, which is only bytes in Implicit VR (PS3.5 6.2.2)."""
    if not value.startswith(_ITEM_START):
        return []
    header = struct.pack("<HHL", _CONTENT_SEQUENCE >> 16, _CONTENT_SEQUENCE & 0xFFFF, len(value))
    try:
        items = parse_data_set(header + value, IMPLICIT, limits=limits)[_CONTENT_SEQUENCE].value
    except MalformedDataSet:
        return []
    return items if isinstance(items, list) else []
