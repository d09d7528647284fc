"""Frames of uncompressed pixel data (PS3.5 8.1), read a strip at a time and written."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from dimsehub.dicom.codecs.fragments import read_part
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, Image, ybr_to_rgb
from dimsehub.dicom.elements import Span
from dimsehub.dicom.writer import length_of, swap_bytes

_STRIP = 4 << 20  # samples


class NativePixels:
    """One value of uncompressed pixel data. `image` describes the frames that `frame` returns."""

    def __init__(
        self, stated: Image, vr: str, value: bytes | Span, file: IO[bytes], order: str
    ) -> None:
        self._stated, self._value, self._file = stated, value, file
        self._swapped_as = vr if order == ">" else "OB"
        colour = stated.photometric
        # A tool that decompresses may keep the label of the subsampled form.
        self._is_subsampled = colour.endswith("_422") and length_of(value) < stated.native_length
        self.is_partial = colour.startswith("YBR_PARTIAL")
        if colour.startswith("YBR"):
            colour = "YBR_FULL" if colour.startswith("YBR_FULL") else "RGB"
        self.image = replace(stated, planar=False, photometric=colour)

    def frame(self, index: int, step: int) -> Frame:
        """Every `step`th pixel of every `step`th row."""
        image = self._stated
        per_row = image.columns * (2 if self._is_subsampled else image.samples)
        if (index + 1) * image.rows * per_row * image.bits_allocated > 8 * length_of(self._value):
            raise CannotTranscode("the pixel data is shorter than the image")
        shape = -(-image.rows // step), -(-image.columns // step), image.samples
        frame = np.empty(shape, image.dtype)
        # Rows that lie far apart are read one by one, and others as strips.
        taken = 1 if step > 4 else max(_STRIP // (per_row * step), 1)
        for at in range(0, len(frame), taken):
            rows = min((taken - 1) * step + 1, image.rows - at * step)
            strip = self._strip(index, at * step, rows)[::step, ::step]
            if self.is_partial:
                strip = ybr_to_rgb(image.values(strip), image.bits_stored, is_partial=True)
            frame[at : at + taken] = strip
        return frame

    def _strip(self, index: int, row: int, rows: int) -> Frame:
        image = self._stated
        area, first, count = image.rows * image.columns, row * image.columns, rows * image.columns
        if self._is_subsampled:  # two pixels are Y, Y, Cb and Cr (PS3.3 C.7.6.3.1.2)
            if image.columns % 2:
                raise CannotTranscode("its subsampled colour has an odd number of columns")
            pairs = self._samples(2 * (index * area + first), 2 * count).reshape(-1, 4)
            samples = pairs[:, [0, 2, 3, 1, 2, 3]]
        elif image.planar:
            planes = (index * image.samples + plane for plane in range(image.samples))
            samples = np.stack([self._samples(each * area + first, count) for each in planes], -1)
        else:
            samples = self._samples((index * area + first) * image.samples, count * image.samples)
        return samples.reshape(rows, image.columns, image.samples)

    def _samples(self, first: int, count: int) -> Frame:
        bits = self._stated.bits_allocated
        # Read whole words, since a frame of small pixels may start or end inside one.
        start, skipped = divmod(first * bits, 64)
        data = read_part(self._value, self._file, 8 * start, -(-(skipped + count * bits) // 64) * 8)
        data = swap_bytes(data, self._swapped_as)
        if bits == 1:
            return np.unpackbits(np.frombuffer(data, "u1"), bitorder="little")[skipped:][:count]
        return np.frombuffer(data, self._stated.dtype, count, skipped // 8)


def native_pieces(image: Image, frames: Iterable[Frame]) -> Iterator[bytes]:
    """Little endian. 1-bit frames follow each other with no padding between them (PS3.5 8.1.1)."""
    if image.bits_allocated > 1:
        yield from (frame.tobytes() for frame in frames)
        return
    left: Frame = np.empty(0, "u1")
    for frame in frames:
        bits = np.concatenate([left, frame.ravel()])
        whole, left = np.split(bits, [len(bits) // 8 * 8])
        yield np.packbits(whole, bitorder="little").tobytes()
    yield np.packbits(left, bitorder="little").tobytes()
