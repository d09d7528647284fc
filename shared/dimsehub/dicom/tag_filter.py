"""The tables and the regular expression with which the reader quickly skips unwanted elements."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from pydicom.valuerep import STANDARD_VR

from dimsehub.dicom.elements import LONG_VRS

VRS = {vr.value.encode(): vr.value for vr in STANDARD_VR}
# The VRs with a 16-bit length, by their two letters read as a little-endian number.
SHORT_VRS = {int.from_bytes(k, "little"): vr for k, vr in VRS.items() if vr not in LONG_VRS}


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


def _one_of(choices: Iterable[bytes], prefix_length: int) -> bytes:
    """Return a regular expression for the choices, grouped by a common prefix to make it fast."""
    return b"|".join(
        re.escape(start)
        + b"(?:%b)" % b"|".join(re.escape(choice[prefix_length:]) for choice in group)
        for start, group in groupby(sorted(choices), lambda choice: choice[:prefix_length])
    )
