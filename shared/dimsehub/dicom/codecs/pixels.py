"""The description of an image's pixels (PS3.3 C.7.6.3), and its frames as NumPy arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dimsehub.dicom.attributes import integer_value, keyword_of, text, to_attributes
from dimsehub.dicom.elements import PIXEL_DATA, Elements, tag_of
from dimsehub.errors import DimsehubError

Frame = NDArray[Any]  # rows x columns x samples

FLOAT_PIXELS = (tag_of("FloatPixelData"), tag_of("DoubleFloatPixelData"))

_SINGLE_SAMPLE = ("MONOCHROME1", "MONOCHROME2", "PALETTE COLOR")
_PALETTE = tag_of("RedPaletteColorLookupTableDescriptor")
_DESCRIPTION_TAGS = range(tag_of("SamplesPerPixel"), tag_of("PixelRepresentation") + 1)
# All that `PixelDescription.of` looks at, apart from Pixel Data.
IMAGE_TAGS = frozenset({*filter(keyword_of, _DESCRIPTION_TAGS), _PALETTE, *FLOAT_PIXELS})


class CannotTranscode(DimsehubError):
    """The pixel data cannot be decoded, or cannot be encoded as requested.

    Callers put the message into a longer sentence, so it starts in lower case and has no full stop.
    """


@dataclass(frozen=True)
class PixelDescription:
    """The attributes of the Image Pixel module, which describe the layout of the frames."""

    rows: int
    columns: int
    samples: int
    frames: int
    bits_allocated: int
    bits_stored: int
    signed: bool
    planar: bool
    photometric: str
    low_bit: int = 0  # the position of the lowest stored bit, as High Bit is that of the highest
    is_float: bool = False

    @classmethod
    def of(cls, elements: Elements, transfer_syntax: str) -> "PixelDescription":
        """Read the description from a header.

        A missing or impossible value gets its usual default.
        """
        group = {tag: element for tag, element in elements.items() if tag in _DESCRIPTION_TAGS}
        attributes = to_attributes(group, transfer_syntax)

        def number(keyword: str) -> int:
            return max(integer_value(attributes, keyword), 0)

        rows, columns = number("Rows"), number("Columns")
        allocated, stored = number("BitsAllocated"), number("BitsStored")
        frames, samples = number("NumberOfFrames"), number("SamplesPerPixel")
        has_invalid_frames = text(attributes, "NumberOfFrames").strip("+0") and not frames
        if has_invalid_frames or not (rows and columns and allocated):
            raise CannotTranscode("the image does not state its size")
        photometric = text(attributes, "PhotometricInterpretation").upper()
        samples = samples or (3 if photometric.startswith(("RGB", "YBR")) else 1)
        stored = min(stored or allocated, allocated)
        high_bit = integer_value(attributes, "HighBit")
        if not photometric and _PALETTE in elements:
            photometric = "PALETTE COLOR"
        return cls(
            rows=rows,
            columns=columns,
            samples=samples,
            frames=frames or 1,
            bits_allocated=allocated,
            bits_stored=stored,
            signed=text(attributes, "PixelRepresentation") == "1" and allocated > 1,
            planar=text(attributes, "PlanarConfiguration") == "1" and samples > 1,
            photometric=photometric_for(samples, photometric),
            low_bit=high_bit + 1 - stored if stored <= high_bit < allocated else 0,
            is_float=PIXEL_DATA not in elements and any(tag in elements for tag in FLOAT_PIXELS),
        )

    @property
    def dtype(self) -> np.dtype[Any]:
        """Return the data type of a frame's array, in which a 1-bit pixel takes one byte."""
        if self.bits_allocated not in ((32, 64) if self.is_float else (1, 8, 16, 32, 64)):
            raise CannotTranscode(f"no codec supports {self.bits_allocated}-bit pixels")
        integer_kind = "i" if self.signed else "u"
        kind = "f" if self.is_float else integer_kind
        return np.dtype(f"<{kind}{max(self.bits_allocated // 8, 1)}")

    @property
    def frame_size(self) -> int:
        """Return the bytes of one frame as an array."""
        return self.rows * self.columns * self.samples * self.dtype.itemsize

    @property
    def native_length(self) -> int:
        """Return the bytes of all frames, without compression, subsampling or padding."""
        return -(-self.frames * self.rows * self.columns * self.samples * self.bits_allocated // 8)

    @property
    def value_range(self) -> tuple[int, int]:
        low = -(1 << self.bits_stored - 1) if self.signed else 0
        return low, low + (1 << self.bits_stored) - 1

    def frame(self, data: bytes | bytearray, *, planar: bool) -> Frame:
        """Return the little-endian bytes of one frame as an array."""
        values = np.frombuffer(data, self.dtype)
        if planar:
            return values.reshape(self.samples, self.rows, self.columns).transpose(1, 2, 0)
        return values.reshape(self.rows, self.columns, self.samples)

    def values(self, frame: Frame) -> Frame:
        """Return the stored values of a frame, without the other bits of each pixel cell."""
        if self.is_float or self.bits_stored == self.bits_allocated:
            return frame
        values: Frame = frame << self.bits_allocated - self.bits_stored - self.low_bit
        values >>= self.bits_allocated - self.bits_stored
        return values


def photometric_for(samples: int, stated: str) -> str:
    """Return the stated Photometric Interpretation, or a default if it contradicts `samples`."""
    if samples == 1:
        return stated if stated in _SINGLE_SAMPLE else "MONOCHROME2"
    return stated if stated and stated not in _SINGLE_SAMPLE else "RGB"


def ybr_to_rgb(frame: Frame, bits: int, *, is_partial: bool) -> Frame:
    """Convert a frame to RGB, with the inverse of the equations in PS3.3 C.7.6.3.1.2."""
    maximum = (1 << bits) - 1
    unit = (1 << bits) / 256  # the standard's equations are for 8 bits
    luminance, blue, red = (frame[..., sample].astype("f4") for sample in range(3))
    blue -= 128 * unit
    red -= 128 * unit
    if is_partial:
        luminance = (luminance - 16 * unit) * (255 / 219)
        blue *= 255 / 224
        red *= 255 / 224
    rgb = np.empty(frame.shape, frame.dtype)
    for channel, (blue_weight, red_weight) in enumerate(
        ((0, 1.402), (-0.344136, -0.714136), (1.772, 0))
    ):
        rgb[..., channel] = np.rint(luminance + blue_weight * blue + red_weight * red).clip(
            0, maximum
        )
    return rgb
