"""The reader's fast paths for runs of little-endian elements that need no special handling.

Most of every header goes through these loops, so they do as little as possible.
"""

import struct

from dimsehub.dicom.elements import Element, Elements, vr_of
from dimsehub.dicom.tag_filter import SHORT_VRS, TagFilter

_HEADER = struct.Struct("<HHHH").unpack_from
_EXPLICIT_HEADER = struct.Struct("<LHH").unpack_from
_ITEM_GROUP = 0xFFFE


def add_wanted_elements(buffer: bytes, index: int, wanted: TagFilter, elements: Elements) -> int:
    """Add the wanted elements in explicit VR from `index` on, and return where that has stopped.

    It stops at the first element that is not short, or that does not lie wholly in the buffer.
    """
    end = len(buffer) - 8
    unpack = _EXPLICIT_HEADER
    short_vrs = SHORT_VRS
    tags, skip_unwanted = wanted
    while index <= end:
        stored_tag, vr_bytes, length = unpack(buffer, index)
        if length > end - index or vr_bytes not in short_vrs:
            break
        index += 8 + length
        if stored_tag in tags:
            value = buffer[index - length : index]
            elements[tags[stored_tag]] = Element(short_vrs[vr_bytes], value)
        elif skipped := skip_unwanted(buffer, index):
            index = skipped.end()
    return index


def plain_elements(
    buffer: bytes, index: int, is_explicit: bool, last_tag: int, max_length: int
) -> tuple[list[tuple[int, Element]], int]:
    """Return the tags and the elements from `index` on, and the index after the last of them.

    It stops at a sequence, a long value, the end of the buffer and anything unusual.
    """
    found = []
    end = len(buffer) - 8
    new = tuple.__new__  # a named tuple's own constructor would take a third of the time
    while index <= end:
        group, number, third, fourth = _HEADER(buffer, index)
        tag = group << 16 | number
        if is_explicit:
            vr, length = SHORT_VRS.get(third), fourth
        else:
            vr, length = vr_of(tag), fourth << 16 | third
        if not vr or vr == "SQ" or not 0 < tag <= last_tag or group == _ITEM_GROUP:
            break
        if length > end - index or length > max_length:
            break
        index += 8 + length
        found.append((tag, new(Element, (vr, buffer[index - length : index]))))
    return found, index
