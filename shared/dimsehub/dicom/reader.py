"""Read a data set element by element (PS3.5 7), and seek past the values that are not needed."""

import io
import struct
from collections import defaultdict
from collections.abc import Callable
from typing import IO

from dimsehub.dicom.byte_sources import ByteSource, FileSource
from dimsehub.dicom.elements import (
    ITEM,
    ITEM_END,
    LONG_VRS,
    PIXEL_DATA,
    SEQUENCE_END,
    UNDEFINED_LENGTH,
    Element,
    Elements,
    Encoding,
    FileSpan,
    Fragments,
    MalformedDataSet,
    format_tag,
    guess_blank_vr,
    vr_of,
)
from dimsehub.dicom.inflater import Inflater
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.plain_elements import add_wanted_elements, plain_elements
from dimsehub.dicom.tag_filter import VRS, TagFilter, build_tag_filter, match_item
from dimsehub.dicom.uids import DEFLATED, IMPLICIT

_MAX_MESSAGE_ELEMENTS = 400_000  # elements and items; enough to commit 130,000 instances
_READ_SIZE = 16 * 1024
_MAX_INLINE_LENGTH = 64 * 1024  # a longer value stays in its file
_NO_LIMIT = 1 << 62
_BLANK_VRS = (b"  ", b"\0\0")
_INSIDE_UN = Encoding.of(IMPLICIT)  # the encoding inside a sequence with VR UN (PS3.5 6.2.2)
# For each byte order, functions that unpack an element header and a 32-bit length.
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
    keep_item: Callable[[int, int], bool] | None = None,
    max_inline_length: int = _MAX_INLINE_LENGTH,
    limits: Limits = DEFAULT_LIMITS,
) -> Elements:
    """Read from the file's position to its end, or up to and including `last_tag`.

    Only the top-level tags in `wanted` are kept, but all that is read must be well formed.
    `keep_item` is called with a top-level sequence's tag and an item's index; if it returns False,
    that item is left empty.

    Values longer than `max_inline_length` are returned as `FileSpan`s. For a deflated data set,
    their offsets refer to the inflated bytes.
    """
    if transfer_syntax == DEFLATED:
        reader = _Reader(Inflater(file, limits), 0, limits, max_inline_length)
    else:
        source = FileSource(file)
        reader = _Reader(source, source.position, limits, max_inline_length)
    reader.keep_item = keep_item
    return reader.data_set(Encoding.of(transfer_syntax), wanted, last_tag)


def has_defined_pixel_length(
    file: IO[bytes], transfer_syntax: str, limits: Limits = DEFAULT_LIMITS
) -> bool:
    """Return whether Pixel Data is present and has a defined length. Its value is not read."""
    source = FileSource(file)
    reader = _Reader(source, source.position, limits)
    reader.data_set(Encoding.of(transfer_syntax), frozenset(), PIXEL_DATA - 1)
    tag, length = reader.stopped_at
    return tag == PIXEL_DATA and length != UNDEFINED_LENGTH


def parse_data_set(
    data: bytes, transfer_syntax: str, *, limits: Limits = DEFAULT_LIMITS
) -> Elements:
    """Parse the data set of a DIMSE message, with every value in memory."""
    reader = _Reader(FileSource(io.BytesIO(data)), 0, limits, _NO_LIMIT, _MAX_MESSAGE_ELEMENTS)
    return reader.data_set(Encoding.of(transfer_syntax), None, _NO_LIMIT)


def parse_with_item_offsets(
    data: bytes, start: int, transfer_syntax: str, tag: int, *, limits: Limits = DEFAULT_LIMITS
) -> tuple[Elements, list[int]]:
    """Parse a data set, and also return the offset of each item of the top-level sequence `tag`.

    A DICOMDIR links its records by these offsets.
    """
    reader = _Reader(FileSource(io.BytesIO(data)), start, limits, max_inline_length=_NO_LIMIT)
    return reader.data_set(Encoding.of(transfer_syntax), None, _NO_LIMIT), reader.item_offsets[tag]


