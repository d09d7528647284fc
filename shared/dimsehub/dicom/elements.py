"""Data elements with their values left as bytes, and how a transfer syntax lays them out.

pydicom's reader accepts a data set that is cut off, and its writer re-encodes text. The hub must
notice the first and never do the second, and it needs a few values of each instance quickly.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.valuerep import EXPLICIT_VR_LENGTH_32

from dimsehub.dicom.uids import BIG_ENDIAN, IMPLICIT
from dimsehub.errors import DimsehubError

ITEM = 0xFFFEE000
ITEM_END = 0xFFFEE00D
SEQUENCE_END = 0xFFFEE0DD
PIXEL_DATA = 0x7FE00010
UNDEFINED_LENGTH = 0xFFFFFFFF

LONG_VRS = frozenset(vr.value for vr in EXPLICIT_VR_LENGTH_32)


class MalformedDataSet(DimsehubError):
    """The bytes are no data set in the transfer syntax that they claim."""


@dataclass(frozen=True, slots=True)
class Span:
    """A long value, left where it lies in its file."""

    offset: int
    length: int


@dataclass(frozen=True, slots=True)
class Fragments:
    """Encapsulated pixel data: the offset table, then the fragments (PS3.5 A.4)."""

    items: list[bytes | Span]


class Element(NamedTuple):
    vr: str
    value: "bytes | Span | Fragments | list[Elements]"


Elements: TypeAlias = dict[int, Element]


class Layout(NamedTuple):
    explicit: bool
    order: str  # as `struct` spells it

    @classmethod
    def of(cls, transfer_syntax: str) -> "Layout":
        return _LAYOUTS.get(transfer_syntax, _USUAL_LAYOUT)


_USUAL_LAYOUT = Layout(True, "<")
_LAYOUTS = {IMPLICIT: Layout(False, "<"), BIG_ENDIAN: Layout(True, ">")}


@lru_cache(maxsize=8192)
def tag_of(keyword: str) -> int:
    tag = tag_for_keyword(keyword)
    if tag is None:
        raise KeyError(keyword)
    return tag


def format_tag(tag: int) -> str:
    return f"({tag >> 16:04X},{tag & 0xFFFF:04X})"


@lru_cache(maxsize=8192)
def vr_of(tag: int) -> str:
    """The dictionary's VR, which may be a choice such as "US or SS"; UN if there is none."""
    if tag & 0xFFFF == 0:
        return "UL"
    if tag & 0x10000:
        return "LO" if 0x10 <= tag & 0xFFFF <= 0xFF else "UN"  # private creator, PS3.5 7.8.1
    try:
        return dictionary_VR(tag)
    except KeyError:
        return "UN"
