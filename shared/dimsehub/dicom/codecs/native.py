"""Read and write the frames of native (uncompressed) pixel data (PS3.5 8.1)."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from dimsehub.dicom.codecs.fragments import read_part
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, PixelDescription, ybr_to_rgb
from dimsehub.dicom.elements import FileSpan
from dimsehub.dicom.writer import length_of, swap_bytes

_STRIP_SAMPLES = 4 << 20  # the most samples that are read at once


class NativePixels:
    """Reads frames from native pixel data. `image` describes the frames that it returns."""

    def __init__(
        self,
        stated: PixelDescription,
        vr: str,
        value: bytes | FileSpan,
        file: IO[bytes],
        order: str,
    ) -> None:
        self._stated = stated
        self._value = value
        self._file = file
        self._swapped_as = vr if order == ">" else "OB"
        colour = stated.photometric
        # Some tools decompress an image but keep the name of its subsampled colour space.
        self._is_subsampled = colour.endswith("_422") and length_of(value) < stated.native_length
        self.is_partial = colour.startswith("YBR_PARTIAL")
        if colour.startswith("YBR"):
            colour = "YBR_FULL" if colour.startswith("YBR_FULL") else "RGB"
        self.image = replace(stated, planar=False, photometric=colour)

    def frame(self, index: int, step: int) -> Frame:
        """Read one frame, and return every `step`th pixel of every `step`th row."""
        image = self._stated
        samples_per_row = image.columns * (2 if self._is_subsampled else image.samples)
        if (index + 1) * image.rows * samples_per_row * image.bits_allocated > 8 * length_of(
            self._value
        ):
            raise CannotTranscode("the pixel data is shorter than the image")
        shape = -(-image.rows // step), -(-image.columns // step), image.samples
        frame = np.empty(shape, image.dtype)
        # Read rows one by one if they lie far apart, and otherwise in strips.
        rows_per_strip = 1 if step > 4 else max(_STRIP_SAMPLES // (samples_per_row * step), 1)
        for top in range(0, len(frame), rows_per_strip):
            rows = min((rows_per_strip - 1) * step + 1, image.rows - top * step)
            strip = self._read_strip(index, top * step, rows)[::step, ::step]
            if self.is_partial:
                strip = ybr_to_rgb(image.values(strip), image.bits_stored, is_partial=True)
            frame[top : top + rows_per_strip] = strip
        return frame

    def _read_strip(self, index: int, row: int, rows: int) -> Frame:
        image = self._stated
        area = image.rows * image.columns
        first = row * image.columns
        count = rows * image.columns
        if self._is_subsampled:  # two pixels are Y, Y, Cb and Cr (PS3.3 C.7.6.3.1.2)
            if image.columns % 2:
                raise CannotTranscode("the subsampled colour image has an odd number of columns")
            pairs = self._read_samples(2 * (index * area + first), 2 * count).reshape(-1, 4)
            samples = pairs[:, [0, 2, 3, 1, 2, 3]]
        elif image.planar:
            planes = (index * image.samples + plane for plane in range(image.samples))
            samples = np.stack(
                [self._read_samples(plane_index * area + first, count) for plane_index in planes],
                -1,
            )
        else:
            samples = self._read_samples(
                (index * area + first) * image.samples, count * image.samples
            )
        return samples.reshape(rows, image.columns, image.samples)

    def _read_samples(self, first: int, count: int) -> Frame:
        bits = self._stated.bits_allocated
        # Read whole words, since a frame of small pixels may start or end inside one.
        start, skipped = divmod(first * bits, 64)
        data = read_part(self._value, self._file, 8 * start, -(-(skipped + count * bits) // 64) * 8)
        data = swap_bytes(data, self._swapped_as)
        if bits == 1:
            return np.unpackbits(np.frombuffer(data, "u1"), bitorder="little")[skipped:][:count]
        return np.frombuffer(data, self._stated.dtype, count, skipped // 8)


def encode_native_frames(image: PixelDescription, frames: Iterable[Frame]) -> Iterator[bytes]:
    """Yield frames as little-endian bytes. 1-bit frames have no padding between (PS3.5 8.1.1)."""
    if image.bits_allocated > 1:
        yield from (frame.tobytes() for frame in frames)
        return
    leftover: Frame = np.empty(0, "u1")
    for frame in frames:
        bits = np.concatenate([leftover, frame.ravel()])
        complete, leftover = np.split(bits, [len(bits) // 8 * 8])
        yield np.packbits(complete, bitorder="little").tobytes()
    yield np.packbits(leftover, bitorder="little").tobytes()
