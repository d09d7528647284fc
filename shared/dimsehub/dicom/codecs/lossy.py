"""Lossy JPEG, which makes a new instance (PS3.3 C.7.6.1.1.5)."""

from dataclasses import dataclass

import imagecodecs
import numpy as np
from pydicom import uid

from dimsehub.dicom.attributes import Attributes, coded, to_elements
from dimsehub.dicom.codecs.isolation import CODECS
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, Image
from dimsehub.dicom.codecs.streams import RETIRED_JPEG
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.rules import text_of

_BITS: dict[str, int] = {uid.JPEGBaseline8Bit: 8, uid.JPEGExtended12Bit: 12}
LOSSY_TARGETS = tuple(_BITS)
# These may hold pixels that have been through a lossy codec once already.
MAYBE_LOSSY = frozenset(
    {*LOSSY_TARGETS, uid.JPEGLSNearLossless, uid.JPEG2000, uid.JPEG2000MC, uid.HTJ2K, *RETIRED_JPEG}
)


@dataclass(frozen=True)
class Lossy:
    quality: int
    new_uid: str

    def check(self, elements: Elements, image: Image, stored: str, target: str) -> None:
        if stored in MAYBE_LOSSY or text_of(elements, "LossyImageCompression") == "01":
            raise CannotTranscode("it has been compressed with loss once already")
        is_grey = image.photometric.startswith("MONOCHROME")
        fits = (
            image.bits_allocated == 8
            if _BITS[target] == 8
            else is_grey and image.bits_allocated == 16
        )
        if image.signed or image.bits_stored > _BITS[target] or not fits:
            raise CannotTranscode(f"its pixels do not fit {uid.UID(target).name}")
        if not is_grey and image.photometric != "RGB":
            raise CannotTranscode("only grey and RGB images are compressed with loss")

    def encode(self, frame: Frame, image: Image, target: str) -> bytes:
        return CODECS.run(image.frame_size, self._encode, frame, image, target)

    def _encode(self, frame: Frame, image: Image, target: str) -> bytes:
        values = np.ascontiguousarray(frame & ((1 << image.bits_stored) - 1))
        if image.samples == 1:
            return bytes(
                imagecodecs.jpeg8_encode(values[:, :, 0], self.quality, bitspersample=_BITS[target])
            )
        colour = {"colorspace": "RGB", "outcolorspace": "YCbCr", "subsampling": "422"}
        return bytes(imagecodecs.jpeg8_encode(values, self.quality, **colour))  # type: ignore[arg-type]

    def describe(self, elements: Elements, image: Image, size: int) -> None:
        ratio = f"{image.frames * image.frame_size / size:.2f}"
        _, *image_type = (text_of(elements, "ImageType") or "DERIVED\\SECONDARY").split("\\")
        source: Attributes = {
            "ReferencedSOPClassUID": text_of(elements, "SOPClassUID"),
            "ReferencedSOPInstanceUID": text_of(elements, "SOPInstanceUID"),
            "PurposeOfReferenceCodeSequence": [coded("121320", "Uncompressed predecessor")],
        }
        derived: Attributes = {
            "SOPInstanceUID": self.new_uid,
            "ImageType": "\\".join(["DERIVED", *image_type]),
            "DerivationDescription": f"Lossy JPEG, quality {self.quality}, ratio {ratio}",
            "DerivationCodeSequence": [coded("113040", "Lossy Compression")],
            "SourceImageSequence": [source],
            "LossyImageCompression": "01",
            "LossyImageCompressionRatio": ratio,
            "LossyImageCompressionMethod": "ISO_10918_1",
        }
        for tag, element in to_elements(derived).items():
            earlier = elements[tag].value if tag in elements else None
            if isinstance(earlier, list) and isinstance(element.value, list):
                element = Element("SQ", earlier + element.value)  # it may be derived already
            elements[tag] = element
        if image.samples == 3:
            elements[tag_of("PhotometricInterpretation")] = Element("CS", b"YBR_FULL_422")
