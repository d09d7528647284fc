"""Read the values that display needs from a data set, tolerating senders' mistakes."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import IO, Self

from dimsehub.dicom.attributes import character_set_of, value_as_text
from dimsehub.dicom.charsets import CharacterSet, character_set
from dimsehub.dicom.codecs.fragments import read_part
from dimsehub.dicom.elements import Elements, Encoding, FileSpan, tag_of, vr_of
from dimsehub.dicom.writer import swap_bytes


@dataclass(frozen=True)
class Header:
    """A data set or a sequence item. Attributes are named by keyword or tag, and may be absent."""

    elements: Elements
    file: IO[bytes]  # holds the long values
    order: str
    charset: CharacterSet
    frame_groups: Callable[[int], Elements] | None = None  # reads a frame's functional groups

    @classmethod
    def of(cls, elements: Elements, file: IO[bytes], syntax: str) -> Self:
        charset = character_set_of(elements, character_set(""))
        return cls(elements, file, Encoding.of(syntax).order, charset)

    def __contains__(self, name: str | int) -> bool:
        """Return whether the attribute is present and not empty."""
        element = self.elements.get(_tag(name))
        return bool(element and element.value)

    def text(self, name: str | int) -> str:
        written_vr, value = self.elements.get(_tag(name), ("", b""))
        if not isinstance(value, bytes | FileSpan):
            return ""
        vr = vr_of(_tag(name))[:2] if written_vr == "UN" else written_vr[:2]
        order = "<" if written_vr == "UN" else self.order
        return value_as_text(read_part(value, self.file), vr, order, self.charset)

    def numbers(self, name: str | int) -> list[float]:
        """Return an attribute's values, or an empty list if any of them is not a finite number."""
        with suppress(ValueError):
            numbers = [float(value) for value in self.text(name).split("\\")]
            if all(map(math.isfinite, numbers)):
                return numbers
        return []

    def number(self, name: str | int, default: float = 0) -> float:
        return next(iter(self.numbers(name)), default)

    def integers(self, name: str | int) -> list[int]:
        return [int(value) for value in self.numbers(name)]

    def data(self, name: str | int) -> bytes:
        """Return a binary value in little-endian order."""
        vr, value = self.elements.get(_tag(name), ("", b""))
        data = read_part(value, self.file) if isinstance(value, bytes | FileSpan) else b""
        return swap_bytes(data, vr) if self.order == ">" else data

    def items(self, name: str | int) -> list[Self]:
        return [self._item(elements) for elements in self._sequence(name)]

    def first(self, name: str | int) -> Self | None:
        return next(map(self._item, self._sequence(name)), None)

    def functional_group(self, index: int, macro: str) -> Self:
        """Return a frame's functional group item, or this header if it has none.

        An enhanced image has such attributes in a per-frame or shared group. Any other image has
        them at the top level.
        """
        per_frame = [self.frame_groups(index)] if self.frame_groups else []
        groups = map(self._item, [*per_frame, *self._sequence("SharedFunctionalGroupsSequence")])
        return next((item for group in groups if (item := group.first(macro))), self)

    def _sequence(self, name: str | int) -> list[Elements]:
        _, value = self.elements.get(_tag(name), ("", b""))
        return value if isinstance(value, list) else []

    def _item(self, elements: Elements) -> Self:
        return replace(self, elements=elements, charset=character_set_of(elements, self.charset))


def _tag(name: str | int) -> int:
    return name if isinstance(name, int) else tag_of(name)
