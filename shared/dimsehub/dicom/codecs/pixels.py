"""The layout of an image's pixels (PS3.3 C.7.6.3), and its frames as arrays."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dimsehub.dicom.attributes import text, to_attributes
from dimsehub.dicom.elements import Element, Elements, Fragments, Span
from dimsehub.dicom.writer import length_of, read_value, swap_bytes
from dimsehub.errors import DimsehubError

Frame = NDArray[Any]  # rows x columns x samples

_FRAME_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\x00\x00\x00\x0cjP")


class CannotTranscode(DimsehubError):
    """The text completes a sentence: it starts in lower case and has no full stop."""


@dataclass(frozen=True)
class Image:
    rows: int
    columns: int
    samples: int
    frames: int
    bits_allocated: int
    bits_stored: int
    signed: bool
    planar: bool
    photometric: str

    @classmethod
    def of(cls, elements: Elements, transfer_syntax: str) -> "Image":
        group = {tag: element for tag, element in elements.items() if tag >> 16 == 0x0028}
        found = to_attributes(group, transfer_syntax)
        try:
            return cls(
                rows=int(text(found, "Rows")),
                columns=int(text(found, "Columns")),
                samples=int(text(found, "SamplesPerPixel") or 1),
                frames=int(text(found, "NumberOfFrames") or 1) or 1,
                bits_allocated=int(text(found, "BitsAllocated")),
                bits_stored=int(text(found, "BitsStored") or text(found, "BitsAllocated")),
                signed=text(found, "PixelRepresentation") == "1",
                planar=text(found, "PlanarConfiguration") == "1",
                photometric=text(found, "PhotometricInterpretation"),
            )
        except ValueError:
            raise CannotTranscode("the image does not state its size") from None

    @property
    def dtype(self) -> np.dtype[Any]:
        if self.bits_allocated not in (8, 16, 32):
            raise CannotTranscode(f"no codec takes {self.bits_allocated}-bit pixels")
        return np.dtype(f"<{'i' if self.signed else 'u'}{self.bits_allocated // 8}")

    @property
    def frame_size(self) -> int:
        return self.rows * self.columns * self.samples * self.dtype.itemsize

    def frame(self, data: bytes, *, planar: bool) -> Frame:
        values = np.frombuffer(data, self.dtype)
        if planar:
            return values.reshape(self.samples, self.rows, self.columns).transpose(1, 2, 0)
        return values.reshape(self.rows, self.columns, self.samples)


def native_frames(image: Image, pixels: Element, file: IO[bytes], order: str) -> Iterator[Frame]:
    vr, value = pixels
    if isinstance(value, bytes):
        file, value = io.BytesIO(value), Span(0, len(value))
    if image.photometric.endswith(("_422", "_420")):
        raise CannotTranscode("subsampled colour cannot be compressed without change")
    if not isinstance(value, Span) or value.length < image.frames * image.frame_size:
        raise CannotTranscode("the pixel data is shorter than the image")
    for index in range(image.frames):
        # Read whole words, since a frame of 8-bit pixels may start or end inside one.
        start, end = index * image.frame_size, (index + 1) * image.frame_size
        span = Span(
            value.offset + start - start % 2, min(end + end % 2, value.length) - start + start % 2
        )
        data = b"".join(read_value(span, file))
        if order == ">":
            data = swap_bytes(data, vr)
        yield image.frame(data[start % 2 :][: image.frame_size], planar=image.planar)


def encoded_frames(image: Image, pixels: Fragments, file: IO[bytes]) -> Iterator[bytes]:
    """Each frame's code stream."""
    for frame in fragments_by_frame(image, pixels, file):
        yield b"".join(piece for item in frame for piece in read_value(item, file))


def fragments_by_frame(
    image: Image, pixels: Fragments, file: IO[bytes]
) -> Iterator[list[bytes | Span]]:
    """Offset tables are often wrong, so the markers decide."""
    fragments = [item for item in pixels.items[1:] if length_of(item)]
    frame: list[bytes | Span] = []
    for item in fragments:
        if frame and image.frames > 1 and (len(fragments) == image.frames or _starts(item, file)):
            yield frame
            frame = []
        frame.append(item)
    yield frame


def _starts(fragment: bytes | Span, file: IO[bytes]) -> bool:
    start = (
        Span(fragment.offset, min(fragment.length, 8)) if isinstance(fragment, Span) else fragment
    )
    return b"".join(read_value(start, file)).startswith(_FRAME_STARTS)
