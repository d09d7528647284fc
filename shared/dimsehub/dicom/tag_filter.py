"""The tables and the regular expressions with which the reader quickly skips unwanted elements."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from pydicom.valuerep import STANDARD_VR

from dimsehub.dicom.elements import LONG_VRS, Encoding

VRS = {vr.value.encode(): vr.value for vr in STANDARD_VR}
# The VRs with a 16-bit length, by their two letters read as a little-endian number.
SHORT_VRS = {int.from_bytes(k, "little"): vr for k, vr in VRS.items() if vr not in LONG_VRS}

_MAX_MATCHED_DEPTH = 3  # the levels of sequences inside an item that `match_item` follows


class TagFilter(NamedTuple):
    """The wanted tags, prepared for the fast path of Explicit VR Little Endian."""

    tags: dict[int, int]  # maps a tag's four bytes, read as a little-endian number, to the tag
    skip_unwanted: Callable[[bytes, int], re.Match[bytes] | None]  # matches short unwanted elements


@lru_cache
def build_tag_filter(tags: frozenset[int]) -> TagFilter:
    """Build the filter. A regular expression skips elements several times faster than a loop."""
    stored = {tag >> 16 | (tag & 0xFFFF) << 16: tag for tag in tags}
    unwanted = b"(?!%b)" % _one_of((n.to_bytes(4, "little") for n in stored), 2) if tags else b""
    vr = _one_of((vr_bytes.to_bytes(2, "little") for vr_bytes in SHORT_VRS), 1)
    values = b"|".join(rb"\x%02x\x00.{%d}" % (size, size) for size in range(0, 66, 2))
    skip_unwanted = re.compile(b"(?:%b....(?:%b)(?:%b))*" % (unwanted, vr, values), re.DOTALL)
    return TagFilter(stored, skip_unwanted.match)


def match_item(
    buffer: bytes, index: int, encoding: Encoding, max_depth: int
) -> re.Match[bytes] | None:
    """Match the elements and the delimiter of an item of undefined length.

    Only a little-endian item with short values matches, and only if it lies wholly in the buffer.
    That is true of nearly all per-frame functional groups, of which an image may have thousands.
    """
    if encoding.order != "<" or max_depth < _MAX_MATCHED_DEPTH:
        return None
    return _item_pattern(encoding.explicit).match(buffer, index)


@lru_cache
def _item_pattern(is_explicit: bool) -> re.Pattern[bytes]:
    padding = b"" if is_explicit else rb"\x00\x00"
    values = b"|".join(rb"\x%02x\x00%b.{%d}" % (size, padding, size) for size in range(0, 130, 2))
    short, sequence = b"(?:%b)" % values, rb"\xff{4}"
    if is_explicit:
        vr = _one_of((vr_bytes.to_bytes(2, "little") for vr_bytes in SHORT_VRS), 1)
        short, sequence = rb"(?:%b)%b|SQ\x00{6}" % (vr, short), rb"SQ\x00\x00\xff{4}"
    elements_and_delimiter = rb"(?:(?!\xfe\xff)....(?:%b))*+\xfe\xff\x0d\xe0\x00{4}"
    item = elements_and_delimiter % short
    for _ in range(_MAX_MATCHED_DEPTH):
        items = rb"(?:\xfe\xff\x00\xe0\xff{4}%b)*+\xfe\xff\xdd\xe0\x00{4}" % item
        item = elements_and_delimiter % (sequence + items + b"|" + short)
    return re.compile(item, re.DOTALL)


def _one_of(choices: Iterable[bytes], prefix_length: int) -> bytes:
    """Return a regular expression for the choices, grouped by a common prefix to make it fast."""
    return b"|".join(
        re.escape(start)
        + b"(?:%b)" % b"|".join(re.escape(choice[prefix_length:]) for choice in group)
        for start, group in groupby(sorted(choices), lambda choice: choice[:prefix_length])
    )