def read_with_item_offsets(
    file: IO[bytes],
    transfer_syntax: str,
    tag: int,
    *,
    wanted: frozenset[int] | None,
    last_tag: int,
    keep_item: Callable[[int, int], bool],
    limits: Limits = DEFAULT_LIMITS,
) -> tuple[Elements, list[int]]:
    """Read as `read_data_set` does, and also return the item offsets of the sequence `tag`.

    The file must not be deflated. It is left at the first element after `last_tag`.
    """
    reader = _Reader(FileSource(file), file.tell(), limits)
    reader.keep_item = keep_item
    elements = reader.data_set(Encoding.of(transfer_syntax), wanted, last_tag)
    file.seek(reader.end)
    return elements, reader.item_offsets[tag]


def read_item(file: IO[bytes], transfer_syntax: str, limits: Limits = DEFAULT_LIMITS) -> Elements:
    """Read the sequence item that starts at the file's position."""
    return _Reader(FileSource(file), file.tell(), limits).item(Encoding.of(transfer_syntax))


class _TooManyElements(MalformedDataSet):
    """The data set exceeds the limit on elements. Unlike other errors, no sequence absorbs this."""


class _Reader:
    """Parses one data set from a source, through a small buffer."""

    def __init__(
        self,
        source: ByteSource,
        start: int,
        limits: Limits,
        max_inline_length: int = _MAX_INLINE_LENGTH,
        max_elements: int = 0,
    ) -> None:
        self._max_elements = max_elements or limits.elements
        self._elements_left = self._max_elements
        self._max_depth = limits.sequence_depth
        self._source = source
        self._max_inline_length = max_inline_length
        self._position = start
        self._buffer = b""
        self._buffer_start = self._buffer_end = start
        self._current_tag = 0  # the latest top-level tag, for error messages
        self.stopped_at = 0, 0  # the tag and the length of the first element after `last_tag`
        self.end = start  # the offset after the last top-level element that was read
        self.keep_item: Callable[[int, int], bool] | None = None
        self.item_offsets: dict[int, list[int]] = defaultdict(list)  # by top-level tag

    def data_set(
        self, encoding: Encoding, wanted: frozenset[int] | None, last_tag: int
    ) -> Elements:
        """Read the top-level elements. The arguments are those of `read_data_set`."""
        elements: Elements = {}
        tag_filter = (
            build_tag_filter(wanted) if wanted is not None and encoding == (True, "<") else None
        )
        while True:
            if tag_filter is not None:
                self._read_short_elements(tag_filter, elements)
            elif wanted is None and encoding.order == "<":
                self._read_plain_elements(encoding.explicit, last_tag, elements)
            self.end = self._position
            if self._position + 8 > self._buffer_end and self._at_end():
                break
            tag, vr, length = self._read_header(encoding)
            if tag > last_tag:
                self.stopped_at = tag, length
                break
            if not vr and (encoding.explicit or tag >> 16 == 0xFFFE):
                if tag == length == 0:  # NUL padding after the last element
                    continue
                # An empty element with a blank VR is tolerated if its tag is in order.
                if length or tag >> 16 == 0xFFFE or tag < self._current_tag:
                    raise MalformedDataSet(
                        f"The data set has no valid element at {format_tag(tag)}"
                    )
            self._current_tag = tag
            if wanted is None or tag in wanted:
                elements[tag] = self._read_element(tag, vr, length, encoding, 0)
            elif length != UNDEFINED_LENGTH:
                self._position += length
            else:
                self._skip_items(_INSIDE_UN if vr == "UN" else encoding, 0)
        return elements

    def item(self, encoding: Encoding) -> Elements:
        """Read one item of a top-level sequence."""
        length = self._read_item_length(encoding, 0) or 0
        end = None if length == UNDEFINED_LENGTH else self._position + length
        return self._read_item(encoding, end, _NO_LIMIT, 1)

    def _read_short_elements(self, wanted: TagFilter, elements: Elements) -> None:
        """Read the elements that the fast path for a filter can read from the buffer."""
        index = self._position - self._buffer_start
        self._position += add_wanted_elements(self._buffer, index, wanted, elements) - index

    def _read_plain_elements(self, is_explicit: bool, last_tag: int, elements: Elements) -> None:
        """Read the elements that the fast path without a filter can read from the buffer."""
        start = self._position - self._buffer_start
        found, end = plain_elements(
            self._buffer, start, is_explicit, last_tag, self._max_inline_length
        )
        if found:
            self._count_element(len(found))
            elements.update(found)
            self._current_tag = found[-1][0]
            self._position += end - start

    def _at_end(self) -> bool:
        """Return whether only NUL padding is left. Raises if a skipped value was truncated."""
        if self._position > self._buffer_end:
            # Seeking past the end succeeds, so look at the last byte that was skipped.
            self._position -= 1
            self._read_bytes(1)
        self._fill(8)
        rest = self._buffer[self._position - self._buffer_start :]
        return len(rest) < 8 and not any(rest)

    def _fill(self, size: int) -> None:
        kept = self._buffer[self._position - self._buffer_start :]
        more = self._source.read_at(self._position + len(kept), max(size - len(kept), _READ_SIZE))
        self._buffer = kept + more
        self._buffer_start = self._position
        self._buffer_end = self._position + len(self._buffer)

    def _advance(self, size: int) -> int:
        """Move forward by `size` bytes, and return their index in the buffer."""
        if self._position + size > self._buffer_end:
            self._fill(size)
            if self._position + size > self._buffer_end:
                raise MalformedDataSet(
                    f"The data set is truncated in or after {format_tag(self._current_tag)}"
                )
        index = self._position - self._buffer_start
        self._position += size
        return index

    def _read_bytes(self, size: int) -> bytes:
        index = self._advance(size)
        return self._buffer[index : index + size]

    def _read_header(self, encoding: Encoding) -> tuple[int, str, int]:
        """Read the next tag, VR and length. The VR is empty if none is encoded."""
        unpack_header, unpack_length = _HEADERS[encoding.order]
        index = self._advance(8)
        group, number, vr_bytes, length = unpack_header(self._buffer, index)
        # Some vendors' private sequences hold implicit VR whatever the transfer syntax says.
        vr = VRS.get(vr_bytes, "") if encoding.explicit and group != 0xFFFE else ""
        if not vr and vr_bytes in _BLANK_VRS and encoding.explicit:
            vr = guess_blank_vr(group << 16 | number, vr_bytes, length)
            # A length of 0 may instead be the reserved field before a long length.
            if vr and length:
                return group << 16 | number, vr, length
        if not vr:
            (length,) = unpack_length(self._buffer, index + 4)
        elif vr in LONG_VRS:
            index = self._advance(4)
            (length,) = unpack_length(self._buffer, index)
        return group << 16 | number, vr, length

    def _read_item_length(self, encoding: Encoding, depth: int) -> int | None:
        """Read an item header and return its length, or None at the end of the sequence."""
        if depth >= self._max_depth:
            raise MalformedDataSet(f"Sequences are nested deeper than {self._max_depth} levels")
        tag, _, length = self._read_header(encoding)
        if tag not in (ITEM, SEQUENCE_END):
            raise MalformedDataSet(f"The sequence {format_tag(self._current_tag)} is malformed")
        return length if tag == ITEM else None

    def _skip_items(self, encoding: Encoding, depth: int) -> None:
        while (length := self._read_item_length(encoding, depth)) is not None:
            self._skip_item(length, encoding, depth)

    def _skip_item(self, length: int, encoding: Encoding, depth: int) -> None:
        if length != UNDEFINED_LENGTH:
            self._position += length
            return
        index = self._position - self._buffer_start
        if item := match_item(self._buffer, index, encoding, self._max_depth - depth - 1):
            self._position += item.end() - index
            return
        while True:
            tag, vr, length = self._read_header(encoding)
            if tag == ITEM_END:
                return
            encoding = encoding if vr else encoding._replace(explicit=False)
            if length != UNDEFINED_LENGTH:
                self._position += length
            else:
                self._skip_items(_INSIDE_UN if vr == "UN" else encoding, depth + 1)

    def _count_element(self, count: int = 1) -> None:
        """Count a kept element against the limit, since it takes far more memory than its bytes."""
        self._elements_left -= count
        if self._elements_left < 0:
            raise _TooManyElements(f"The data set has more than {self._max_elements:,} elements")

    def _read_element(
        self, tag: int, vr: str, length: int, encoding: Encoding, depth: int
    ) -> Element:
        self._count_element()
        if length == UNDEFINED_LENGTH:
            if tag == PIXEL_DATA:
                return Element("OB", self._read_fragments(encoding, depth))
            return Element(
                "SQ", self._read_items(_INSIDE_UN if vr == "UN" else encoding, None, depth)
            )
        vr = vr or vr_of(tag)
        if vr == "UN" and vr_of(tag) == "SQ":
            vr, encoding = "SQ", _INSIDE_UN
        if vr != "SQ":
            return Element(vr, self._read_value(length))
        end = self._position + length
        try:
            return Element(vr, self._read_items(encoding, end, depth))
        except _TooManyElements:
            raise
        except MalformedDataSet:
            pass
        # The sequence is malformed, but its length says where the next element starts. Keep it as
        # UN, unless that position has already left the buffer.
        if self._position > end and end < self._buffer_start:
            raise MalformedDataSet(f"The sequence {format_tag(self._current_tag)} is malformed")
        self._position = end
        return Element("UN", FileSpan(end - length, length))

    def _read_value(self, length: int) -> bytes | FileSpan:
        if length <= self._max_inline_length:
            return self._read_bytes(length)
        self._position += length
        return FileSpan(self._position - length, length)

    def _read_fragments(self, encoding: Encoding, depth: int) -> Fragments:
        items: list[bytes | FileSpan] = []
        while (length := self._read_item_length(encoding, depth)) is not None:
            self._count_element()
            items.append(FileSpan(self._position, length))
            self._position += length
        return Fragments(items)

    def _read_items(self, encoding: Encoding, end: int | None, depth: int) -> list[Elements]:
        """Read a sequence's items, up to the offset `end` or, if that is None, its delimiter."""
        items: list[Elements] = []
        while end is None or self._position < end:
            length = self._read_item_length(encoding, depth)
            if length is None:
                break
            if not depth:
                self.item_offsets[self._current_tag].append(self._position - 8)
                if self.keep_item and not self.keep_item(self._current_tag, len(items)):
                    self._count_element()
                    self._skip_item(length, encoding, depth)
                    items.append({})
                    continue
            item_end = None if length == UNDEFINED_LENGTH else self._position + length
            items.append(self._read_item(encoding, item_end, end or _NO_LIMIT, depth + 1))
        self._expect_position(end)
        return items

    def _read_item(self, encoding: Encoding, end: int | None, limit: int, depth: int) -> Elements:
        """Read one item, which ends at `end` or its delimiter and must not pass `limit`."""
        self._count_element()
        elements: Elements = {}
        while end is None or self._position < end:
            tag, vr, length = self._read_header(encoding)
            if tag == ITEM_END:
                break
            if length != UNDEFINED_LENGTH and self._position + length > min(limit, end or limit):
                raise MalformedDataSet(f"The sequence {format_tag(self._current_tag)} is malformed")
            encoding = encoding if vr else encoding._replace(explicit=False)
            elements[tag] = self._read_element(tag, vr, length, encoding, depth)
        self._expect_position(end)
        return elements

    def _expect_position(self, end: int | None) -> None:
        if end is not None and self._position != end:
            raise MalformedDataSet(f"The sequence {format_tag(self._current_tag)} is malformed")
