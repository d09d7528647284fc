"""Read a data set element by element (PS3.5 7), seeking past what is not wanted."""

import io
import re
import struct
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import groupby
from typing import IO, NamedTuple, Protocol

from pydicom.valuerep import STANDARD_VR

from dimsehub.dicom.elements import (
    ITEM,
    ITEM_END,
    LONG_VRS,
    PIXEL_DATA,
    SEQUENCE_END,
    UNDEFINED_LENGTH,
    Element,
    Elements,
    Fragments,
    Layout,
    MalformedDataSet,
    Span,
    format_tag,
    vr_of,
)
from dimsehub.dicom.inflater import Inflater
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.uids import DEFLATED, IMPLICIT

_MOST_IN_A_MESSAGE = 400_000  # elements and items: a commitment request for 130,000 instances
_WINDOW = 16 * 1024
_LONGEST_INLINE_VALUE = 64 * 1024
_NO_LIMIT = 1 << 62
_VRS = {vr.value.encode(): vr.value for vr in STANDARD_VR}
_SHORT_VRS = {int.from_bytes(k, "little"): vr for k, vr in _VRS.items() if vr not in LONG_VRS}
_BLANK = (b"  ", b"\0\0")
_EXPLICIT_HEADER = struct.Struct("<LHH").unpack_from
_INSIDE_UN = Layout.of(IMPLICIT)  # PS3.5 6.2.2
_HEADERS = {
    order: tuple(struct.Struct(order + fields).unpack_from for fields in ("HH2sH", "L"))
    for order in "<>"
}


