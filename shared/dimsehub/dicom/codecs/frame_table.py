"""Where the fragments of each frame lie in a file, in a form that is small enough to cache."""

import struct
from array import array
from collections.abc import Callable, Iterable, Sequence
from typing import IO, Any, Self

import numpy as np

from dimsehub.dicom.codecs.fragments import read_part, starts_frame
from dimsehub.dicom.elements import ITEM, PIXEL_DATA, SEQUENCE_END, UNDEFINED_LENGTH, FileSpan

_ELEMENT_HEADER = struct.Struct("<HH4xL")
_ITEM_HEADER = struct.Struct("<HHL")


class FrameFragments(Sequence[list[bytes | FileSpan]]):
    """The fragments of each frame, which are looked up only when they are needed."""

    def __init__(self, count: int, look_up: Callable[[int], list[FileSpan]]) -> None:
        self._count = count
        self._look_up = look_up

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._look_up(range(self._count)[index])


class ScannedFrames:
    """The result of reading the header of every fragment."""

    def __init__(self, frames: Iterable[list[FileSpan]]) -> None:
        self._offsets = array("Q")
        self._lengths = array("Q")
        self._first_fragments = array("Q", [0])
        for fragments in frames:
            self._offsets.extend(fragment.offset for fragment in fragments)
            self._lengths.extend(fragment.length for fragment in fragments)
            self._first_fragments.append(len(self._offsets))

    def __len__(self) -> int:
        return len(self._first_fragments) - 1

    def fragments(self, index: int) -> list[FileSpan]:
        numbers = range(self._first_fragments[index], self._first_fragments[index + 1])
        return [FileSpan(self._offsets[number], self._lengths[number]) for number in numbers]


class OffsetTable:
    """A Basic or Extended Offset Table (PS3.5 A.4, PS3.3 C.7.6.3.1.8).

    Senders' tables are often wrong, so each entry is compared with the file when it is used.
    """

    def __init__(self, starts: Sequence[int], has_markers: bool) -> None:
        self._starts = starts
        self._has_markers = has_markers

    @classmethod
    def read(cls, file: IO[bytes], extended: bytes | FileSpan, frames: int) -> Self | None:
        """Return the table of the Pixel Data at the file's position, if it lists every frame."""
        table_offset = file.tell() + _ELEMENT_HEADER.size + _ITEM_HEADER.size
        headers = file.read(_ELEMENT_HEADER.size + _ITEM_HEADER.size)
        if file.tell() != table_offset:
            return None
        group, number, length = _ELEMENT_HEADER.unpack_from(headers)
        if (group << 16 | number, length) != (PIXEL_DATA, UNDEFINED_LENGTH):
            return None
        *_, length = _ITEM_HEADER.unpack_from(headers, _ELEMENT_HEADER.size)
        table, size = (FileSpan(table_offset, length), 4) if length else (extended, 8)
        data = read_part(table, file, 0, size * frames + 1)
        if len(data) != size * frames:
            return None
        offsets = np.frombuffer(data, f"<u{size}").astype("i8")
        if offsets[0] or offsets[-1] >> 48 or (np.diff(offsets) <= 0).any():
            return None
        first = table_offset + length
        has_markers = starts_frame(FileSpan(first + _ITEM_HEADER.size, 8), file)
        found = cls(array("q", (offsets + first).tobytes()), has_markers)
        return found if found.fragments(file, frames - 1) else None

    def __len__(self) -> int:
        return len(self._starts)

    def fragments(self, file: IO[bytes], index: int) -> list[FileSpan] | None:
        """Return a frame's fragments, or None unless exactly one frame lies where the table says.

        Without start markers, as in RLE, only a frame of one fragment can be recognised.
        """
        position = self._starts[index]
        end = self._starts[index + 1] if index + 1 < len(self._starts) else None
        fragments: list[FileSpan] = []
        while position != end:
            file.seek(position)
            header = file.read(_ITEM_HEADER.size)
            if len(header) < _ITEM_HEADER.size:
                return None
            group, number, length = _ITEM_HEADER.unpack(header)
            if group << 16 | number == SEQUENCE_END and end is None:
                break
            fragment = FileSpan(position + _ITEM_HEADER.size, length)
            position = fragment.offset + length
            if group << 16 | number != ITEM or position > (end or position):
                return None
            starts = starts_frame(fragment, file) if self._has_markers else True
            if starts == bool(fragments):
                return None
            fragments.append(fragment)
        if end and self._has_markers and not starts_frame(FileSpan(end + 8, 8), file):
            return None
        return fragments or None
