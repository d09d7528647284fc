"""Write data elements in a transfer syntax, changing byte order but never a value."""

import struct
from array import array
from collections.abc import Iterable, Iterator
from typing import IO

from pydicom.valuerep import STR_VR

from dimsehub.dicom.elements import (
    ITEM,
    ITEM_END,
    LONG_VRS,
    SEQUENCE_END,
    UNDEFINED_LENGTH,
    Element,
    Elements,
    Fragments,
    Layout,
    MalformedDataSet,
    Span,
    tag_of,
)

_PIECE = 1 << 20
_PIXEL_REPRESENTATION = tag_of("PixelRepresentation")
_SPACE_PADDED = frozenset(vr.value for vr in STR_VR) - {"UI"}
_SHORT_TEXT = (_SPACE_PADDED | {"UI"}) - LONG_VRS
_WORDS = {
    **dict.fromkeys(("US", "SS", "OW", "AT"), "H"),
    **dict.fromkeys(("UL", "SL", "FL", "OF", "OL"), "I"),
    **dict.fromkeys(("FD", "OD", "OV", "SV", "UV"), "Q"),
}


def encode_data_set(elements: Elements, transfer_syntax: str) -> bytes:
    """Encode elements whose values are in memory and little endian."""
    return b"".join(Writer(Layout.of(transfer_syntax)).data_set(elements))


def encode_element(tag: int, element: Element, transfer_syntax: str) -> bytes:
    """The same for one element. Text, which most are, takes a short cut."""
    (vr, value), (is_explicit, order) = element, Layout.of(transfer_syntax)
    if vr not in _SHORT_TEXT or not isinstance(value, bytes) or len(value) > 0xFFFE:
        return encode_data_set({tag: element}, transfer_syntax)
    if len(value) % 2:
        value += b" " if vr in _SPACE_PADDED else b"\0"
    if is_explicit:
        return (
            struct.pack(order + "HH2sH", tag >> 16, tag & 0xFFFF, vr.encode(), len(value)) + value
        )
    return struct.pack("<HHL", tag >> 16, tag & 0xFFFF, len(value)) + value


def swap_bytes(value: bytes, vr: str) -> bytes:
    if vr not in _WORDS:
        return value
    words = array(_WORDS[vr])
    whole = len(value) - len(value) % words.itemsize
    words.frombytes(value[:whole])
    words.byteswap()
    return words.tobytes() + value[whole:]


def read_value(value: bytes | Span, source: IO[bytes] | None) -> Iterator[bytes]:
    """The value in pieces that hold whole words."""
    if isinstance(value, bytes):
        yield value
        return
    if source is None:
        raise ValueError("a Span needs the file that it lies in")
    for start in range(0, value.length, _PIECE):
        size = min(_PIECE, value.length - start)
        source.seek(value.offset + start)
        piece = source.read(size)
        if len(piece) != size:
            raise MalformedDataSet("Data set is cut off")
        yield piece


def length_of(value: bytes | Span) -> int:
    return len(value) if isinstance(value, bytes) else value.length


class Writer:
    def __init__(
        self, layout: Layout, *, source: IO[bytes] | None = None, source_order: str = "<"
    ) -> None:
        self._layout = layout
        self._source = source
        self._swap = source_order != layout.order

    def data_set(self, elements: Elements, signed_pixels: bool = False) -> Iterator[bytes]:
        representation = elements.get(_PIXEL_REPRESENTATION)
        if representation and isinstance(representation.value, bytes):
            signed_pixels = any(representation.value)
        for tag in sorted(elements):
            # Group lengths are retired, and would be wrong in another layout (PS3.5 7.2).
            if tag & 0xFFFF:
                yield from self._element(tag, elements[tag], signed_pixels)

    def fragments(self, tag: int, items: Iterable[bytes | Span]) -> Iterator[bytes]:
        yield self.header(tag, "OB", UNDEFINED_LENGTH)
        for item in items:
            yield from self._value(ITEM, "", item)
        yield self.header(SEQUENCE_END, "", 0)

    def header(self, tag: int, vr: str, length: int) -> bytes:
        order, group, number = self._layout.order, tag >> 16, tag & 0xFFFF
        if not (vr and self._layout.explicit):
            return struct.pack(order + "HHL", group, number, length)
        fields = "HH2s2xL" if vr in LONG_VRS else "HH2sH"
        return struct.pack(order + fields, group, number, vr.encode(), length)

    def _element(self, tag: int, element: Element, signed_pixels: bool) -> Iterator[bytes]:
        vr, value = element
        if isinstance(value, Fragments):
            yield from self.fragments(tag, value.items)
        elif not isinstance(value, list):
            if len(vr) > 2:  # the dictionary left a choice (PS3.5 A.1)
                vr = "OW" if "OW" in vr else "SS" if signed_pixels else "US"
            yield from self._value(tag, vr, value)
        elif not value:
            yield self.header(tag, "SQ", 0)
        else:
            # Undefined lengths keep a private sequence recognisable in implicit VR.
            yield self.header(tag, "SQ", UNDEFINED_LENGTH)
            for item in value:
                yield self.header(ITEM, "", UNDEFINED_LENGTH)
                yield from self.data_set(item, signed_pixels)
                yield self.header(ITEM_END, "", 0)
            yield self.header(SEQUENCE_END, "", 0)

    def _value(self, tag: int, vr: str, value: bytes | Span) -> Iterator[bytes]:
        length = length_of(value)
        padding = (b" " if vr in _SPACE_PADDED else b"\0") * (length % 2)
        swap = self._swap
        if length > 0xFFFE and vr and vr not in LONG_VRS and self._layout.explicit:
            # Too long for its length field. UN is little endian (PS3.5 6.2.2).
            vr, swap = "UN", False
        yield self.header(tag, vr, length + len(padding))
        for piece in read_value(value, self._source):
            yield swap_bytes(piece, vr) if swap else piece
        if padding:
            yield padding
