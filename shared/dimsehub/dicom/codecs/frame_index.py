"""An image's header and the positions of its frames, so that any one frame can be read quickly."""

from array import array
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import IO

from dimsehub.dicom.codecs.decoder import PIXEL_TAGS, Decoder
from dimsehub.dicom.codecs.fragments import fragments_by_frame, repair_encapsulation
from dimsehub.dicom.codecs.frame_table import FrameFragments, OffsetTable, ScannedFrames
from dimsehub.dicom.codecs.pixels import CannotTranscode, PixelDescription
from dimsehub.dicom.elements import (
    PIXEL_DATA,
    Element,
    Elements,
    FileSpan,
    Fragments,
    MalformedDataSet,
    tag_of,
)
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import read_data_set, read_item, read_with_item_offsets

_PER_FRAME = tag_of("PerFrameFunctionalGroupsSequence")
_FRAME_DISPLAY = tag_of("FrameDisplaySequence")
_EXTENDED_OFFSET_TABLE = tag_of("ExtendedOffsetTable")
_IMAGE_GROUP = 0x00280000
_BYTES_PER_ELEMENT = 200  # the memory of an element, apart from its value
_BYTES_PER_FRAME = 32


class FrameIndex:
    """What is needed to read single frames of the data set at a file's position.

    The file must not be deflated. The index does not keep it, so it can be cached, and threads can
    use it at the same time with their own copies of the file. `elements` lacks the per-frame
    functional groups, and the items of the sequences that display does not use.
    """

    def __init__(self, file: IO[bytes], syntax: str, limits: Limits = DEFAULT_LIMITS) -> None:
        self.syntax = syntax
        self.limits = limits
        self.elements, item_offsets = read_with_item_offsets(
            file, syntax, _PER_FRAME, last_tag=PIXEL_DATA - 1, keep_item=_is_kept, limits=limits
        )
        is_well_formed = self.elements.pop(_PER_FRAME, Element("", b"")).vr == "SQ"
        self._item_offsets = array("Q", item_offsets if is_well_formed else ())
        self._pixels_offset = file.tell()
        self._scanned: ScannedFrames | None = None
        self._offset_table = self._read_offset_table(file)
        pixels = Element("OB", Fragments([])) if self._offset_table else self._scan(file)
        if pixels:
            self.elements[PIXEL_DATA] = pixels

    @property
    def has_pixels(self) -> bool:
        return any(tag in self.elements for tag in PIXEL_TAGS)

    @property
    def image(self) -> PixelDescription:
        """Describe the frames as the header does. Raises `CannotTranscode`."""
        return PixelDescription.of(self.elements, self.syntax)

    @property
    def memory(self) -> int:
        """Estimate the bytes that this index occupies."""
        frames = len(self._item_offsets) + len(self._offset_table or self._scanned or ())
        return _memory_of(self.elements) + _BYTES_PER_FRAME * frames

    def fragments(self, file: IO[bytes]) -> Sequence[list[bytes | FileSpan]] | None:
        """Return the fragments of each frame, or None if the pixel data is not encapsulated."""
        if self._scanned is not None:
            return FrameFragments(len(self._scanned), self._scanned.fragments)
        if self._offset_table:
            return FrameFragments(len(self._offset_table), partial(self._fragments_of, file))
        return None

    def frame_groups(self, file: IO[bytes], index: int) -> Elements:
        """Return a frame's item of the Per-frame Functional Groups Sequence, or an empty one."""
        if index < len(self._item_offsets):
            file.seek(self._item_offsets[index])
            with suppress(MalformedDataSet):  # the shared groups still apply
                return read_item(file, self.syntax, self.limits)
        return {}

    def decoder(self, file: IO[bytes], *, memory: int | None = None) -> Decoder:
        """Return a decoder for the frames. `memory` has the same meaning as in `Decoder`."""
        fragments = self.fragments(file)
        return Decoder(
            self.elements, file, self.syntax, memory=memory, fragments=fragments, limits=self.limits
        )

    def _read_offset_table(self, file: IO[bytes]) -> OffsetTable | None:
        extended = self.elements.get(_EXTENDED_OFFSET_TABLE, Element("", b"")).value
        with suppress(CannotTranscode, MalformedDataSet):  # a scan will report the problem
            if isinstance(extended, bytes | FileSpan):
                return OffsetTable.read(file, extended, self.image.frames)
        return None

    def _fragments_of(self, file: IO[bytes], index: int) -> list[FileSpan]:
        if self._scanned is None:
            with suppress(MalformedDataSet):
                if self._offset_table and (found := self._offset_table.fragments(file, index)):
                    return found
            self._scan(file)
        if not self._scanned or index >= len(self._scanned):
            raise CannotTranscode(f"the pixel data has no frame {index + 1}")
        return self._scanned.fragments(index)

    def _scan(self, file: IO[bytes]) -> Element | None:
        """Find every fragment, and return Pixel Data without them. Native data keeps its value."""
        file.seek(self._pixels_offset)
        wanted = frozenset({PIXEL_DATA})
        elements = self.elements | read_data_set(
            file, self.syntax, wanted=wanted, max_inline_length=0, limits=self.limits
        )
        if PIXEL_DATA not in elements:
            return None
        repair_encapsulation(elements, file, self.syntax, self.limits)
        pixels = elements[PIXEL_DATA].value
        if not isinstance(pixels, Fragments):
            return elements[PIXEL_DATA]
        frames = fragments_by_frame(self.image, pixels, file)
        self._scanned = ScannedFrames(
            [each for each in frame if isinstance(each, FileSpan)] for frame in frames
        )
        return Element("OB", Fragments([]))


def _is_kept(tag: int, _: int) -> bool:
    """Leave out long lists, such as a segmentation's references, which precede the image group."""
    return tag == _FRAME_DISPLAY or (tag >= _IMAGE_GROUP and tag != _PER_FRAME)


def _memory_of(elements: Elements) -> int:
    total = _BYTES_PER_ELEMENT * (len(elements) + 1)
    for _, value in elements.values():
        if isinstance(value, bytes):
            total += len(value)
        elif isinstance(value, list):
            total += sum(map(_memory_of, value))
    return total