def read_data_set(
    file: IO[bytes],
    transfer_syntax: str,
    *,
    wanted: frozenset[int] | None = None,
    last_tag: int = _NO_LIMIT,
    wants_item: Callable[[int, int], bool] | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> Elements:
    """Read from the file's position to its end, or until past `last_tag`.

    Only the top-level tags in `wanted` are kept, but all that is passed must be well formed.
    `wants_item` gets a top-level sequence's tag and an item's index; the others are left empty.
    Long values come as `Span`s: offsets in the file, or in the inflated bytes if it is deflated.
    """
    if transfer_syntax == DEFLATED:
        reader = _Reader(Inflater(file, limits), 0, limits)
    else:
        seeker = _Seeker(file)
        reader = _Reader(seeker, seeker.position, limits)
    reader.wants_item = wants_item
    return reader.data_set(Layout.of(transfer_syntax), wanted, last_tag)


def states_pixel_length(
    file: IO[bytes], transfer_syntax: str, limits: Limits = DEFAULT_LIMITS
) -> bool:
    """Whether it has Pixel Data of a stated length. Nothing after that length is read."""
    seeker = _Seeker(file)
    reader = _Reader(seeker, seeker.position, limits)
    reader.data_set(Layout.of(transfer_syntax), frozenset(), PIXEL_DATA - 1)
    tag, length = reader.stopped_at
    return tag == PIXEL_DATA and length != UNDEFINED_LENGTH


def parse_data_set(
    data: bytes, transfer_syntax: str, *, limits: Limits = DEFAULT_LIMITS
) -> Elements:
    """Read a message's data set, with every value in memory."""
    reader = _Reader(_Seeker(io.BytesIO(data)), 0, limits, _NO_LIMIT, _MOST_IN_A_MESSAGE)
    return reader.data_set(Layout.of(transfer_syntax), None, _NO_LIMIT)


def parse_with_item_offsets(
    data: bytes, start: int, transfer_syntax: str, tag: int, *, limits: Limits = DEFAULT_LIMITS
) -> tuple[Elements, list[int]]:
    """With where each item of this top-level sequence starts, by which a DICOMDIR links them."""
    reader = _Reader(_Seeker(io.BytesIO(data)), start, limits, longest_inline=_NO_LIMIT)
    return reader.data_set(Layout.of(transfer_syntax), None, _NO_LIMIT), reader.item_offsets[tag]


class _Wanted(NamedTuple):
    tags: dict[int, int]  # each under the number that its four little-endian bytes make
    others: Callable[[bytes, int], re.Match[bytes] | None]  # a run of short ones that are not


@lru_cache
def _as_stored(tags: frozenset[int]) -> _Wanted:
    """An expression passes over elements several times as fast as a loop does."""
    stored = {tag >> 16 | (tag & 0xFFFF) << 16: tag for tag in tags}
    unwanted = b"(?!%b)" % _one_of((n.to_bytes(4, "little") for n in stored), 2) if tags else b""
    vr = _one_of((letters.to_bytes(2, "little") for letters in _SHORT_VRS), 1)
    values = b"|".join(rb"\x%02x\x00.{%d}" % (size, size) for size in range(0, 66, 2))
    others = re.compile(b"(?:%b....(?:%b)(?:%b))*" % (unwanted, vr, values), re.DOTALL)
    return _Wanted(stored, others.match)


def _one_of(choices: Iterable[bytes], shared: int) -> bytes:
    """Grouped by their first bytes, so that few need be tried."""
    return b"|".join(
        re.escape(start) + b"(?:%b)" % b"|".join(re.escape(each[shared:]) for each in group)
        for start, group in groupby(sorted(choices), lambda each: each[:shared])
    )


def _in_place_of_blank(tag: int, letters: bytes, length: int) -> str:
    """The VR of an element that has none written. Empty if these bytes are an implicit length."""
    vr = vr_of(tag)[-2:] if "OW" in vr_of(tag) else vr_of(tag)[:2]
    if tag >> 16 in (0, 0xFFFE):
        return ""
    if letters == b"\0\0":
        return vr if length and vr not in LONG_VRS else ""
    return vr if length or vr != "UN" else "LO"  # an empty private element


class _TooMany(MalformedDataSet):
    pass


class _Source(Protocol):
    def read_at(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes. Each call starts at or after the end of the one before."""


class _Seeker:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.position = file.tell()

    def read_at(self, offset: int, size: int) -> bytes:
        if offset != self.position:
            self._file.seek(offset)
        data = self._file.read(size)
        self.position = offset + len(data)
        return data


class _Reader:
    def __init__(
        self,
        source: _Source,
        start: int,
        limits: Limits,
        longest_inline: int = _LONGEST_INLINE_VALUE,
        most: int = 0,
    ) -> None:
        self._most = self._left = most or limits.elements
        self._max_depth = limits.sequence_depth
        self._source = source
        self._longest_inline = longest_inline
        self._position = start
        self._buffer = b""
        self._buffer_start = self._buffer_end = start
        self._tag = 0  # a top-level one that was read lately, for messages
        self.stopped_at = 0, 0  # the tag and the length of the first element after `last_tag`
        self.wants_item: Callable[[int, int], bool] | None = None
        self.item_offsets: dict[int, list[int]] = defaultdict(list)  # by top-level tag

    def data_set(self, layout: Layout, wanted: frozenset[int] | None, last_tag: int) -> Elements:
        elements: Elements = {}
        as_stored = _as_stored(wanted) if wanted is not None and layout == (True, "<") else None
        while True:
            if as_stored is not None:
                self._take_plain_run(as_stored, elements)
            if self._position + 8 > self._buffer_end and self._at_end():
                break
            tag, vr, length = self._header(layout)
            if tag > last_tag:
                self.stopped_at = tag, length
                break
            if not vr and (layout.explicit or tag >> 16 == 0xFFFE):
                if tag == length == 0:  # NULs behind the last element
                    continue
                if length or tag >> 16 == 0xFFFE or tag < self._tag:  # else empty, with a blank VR
                    raise MalformedDataSet(f"No valid element at {format_tag(tag)}")
            self._tag = tag
            if wanted is None or tag in wanted:
                elements[tag] = self._element(tag, vr, length, layout, 0)
            elif length != UNDEFINED_LENGTH:
                self._position += length
            else:
                self._skip_items(_INSIDE_UN if vr == "UN" else layout, 0)
        return elements

    def _take_plain_run(self, wanted: _Wanted, elements: Elements) -> None:
        """Pass the short elements that lie whole in the buffer, up to one that needs a closer look.

        Most headers are explicit little endian and go through this loop, so it does the least.
        """
        buffer, index = self._buffer, self._position - self._buffer_start
        end, unpack, short_vrs = len(buffer) - 8, _EXPLICIT_HEADER, _SHORT_VRS
        tags, others = wanted
        while index <= end:
            stored_tag, letters, length = unpack(buffer, index)
            if length > end - index or letters not in short_vrs:
                break
            index += 8 + length
            if stored_tag in tags:
                value = buffer[index - length : index]
                elements[tags[stored_tag]] = Element(short_vrs[letters], value)
            elif passed := others(buffer, index):
                index = passed.end()
        self._position = self._buffer_start + index

    def _at_end(self) -> bool:
        if self._position > self._buffer_end:
            # Seeking past the end succeeds, so look at the last byte that was skipped.
            self._position -= 1
            self._take(1)
        self._fill(8)
        rest = self._buffer[self._position - self._buffer_start :]
        return len(rest) < 8 and not any(rest)

    def _fill(self, size: int) -> None:
        kept = self._buffer[self._position - self._buffer_start :]
        more = self._source.read_at(self._position + len(kept), max(size - len(kept), _WINDOW))
        self._buffer = kept + more
        self._buffer_start = self._position
        self._buffer_end = self._position + len(self._buffer)

    def _advance(self, size: int) -> int:
        """Move on by `size` bytes, and return where they lie in the buffer."""
        if self._position + size > self._buffer_end:
            self._fill(size)
            if self._position + size > self._buffer_end:
                raise MalformedDataSet(f"Data set is cut off in or after {format_tag(self._tag)}")
        index = self._position - self._buffer_start
        self._position += size
        return index

    def _take(self, size: int) -> bytes:
        index = self._advance(size)
        return self._buffer[index : index + size]

    def _header(self, layout: Layout) -> tuple[int, str, int]:
        """The next tag, VR and length. The VR is empty where none is written."""
        unpack_header, unpack_length = _HEADERS[layout.order]
        index = self._advance(8)
        group, number, letters, length = unpack_header(self._buffer, index)
        # Some vendors' private sequences hold implicit VR whatever the transfer syntax says.
        vr = _VRS.get(letters, "") if layout.explicit and group != 0xFFFE else ""
        if not vr and letters in _BLANK and layout.explicit:
            vr = _in_place_of_blank(group << 16 | number, letters, length)
            if vr and length:  # otherwise this may be the reserved field before a long length
                return group << 16 | number, vr, length
        if not vr:
            (length,) = unpack_length(self._buffer, index + 4)
        elif vr in LONG_VRS:
            index = self._advance(4)
            (length,) = unpack_length(self._buffer, index)
        return group << 16 | number, vr, length

    def _item_length(self, layout: Layout, depth: int) -> int | None:
        """The length of the sequence's next item, or None at its delimiter."""
        if depth >= self._max_depth:
            raise MalformedDataSet(f"Sequences are nested deeper than {self._max_depth}")
        tag, _, length = self._header(layout)
        if tag not in (ITEM, SEQUENCE_END):
            raise MalformedDataSet(f"Malformed sequence in {format_tag(self._tag)}")
        return length if tag == ITEM else None

    def _skip_items(self, layout: Layout, depth: int) -> None:
        while (length := self._item_length(layout, depth)) is not None:
            self._skip_item(length, layout, depth)

    def _skip_item(self, length: int, layout: Layout, depth: int) -> None:
        if length != UNDEFINED_LENGTH:
            self._position += length
            return
        while True:
            tag, vr, length = self._header(layout)
            if tag == ITEM_END:
                return
            layout = layout if vr else layout._replace(explicit=False)
            if length != UNDEFINED_LENGTH:
                self._position += length
            else:
                self._skip_items(_INSIDE_UN if vr == "UN" else layout, depth + 1)

    def _count(self) -> None:
        """Each that is kept takes many times the memory of its eight bytes."""
        self._left -= 1
        if self._left < 0:
            raise _TooMany(f"It has more than {self._most:,} elements")

    def _element(self, tag: int, vr: str, length: int, layout: Layout, depth: int) -> Element:
        self._count()
        if length == UNDEFINED_LENGTH:
            if tag == PIXEL_DATA:
                return Element("OB", self._fragments(layout, depth))
            return Element("SQ", self._items(_INSIDE_UN if vr == "UN" else layout, None, depth))
        vr = vr or vr_of(tag)
        if vr == "UN" and vr_of(tag) == "SQ":
            vr, layout = "SQ", _INSIDE_UN
        if vr != "SQ":
            return Element(vr, self._value(length))
        end = self._position + length
        try:
            return Element(vr, self._items(layout, end, depth))
        except MalformedDataSet as error:
            if isinstance(error, _TooMany):
                raise
        # Its length still says where the next element starts, so only this one is unreadable.
        if self._position > end and end < self._buffer_start:
            raise MalformedDataSet(f"Malformed sequence in {format_tag(self._tag)}")
        self._position = end
        return Element("UN", Span(end - length, length))

    def _value(self, length: int) -> bytes | Span:
        if length <= self._longest_inline:
            return self._take(length)
        self._position += length
        return Span(self._position - length, length)

    def _fragments(self, layout: Layout, depth: int) -> Fragments:
        items: list[bytes | Span] = []
        while (length := self._item_length(layout, depth)) is not None:
            self._count()
            items.append(Span(self._position, length))
            self._position += length
        return Fragments(items)

    def _items(self, layout: Layout, end: int | None, depth: int) -> list[Elements]:
        items: list[Elements] = []
        while end is None or self._position < end:
            length = self._item_length(layout, depth)
            if length is None:
                break
            if not depth:
                self.item_offsets[self._tag].append(self._position - 8)
                if self.wants_item and not self.wants_item(self._tag, len(items)):
                    self._count()
                    self._skip_item(length, layout, depth)
                    items.append({})
                    continue
            item_end = None if length == UNDEFINED_LENGTH else self._position + length
            items.append(self._item(layout, item_end, end or _NO_LIMIT, depth + 1))
        self._expect_position(end)
        return items

    def _item(self, layout: Layout, end: int | None, limit: int, depth: int) -> Elements:
        self._count()
        elements: Elements = {}
        while end is None or self._position < end:
            tag, vr, length = self._header(layout)
            if tag == ITEM_END:
                break
            if length != UNDEFINED_LENGTH and self._position + length > min(limit, end or limit):
                raise MalformedDataSet(f"Malformed sequence in {format_tag(self._tag)}")
            layout = layout if vr else layout._replace(explicit=False)
            elements[tag] = self._element(tag, vr, length, layout, depth)
        self._expect_position(end)
        return elements

    def _expect_position(self, end: int | None) -> None:
        if end is not None and self._position != end:
            raise MalformedDataSet(f"Malformed sequence in {format_tag(self._tag)}")
