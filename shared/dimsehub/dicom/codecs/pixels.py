"""The layout of an image's pixels (PS3.3 C.7.6.3), and its frames as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dimsehub.dicom.attributes import text, to_attributes, whole_number
from dimsehub.dicom.elements import PIXEL_DATA, Elements, tag_of
from dimsehub.errors import DimsehubError

Frame = NDArray[Any]  # rows x columns x samples

FLOAT_PIXELS = (tag_of("FloatPixelData"), tag_of("DoubleFloatPixelData"))

_GREY = ("MONOCHROME1", "MONOCHROME2", "PALETTE COLOR")
_PALETTE = tag_of("RedPaletteColorLookupTableDescriptor")
_DESCRIPTION = range(tag_of("SamplesPerPixel"), tag_of("PixelRepresentation") + 1)


class CannotTranscode(DimsehubError):
    """The text completes a sentence: it starts in lower case and has no full stop."""


@dataclass(frozen=True)
class Image:
    """The Image Pixel module."""

    rows: int
    columns: int
    samples: int
    frames: int
    bits_allocated: int
    bits_stored: int
    signed: bool
    planar: bool
    photometric: str
    low_bit: int = 0  # of the stored bits; High Bit is the other end
    is_float: bool = False

    @classmethod
    def of(cls, elements: Elements, transfer_syntax: str) -> "Image":
        """As the header states it. What is missing or impossible gets its usual value."""
        group = {tag: element for tag, element in elements.items() if tag in _DESCRIPTION}
        found = to_attributes(group, transfer_syntax)
        rows, columns, allocated, stored, frames, samples = (
            max(whole_number(found, keyword), 0)
            for keyword in (
                *("Rows", "Columns", "BitsAllocated"),
                *("BitsStored", "NumberOfFrames", "SamplesPerPixel"),
            )
        )
        is_odd = text(found, "NumberOfFrames").strip("+0") and not frames
        if is_odd or not (rows and columns and allocated):
            raise CannotTranscode("the image does not state its size")
        photometric = text(found, "PhotometricInterpretation").upper()
        samples = samples or (3 if photometric.startswith(("RGB", "YBR")) else 1)
        stored = min(stored or allocated, allocated)
        high_bit = whole_number(found, "HighBit")
        if not photometric and _PALETTE in elements:
            photometric = "PALETTE COLOR"
        return cls(
            rows=rows,
            columns=columns,
            samples=samples,
            frames=frames or 1,
            bits_allocated=allocated,
            bits_stored=stored,
            signed=text(found, "PixelRepresentation") == "1" and allocated > 1,
            planar=text(found, "PlanarConfiguration") == "1" and samples > 1,
            photometric=photometric_for(samples, photometric),
            low_bit=high_bit + 1 - stored if stored <= high_bit < allocated else 0,
            is_float=PIXEL_DATA not in elements and any(tag in elements for tag in FLOAT_PIXELS),
        )

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of a frame as an array, in which a 1-bit pixel takes a byte."""
        if self.bits_allocated not in ((32, 64) if self.is_float else (1, 8, 16, 32, 64)):
            raise CannotTranscode(f"no codec takes {self.bits_allocated}-bit pixels")
        kind = "f" if self.is_float else "i" if self.signed else "u"
        return np.dtype(f"<{kind}{max(self.bits_allocated // 8, 1)}")

    @property
    def frame_size(self) -> int:
        """In bytes, as an array."""
        return self.rows * self.columns * self.samples * self.dtype.itemsize

    @property
    def native_length(self) -> int:
        """Of all frames without compression or subsampling, and before any padding."""
        return -(-self.frames * self.rows * self.columns * self.samples * self.bits_allocated // 8)

    @property
    def value_range(self) -> tuple[int, int]:
        low = -(1 << self.bits_stored - 1) if self.signed else 0
        return low, low + (1 << self.bits_stored) - 1

    def frame(self, data: bytes | bytearray, *, planar: bool) -> Frame:
        values = np.frombuffer(data, self.dtype)
        if planar:
            return values.reshape(self.samples, self.rows, self.columns).transpose(1, 2, 0)
        return values.reshape(self.rows, self.columns, self.samples)

    def values(self, frame: Frame) -> Frame:
        """The stored values alone, without whatever the other bits of each pixel cell hold."""
        if self.is_float or self.bits_stored == self.bits_allocated:
            return frame
        values: Frame = frame << self.bits_allocated - self.bits_stored - self.low_bit
        values >>= self.bits_allocated - self.bits_stored
        return values


def photometric_for(samples: int, stated: str) -> str:
    """The stated interpretation, unless it is none for this number of samples."""
    if samples == 1:
        return stated if stated in _GREY else "MONOCHROME2"
    return stated if stated and stated not in _GREY else "RGB"


def ybr_to_rgb(frame: Frame, bits: int, *, is_partial: bool) -> Frame:
    """The inverse of the equations in PS3.3 C.7.6.3.1.2."""
    top, unit = (1 << bits) - 1, (1 << bits) / 256
    luminance, blue, red = (frame[..., each].astype("f4") for each in range(3))
    blue -= 128 * unit
    red -= 128 * unit
    if is_partial:
        luminance = (luminance - 16 * unit) * (255 / 219)
        blue *= 255 / 224
        red *= 255 / 224
    rgb = np.empty(frame.shape, frame.dtype)
    for channel, (of_blue, of_red) in enumerate(((0, 1.402), (-0.344136, -0.714136), (1.772, 0))):
        rgb[..., channel] = np.rint(luminance + of_blue * blue + of_red * red).clip(0, top)
    return rgb
