"""Files with many small frames, which are written without building them in memory."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
from pydicom import Dataset, uid
from pydicom.encaps import encapsulate

from tests.support.instances import dataset, encoded, instance, write

SIDE = 32
FORMS = (
    "Uncompressed",
    "JPEG-LS with an offset table",
    "JPEG-LS without an offset table",
    "Functional groups of defined length",
    "Functional groups of undefined length",
)

_MACROS = (
    "FrameContent",
    "PlanePosition",
    "PlaneOrientation",
    "MREcho",
    "MRAverages",
    "MRModifier",
)
_UNDEFINED = 0xFFFFFFFF


def write_frames(folder: Path, form: str, count: int) -> tuple[Path, Dataset]:
    """Write an image of `count` equal frames in one of the `FORMS`. Return it without pixels."""
    frame = np.random.default_rng(1).integers(0, 4096, (SIDE, SIDE), "u2")
    is_compressed = form.startswith("JPEG-LS")
    image = instance(side=SIDE, SOPClassUID=uid.EnhancedMRImageStorage, PixelData=None)
    image.NumberOfFrames = count
    if is_compressed:
        image.file_meta.TransferSyntaxUID = uid.JPEGLSLossless
    (path,) = write(folder, [image])
    with path.open("ab") as file:
        if form.startswith("Functional"):
            file.write(_functional_groups(count, is_undefined="undefined" in form))
        if is_compressed:
            streams = [bytes(imagecodecs.jpegls_encode(frame))] * count
            file.write(_header(0x7FE00010, b"OB", _UNDEFINED))
            file.write(encapsulate(streams, has_bot="without" not in form) + _item(0xE0DD, 0))
        else:
            file.write(_header(0x7FE00010, b"OW", frame.nbytes * count) + frame.tobytes() * count)
    return path, image


def _functional_groups(count: int, *, is_undefined: bool) -> bytes:
    """Return a sequence in which each frame has six groups of three attributes."""
    values = {"StackID": "1", "InStackPositionNumber": 1, "ImagePositionPatient": [1, 2, 3]}
    groups = dataset(**{f"{macro}Sequence": [values] for macro in _MACROS})
    for group in groups:
        group.is_undefined_length = is_undefined
        group.value[0].is_undefined_length_sequence_item = is_undefined
    content = encoded(groups, uid.ExplicitVRLittleEndian)
    if is_undefined:
        items = (_item(0xE000, _UNDEFINED) + content + _item(0xE00D, 0)) * count
        return _header(0x52009230, b"SQ", _UNDEFINED) + items + _item(0xE0DD, 0)
    items = (_item(0xE000, len(content)) + content) * count
    return _header(0x52009230, b"SQ", len(items)) + items


def _header(tag: int, vr: bytes, length: int) -> bytes:
    return struct.pack("<HH2s2xL", tag >> 16, tag & 0xFFFF, vr, length)


def _item(element: int, length: int) -> bytes:
    return struct.pack("<HHL", 0xFFFE, element, length)
