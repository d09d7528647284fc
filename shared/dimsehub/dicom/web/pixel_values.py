"""Read frames and binary values in the form that DICOMweb returns them (PS3.18 8.7.3.3).

Everything here blocks. Uncompressed values are little endian, and compressed frames have no item
headers.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import IO, NamedTuple

from dimsehub.dicom.codecs import compression
from dimsehub.dicom.codecs.decoder import PIXEL_TAGS, Decoder
from dimsehub.dicom.codecs.fragments import read_part
from dimsehub.dicom.codecs.frame_index import FrameIndex
from dimsehub.dicom.codecs.native import encode_native_frames
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame
from dimsehub.dicom.elements import FileSpan
from dimsehub.dicom.uids import BIG_ENDIAN, EXPLICIT, UNCOMPRESSED
from dimsehub.dicom.writer import length_of, swap_bytes

_PIECE_SIZE = 1 << 20
_LONGEST_WORD = 8


class BinaryValue(NamedTuple):
    """A value of `length` bytes. `read` yields the bytes from one offset up to another."""

    length: int
    read: Callable[[int, int], Iterator[bytes]]

    def pieces(self) -> Iterator[bytes]:
        return self.read(0, self.length)


def stored_value(
    parts: Sequence[bytes | FileSpan], file: IO[bytes], swapped_as: str = "OB"
) -> BinaryValue:
    """Return the parts as one value. For big-endian data, `swapped_as` is the VR."""

    def read(start: int, end: int) -> Iterator[bytes]:
        for part in parts:
            length = length_of(part)
            first, last = max(start, 0), min(end, length)
            # Whole words are read, because a range may start or end inside one.
            for offset in range(first - first % _LONGEST_WORD, last, _PIECE_SIZE):
                size = min(_PIECE_SIZE, last - offset + -last % _LONGEST_WORD)
                piece = swap_bytes(read_part(part, file, offset, size), swapped_as)
                yield piece[max(first - offset, 0) : last - offset]
            start, end = start - length, end - length

    return BinaryValue(sum(map(length_of, parts)), read)


def decoded_value(decoder: Decoder, *, planar: bool) -> BinaryValue:
    """Return all frames as native pixel data. Only those in a requested range are decoded."""
    image = decoder.image
    frame_bits = image.rows * image.columns * image.samples * image.bits_allocated
    frames_per_group = 8 if frame_bits % 8 else 1  # 1-bit frames may end inside a byte
    group_size = frames_per_group * frame_bits // 8

    def read(start: int, end: int) -> Iterator[bytes]:
        for group in range(start // group_size, -(-end // group_size)):
            indexes = range(image.frames)[group * frames_per_group :][:frames_per_group]
            frames = (_arranged(decoder.frame(index), planar) for index in indexes)
            data = b"".join(encode_native_frames(image, frames))
            yield data[max(start - group * group_size, 0) : end - group * group_size]

    return BinaryValue(image.native_length, read)


class FrameReader:
    """Reads the frames of one open file, as they are stored or in another transfer syntax.

    Its methods raise `CannotTranscode`.
    """

    def __init__(self, index: FrameIndex, file: IO[bytes]) -> None:
        self._index = index
        self._file = file
        self._fragments = index.fragments(file)
        self.image = index.image

    @property
    def is_encapsulated(self) -> bool:
        return self._fragments is not None

    @property
    def stored_syntax(self) -> str:
        """Return the syntax of the stored frames, which is Explicit VR Little Endian if native."""
        is_compressed = self.is_encapsulated and self._index.syntax not in UNCOMPRESSED
        return self._index.syntax if is_compressed else EXPLICIT

    def frame(self, index: int, syntax: str) -> BinaryValue:
        """Return the frame with this 0-based index."""
        if syntax != EXPLICIT and syntax == self.stored_syntax:
            return self._stored_frame(index)
        if syntax == EXPLICIT and (native := self._native_frame(index)):
            return native
        frame, image = self._decoder.frame(index), self._decoder.image
        if syntax == EXPLICIT:
            # The client has only the stored header, so the layout follows its Planar Configuration.
            data = b"".join(encode_native_frames(image, [_arranged(frame, self.image.planar)]))
        elif image.bits_allocated == 1 or image.is_float or image.low_bit:
            raise CannotTranscode("pixels of this kind are not compressed")
        else:
            data = compression.encode(frame, image, syntax, self._index.limits)
        return stored_value([data], self._file)

    def all_decoded(self) -> BinaryValue:
        return decoded_value(self._decoder, planar=self.image.planar)

    def all_fragments(self) -> BinaryValue:
        """Return all fragments as one value, which is the bit stream of a video."""
        return stored_value([each for frame in self._fragments or () for each in frame], self._file)

    @cached_property
    def _decoder(self) -> Decoder:
        return self._index.decoder(self._file)

    def _stored_frame(self, index: int) -> BinaryValue:
        fragments = self._fragments or ()
        if len(fragments) != self.image.frames:
            stated = self.image.frames
            raise CannotTranscode(f"the image has {len(fragments)} frames instead of {stated}")
        return stored_value(fragments[index], self._file)

    def _native_frame(self, index: int) -> BinaryValue | None:
        """Return a frame that needs no decoding, because it is a run of whole bytes in the file."""
        image, elements = self.image, self._index.elements
        vr, value = next(elements[tag] for tag in PIXEL_TAGS if tag in elements)
        if not isinstance(value, bytes | FileSpan):
            return None
        is_subsampled = (
            image.photometric.endswith("_422") and length_of(value) < image.native_length
        )
        samples = 2 if is_subsampled else image.samples
        size, extra_bits = divmod(image.rows * image.columns * samples * image.bits_allocated, 8)
        if extra_bits:
            return None
        if (index + 1) * size > length_of(value):
            raise CannotTranscode("the pixel data is shorter than the image")
        whole = stored_value([value], self._file, vr if self._index.syntax == BIG_ENDIAN else "OB")
        return BinaryValue(size, partial(_read_from, whole, index * size))


def _read_from(value: BinaryValue, origin: int, start: int, end: int) -> Iterator[bytes]:
    return value.read(origin + start, origin + end)


def _arranged(frame: Frame, planar: bool) -> Frame:
    return frame.transpose(2, 0, 1) if planar else frame
