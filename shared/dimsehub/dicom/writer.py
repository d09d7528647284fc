"""Write data elements in a transfer syntax. The byte order may change, but a value never does."""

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
    Encoding,
    FileSpan,
    Fragments,
    MalformedDataSet,
    tag_of,
)

_PIECE_SIZE = 1 << 20
_PIXEL_REPRESENTATION = tag_of("PixelRepresentation")
_SPACE_PADDED = frozenset(vr.value for vr in STR_VR) - {"UI"}
_SHORT_TEXT = (_SPACE_PADDED | {"UI"}) - LONG_VRS
# The `array` type code for each VR whose bytes depend on the byte order.
_WORD_TYPES = {
    **dict.fromkeys(("US", "SS", "OW", "AT"), "H"),
    **dict.fromkeys(("UL", "SL", "FL", "OF", "OL"), "I"),
    **dict.fromkeys(("FD", "OD", "OV", "SV", "UV"), "Q"),
}


def encode_data_set(elements: Elements, transfer_syntax: str) -> bytes:
    """Encode elements whose values are in memory and little endian."""
    return b"".join(Writer(Encoding.of(transfer_syntax)).data_set(elements))


def encode_element(tag: int, element: Element, transfer_syntax: str) -> bytes:
    """Encode one little-endian element. Short text, the most common case, has a fast path."""
    vr, value = element
    is_explicit, order = Encoding.of(transfer_syntax)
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
    """Convert a value to the other byte order."""
    if vr not in _WORD_TYPES:
        return value
    words = array(_WORD_TYPES[vr])
    complete = len(value) - len(value) % words.itemsize
    words.frombytes(value[:complete])
    words.byteswap()
    return words.tobytes() + value[complete:]


def read_value(value: bytes | FileSpan, source: IO[bytes] | None) -> Iterator[bytes]:
    """Yield a value in pieces, from memory or from `source`. No piece ends inside a word."""
    if isinstance(value, bytes):
        yield value
        return
    if source is None:
        raise ValueError("A FileSpan cannot be read without its file.")
    for start in range(0, value.length, _PIECE_SIZE):
        size = min(_PIECE_SIZE, value.length - start)
        source.seek(value.offset + start)
        piece = source.read(size)
        if len(piece) != size:
            raise MalformedDataSet("The data set is truncated")
        yield piece


def length_of(value: bytes | FileSpan) -> int:
    return len(value) if isinstance(value, bytes) else value.length


class Writer:
    """Encodes elements as a stream of byte strings.

    `source` is the file that holds their long values, and `source_order` is their byte order.
    """

    def __init__(
        self, encoding: Encoding, *, source: IO[bytes] | None = None, source_order: str = "<"
    ) -> None:
        self._encoding = encoding
        self._source = source
        self._swap = source_order != encoding.order

    def data_set(self, elements: Elements, signed_pixels: bool = False) -> Iterator[bytes]:
        """Yield the encoded elements in tag order. `signed_pixels` decides between US and SS."""
        representation = elements.get(_PIXEL_REPRESENTATION)
        if representation and isinstance(representation.value, bytes):
            signed_pixels = any(representation.value)
        for tag in sorted(elements):
            # Group lengths are retired, and would be wrong in another layout (PS3.5 7.2).
            if tag & 0xFFFF:
                yield from self._encode_element(tag, elements[tag], signed_pixels)

    def fragments(self, tag: int, items: Iterable[bytes | FileSpan]) -> Iterator[bytes]:
        """Yield an element of encapsulated pixel data. The first item is the offset table."""
        yield self.header(tag, "OB", UNDEFINED_LENGTH)
        for item in items:
            yield from self._encode_value(ITEM, "", item)
        yield self.header(SEQUENCE_END, "", 0)

    def header(self, tag: int, vr: str, length: int) -> bytes:
        order, group, number = self._encoding.order, tag >> 16, tag & 0xFFFF
        if not (vr and self._encoding.explicit):
            return struct.pack(order + "HHL", group, number, length)
        fields = "HH2s2xL" if vr in LONG_VRS else "HH2sH"
        return struct.pack(order + fields, group, number, vr.encode(), length)

    def _encode_element(self, tag: int, element: Element, signed_pixels: bool) -> Iterator[bytes]:
        vr, value = element
        if isinstance(value, Fragments):
            yield from self.fragments(tag, value.items)
        elif not isinstance(value, list):
            # The dictionary may give a choice, such as "US or SS" (PS3.5 A.1).
            if "OW" in vr:
                vr = "OW"
            elif len(vr) > 2:
                vr = "SS" if signed_pixels else "US"
            yield from self._encode_value(tag, vr, value)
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

    def _encode_value(self, tag: int, vr: str, value: bytes | FileSpan) -> Iterator[bytes]:
        length = length_of(value)
        padding = (b" " if vr in _SPACE_PADDED else b"\0") * (length % 2)
        swap = self._swap
        if length > 0xFFFE and vr and vr not in LONG_VRS and self._encoding.explicit:
            # The value is too long for a 16-bit length. UN is always little endian (PS3.5 6.2.2).
            vr, swap = "UN", False
        yield self.header(tag, vr, length + len(padding))
        for piece in read_value(value, self._source):
            yield swap_bytes(piece, vr) if swap else piece
        if padding:
            yield padding
