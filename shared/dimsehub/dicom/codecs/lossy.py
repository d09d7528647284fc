"""Lossy JPEG and JPEG 2000 compression, which creates a new instance (PS3.3 C.7.6.1.1.5)."""

import math
from dataclasses import dataclass

import imagecodecs
import numpy as np
from pydicom import uid

from dimsehub.dicom.attributes import Attributes, code_item, to_elements
from dimsehub.dicom.codecs.isolation import run_codec
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, PixelDescription
from dimsehub.dicom.codecs.streams import RETIRED_JPEG
from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.limits import Limits

_BITS: dict[str, int] = {uid.JPEGBaseline8Bit: 8, uid.JPEGExtended12Bit: 12}
LOSSY_JPEG_SYNTAXES = tuple(_BITS)
# Pixel data in these transfer syntaxes may already have been compressed with loss.
POSSIBLY_LOSSY_SYNTAXES = frozenset(
    {
        *LOSSY_JPEG_SYNTAXES,
        uid.JPEGLSNearLossless,
        uid.JPEG2000,
        uid.JPEG2000MC,
        uid.HTJ2K,
        *RETIRED_JPEG,
    }
)


JPEG_2000: str = uid.JPEG2000
# These mark segmentations and dose grids, whose values must stay exact.
_EXACT_VALUE_KEYWORDS = ("SegmentationType", "DoseGridScaling")


@dataclass(frozen=True)
class LossyCompression:
    """The settings for one lossy copy of an instance.

    `quality` is the JPEG quality or, for JPEG 2000, the peak signal-to-noise ratio in dB.
    """

    quality: int
    new_uid: str
    syntax: str

    def check(
        self, elements: Elements, image: PixelDescription, stored_syntax: str, target: str
    ) -> None:
        """Raise `CannotTranscode` unless this image may be compressed with loss as `target`."""
        if (
            stored_syntax in POSSIBLY_LOSSY_SYNTAXES
            or text_of(elements, "LossyImageCompression") == "01"
        ):
            raise CannotTranscode("the image has already been compressed with loss")
        is_grey = image.photometric.startswith("MONOCHROME")
        if target == JPEG_2000:
            fits = image.bits_allocated in (8, 16)
        elif image.signed or image.bits_stored > _BITS[target]:
            fits = False
        elif _BITS[target] == 8:
            fits = image.bits_allocated == 8
        else:
            fits = is_grey and image.bits_allocated == 16
        if not fits:
            raise CannotTranscode(f"the pixel format does not fit {uid.UID(target).name}")
        if not is_grey and image.photometric != "RGB":
            raise CannotTranscode("only grey and RGB images are compressed with loss")
        for keyword in _EXACT_VALUE_KEYWORDS:
            if target == JPEG_2000 and tag_of(keyword) in elements:
                raise CannotTranscode(f"the image has {keyword}, so its values must stay exact")

    def encode(self, frame: Frame, image: PixelDescription, target: str, limits: Limits) -> bytes:
        return run_codec(limits, image.frame_size, self._encode, frame, image, target)

    def _encode(self, frame: Frame, image: PixelDescription, target: str) -> bytes:
        if target == JPEG_2000:
            return self._encode_jpeg_2000(frame, image)
        values = np.ascontiguousarray(frame & ((1 << image.bits_stored) - 1))
        if image.samples == 1:
            return bytes(
                imagecodecs.jpeg8_encode(values[:, :, 0], self.quality, bitspersample=_BITS[target])
            )
        colour = {"colorspace": "RGB", "outcolorspace": "YCbCr", "subsampling": "422"}
        return bytes(imagecodecs.jpeg8_encode(values, self.quality, **colour))  # type: ignore[arg-type]

    def _encode_jpeg_2000(self, frame: Frame, image: PixelDescription) -> bytes:
        unused = image.bits_allocated - image.bits_stored
        values = np.ascontiguousarray((frame << unused) >> unused)
        # OpenJPEG takes the highest possible value as the peak. We use the range that occurs, or
        # else 12-bit data in 16 bits would lose sixteen times as much.
        value_range = int(values.max()) - int(values.min()) + 1
        psnr = self.quality + 20 * math.log10((1 << image.bits_stored) / value_range)
        for margin in (0, 3, 6, 12):  # OpenJPEG only estimates its error, so measure it
            data = imagecodecs.jpeg2k_encode(
                values[:, :, 0] if image.samples == 1 else values,
                math.ceil(psnr) + margin,
                codecformat="j2k",
                reversible=False,
                mct=image.samples == 3,
                planar=False,
                bitspersample=image.bits_stored,
            )
            decoded = imagecodecs.jpeg2k_decode(data, planar=False).reshape(values.shape)
            mean_squared_error = np.mean((decoded.astype("f4") - values) ** 2)
            if mean_squared_error <= value_range**2 / 10 ** (self.quality / 10):
                break
        return bytes(data)

    def describe(self, elements: Elements, image: PixelDescription, size: int) -> None:
        """Make the header that of a derived, lossy image whose pixel data has `size` bytes."""
        ratio = f"{image.frames * image.frame_size / size:.2f}"
        is_2000 = self.syntax == JPEG_2000
        method = (
            f"JPEG 2000, PSNR {self.quality} dB" if is_2000 else f"JPEG, quality {self.quality}"
        )
        _, *image_type = (text_of(elements, "ImageType") or "DERIVED\\SECONDARY").split("\\")
        source: Attributes = {
            "ReferencedSOPClassUID": text_of(elements, "SOPClassUID"),
            "ReferencedSOPInstanceUID": text_of(elements, "SOPInstanceUID"),
            "PurposeOfReferenceCodeSequence": [code_item("121320", "Uncompressed predecessor")],
        }
        derived: Attributes = {
            "SOPInstanceUID": self.new_uid,
            "ImageType": "\\".join(["DERIVED", *image_type]),
            "DerivationDescription": f"Lossy {method}, ratio {ratio}",
            "DerivationCodeSequence": [code_item("113040", "Lossy Compression")],
            "SourceImageSequence": [source],
            "LossyImageCompression": "01",
            "LossyImageCompressionRatio": ratio,
            "LossyImageCompressionMethod": "ISO_15444_1" if is_2000 else "ISO_10918_1",
        }
        for tag, element in to_elements(derived).items():
            earlier = elements[tag].value if tag in elements else None
            if isinstance(earlier, list) and isinstance(element.value, list):
                element = Element("SQ", earlier + element.value)  # keep earlier derivations
            elements[tag] = element
        if image.samples == 3:
            colours = b"YBR_ICT" if is_2000 else b"YBR_FULL_422"
            elements[tag_of("PhotometricInterpretation")] = Element("CS", colours)
