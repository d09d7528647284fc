"""Lossy JPEG and JPEG 2000, which make a new instance (PS3.3 C.7.6.1.1.5)."""

import math
from dataclasses import dataclass

import imagecodecs
import numpy as np
from pydicom import uid

from dimsehub.dicom.attributes import Attributes, coded, to_elements
from dimsehub.dicom.codecs.isolation import run_codec
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, Image
from dimsehub.dicom.codecs.streams import RETIRED_JPEG
from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.limits import Limits

_BITS: dict[str, int] = {uid.JPEGBaseline8Bit: 8, uid.JPEGExtended12Bit: 12}
LOSSY_TARGETS = tuple(_BITS)
# These may hold pixels that have been through a lossy codec once already.
MAYBE_LOSSY = frozenset(
    {*LOSSY_TARGETS, uid.JPEGLSNearLossless, uid.JPEG2000, uid.JPEG2000MC, uid.HTJ2K, *RETIRED_JPEG}
)


JPEG_2000: str = uid.JPEG2000
_EXACT = ("SegmentationType", "DoseGridScaling")  # labels and doses are not pictures


@dataclass(frozen=True)
class Lossy:
    """One lossy copy. For JPEG 2000, `quality` is the peak signal-to-noise ratio in dB."""

    quality: int
    new_uid: str
    syntax: str

    def check(self, elements: Elements, image: Image, stored: str, target: str) -> None:
        if stored in MAYBE_LOSSY or text_of(elements, "LossyImageCompression") == "01":
            raise CannotTranscode("it has been compressed with loss once already")
        is_grey = image.photometric.startswith("MONOCHROME")
        if target == JPEG_2000:
            fits = image.bits_allocated in (8, 16)
        else:
            fits = not image.signed and image.bits_stored <= _BITS[target]
            is_deep = is_grey and image.bits_allocated == 16
            fits &= image.bits_allocated == 8 if _BITS[target] == 8 else is_deep
        if not fits:
            raise CannotTranscode(f"its pixels do not fit {uid.UID(target).name}")
        if not is_grey and image.photometric != "RGB":
            raise CannotTranscode("only grey and RGB images are compressed with loss")

        if target == JPEG_2000 and (
            keyword := next((k for k in _EXACT if tag_of(k) in elements), "")
        ):
            raise CannotTranscode(f"it has {keyword}, so its values must stay exact")

    def encode(self, frame: Frame, image: Image, target: str, limits: Limits) -> bytes:
        return run_codec(limits, image.frame_size, self._encode, frame, image, target)

    def _encode(self, frame: Frame, image: Image, target: str) -> bytes:
        if target == JPEG_2000:
            return self._encode_jpeg_2000(frame, image)
        values = np.ascontiguousarray(frame & ((1 << image.bits_stored) - 1))
        if image.samples == 1:
            return bytes(
                imagecodecs.jpeg8_encode(values[:, :, 0], self.quality, bitspersample=_BITS[target])
            )
        colour = {"colorspace": "RGB", "outcolorspace": "YCbCr", "subsampling": "422"}
        return bytes(imagecodecs.jpeg8_encode(values, self.quality, **colour))  # type: ignore[arg-type]

    def _encode_jpeg_2000(self, frame: Frame, image: Image) -> bytes:
        unused = image.bits_allocated - image.bits_stored
        values = np.ascontiguousarray((frame << unused) >> unused)
        # OpenJPEG's peak is the highest value that could be stored. Ours is the range in use,
        # or 12 bits of data in 16 would lose sixteen times as much.
        span = int(values.max()) - int(values.min()) + 1
        level = self.quality + 20 * math.log10((1 << image.bits_stored) / span)
        for margin in (0, 3, 6, 12):  # it only estimates its error
            data = imagecodecs.jpeg2k_encode(
                values[:, :, 0] if image.samples == 1 else values,
                math.ceil(level) + margin,
                codecformat="j2k",
                reversible=False,
                mct=image.samples == 3,
                planar=False,
                bitspersample=image.bits_stored,
            )
            found = imagecodecs.jpeg2k_decode(data, planar=False).reshape(values.shape)
            if np.mean((found.astype("f4") - values) ** 2) <= span**2 / 10 ** (self.quality / 10):
                break
        return bytes(data)

    def describe(self, elements: Elements, image: Image, size: int) -> None:
        ratio = f"{image.frames * image.frame_size / size:.2f}"
        is_2000 = self.syntax == JPEG_2000
        how = f"JPEG 2000, PSNR {self.quality} dB" if is_2000 else f"JPEG, quality {self.quality}"
        _, *image_type = (text_of(elements, "ImageType") or "DERIVED\\SECONDARY").split("\\")
        source: Attributes = {
            "ReferencedSOPClassUID": text_of(elements, "SOPClassUID"),
            "ReferencedSOPInstanceUID": text_of(elements, "SOPInstanceUID"),
            "PurposeOfReferenceCodeSequence": [coded("121320", "Uncompressed predecessor")],
        }
        derived: Attributes = {
            "SOPInstanceUID": self.new_uid,
            "ImageType": "\\".join(["DERIVED", *image_type]),
            "DerivationDescription": f"Lossy {how}, ratio {ratio}",
            "DerivationCodeSequence": [coded("113040", "Lossy Compression")],
            "SourceImageSequence": [source],
            "LossyImageCompression": "01",
            "LossyImageCompressionRatio": ratio,
            "LossyImageCompressionMethod": "ISO_15444_1" if is_2000 else "ISO_10918_1",
        }
        for tag, element in to_elements(derived).items():
            earlier = elements[tag].value if tag in elements else None
            if isinstance(earlier, list) and isinstance(element.value, list):
                element = Element("SQ", earlier + element.value)  # it may be derived already
            elements[tag] = element
        if image.samples == 3:
            colours = b"YBR_ICT" if is_2000 else b"YBR_FULL_422"
            elements[tag_of("PhotometricInterpretation")] = Element("CS", colours)
