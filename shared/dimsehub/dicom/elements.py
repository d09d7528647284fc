"""Data elements with their values left as bytes, and the encodings of the transfer syntaxes.

pydicom's `Dataset` is not used here. Its reader accepts a truncated data set, and its writer
re-encodes text. The hub must notice the first and never do the second, and it must read a few
values of each instance quickly.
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

# In explicit VR, these have a 32-bit length field.
LONG_VRS = frozenset(vr.value for vr in EXPLICIT_VR_LENGTH_32)


class MalformedDataSet(DimsehubError):
    """The bytes are not a valid data set in their transfer syntax.

    The message has no full stop, so that it can be an Error Comment or a part of a longer one.
    """


@dataclass(frozen=True, slots=True)
class FileSpan:
    """The position of a long value that was left in its file instead of being read."""

    offset: int
    length: int


@dataclass(frozen=True, slots=True)
class Fragments:
    """Encapsulated pixel data: the offset table, then the fragments (PS3.5 A.4)."""

    items: list[bytes | FileSpan]


class Element(NamedTuple):
    """The VR and the undecoded value of a data element. A sequence's value is its list of items."""

    vr: str
    value: "bytes | FileSpan | Fragments | list[Elements]"


Elements: TypeAlias = dict[int, Element]  # a data set or a sequence item, by tag


class Encoding(NamedTuple):
    """How a transfer syntax encodes elements: explicit or implicit VR, and the byte order."""

    explicit: bool
    order: str  # "<" or ">", as in `struct`

    @classmethod
    def of(cls, transfer_syntax: str) -> "Encoding":
        return _ENCODINGS.get(transfer_syntax, _EXPLICIT_LITTLE_ENDIAN)


_EXPLICIT_LITTLE_ENDIAN = Encoding(True, "<")
_ENCODINGS = {IMPLICIT: Encoding(False, "<"), BIG_ENDIAN: Encoding(True, ">")}


@lru_cache(maxsize=8192)
def tag_of(keyword: str) -> int:
    """Return the tag of a DICOM keyword, or raise KeyError."""
    tag = tag_for_keyword(keyword)
    if tag is None:
        raise KeyError(keyword)
    return tag


def format_tag(tag: int) -> str:
    return f"({tag >> 16:04X},{tag & 0xFFFF:04X})"


@lru_cache(maxsize=8192)
def vr_of(tag: int) -> str:
    """Return the dictionary's VR, which may be a choice such as "US or SS", or else UN."""
    if tag & 0xFFFF == 0:  # a group length
        return "UL"
    if tag & 0x10000:  # an odd group, so a private element
        return "LO" if 0x10 <= tag & 0xFFFF <= 0xFF else "UN"  # private creator, PS3.5 7.8.1
    try:
        return dictionary_VR(tag)
    except KeyError:
        return "UN"


def guess_blank_vr(tag: int, vr_bytes: bytes, length: int) -> str:
    """Return the VR for an explicit VR element whose VR field holds spaces or NULs.

    The result is empty if those bytes are really part of an implicit VR length.
    """
    if tag >> 16 in (0, 0xFFFE):
        return ""
    vr = vr_of(tag)[-2:] if "OW" in vr_of(tag) else vr_of(tag)[:2]
    if vr_bytes == b"\0\0":
        return vr if length and vr not in LONG_VRS else ""
    is_empty_private = vr == "UN" and not length
    return "LO" if is_empty_private else vr
