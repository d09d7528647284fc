"""This module makes synthetic images, whose header may disagree with their compressed data."""

import io

import numpy as np
from PIL import Image
from pydicom.encaps import encapsulate

from tests.support.instances import instance

COLOURS = [(200, 30, 30), (30, 200, 30), (30, 30, 200), (128, 128, 128)]
BARS = np.repeat(np.array([COLOURS] * 32, "u1"), 16, axis=1)
RAMP = np.tile(np.arange(64, dtype="u1") * 4, (32, 1))


def pixel_attributes(pixels, bits=None, **values):
    """Return the attributes of the Image Pixel module for one frame, without Pixel Data."""
    bits, is_colour = bits or 8 * pixels.itemsize, pixels.ndim == 3
    return {
        "Rows": pixels.shape[0],
        "Columns": pixels.shape[1],
        "BitsAllocated": 8 * pixels.itemsize,
        "BitsStored": bits,
        "HighBit": bits - 1,
        "PixelRepresentation": int(pixels.dtype.kind == "i"),
        "SamplesPerPixel": 3 if is_colour else 1,
        "PlanarConfiguration": 0 if is_colour else None,
        "PhotometricInterpretation": "RGB" if is_colour else "MONOCHROME2",
    } | values


def native(pixels, bits=None, **values):
    """Return an instance with these pixels, uncompressed."""
    return instance(**{"PixelData": pixels.tobytes()} | pixel_attributes(pixels, bits, **values))


def compressed(syntax, streams, like, bits=None, **values):
    """Return an instance with `streams` as its frames, and a header for the pixels `like`."""
    frames = {"NumberOfFrames": len(streams), "PixelData": encapsulate([*map(bytes, streams)])}
    image = instance(syntax, **frames | pixel_attributes(like, bits, **values))
    image["PixelData"].VR, image["PixelData"].is_undefined_length = "OB", True
    return image


def encode_with_pillow(pixels, form="JPEG", **options):
    """Compress the pixels with Pillow, and return the bytes."""
    Image.fromarray(pixels).save(file := io.BytesIO(), form, **{"quality": 98} | options)
    return file.getvalue()


def ybr(rgb, *, is_partial=False):
    """Convert RGB to YBR_FULL or YBR_PARTIAL (PS3.3 C.7.6.3.1.2)."""
    full = [[0.299, 0.587, 0.114], [-0.1687, -0.3313, 0.5], [0.5, -0.4187, -0.0813]]
    partial = [[0.2568, 0.5041, 0.0979], [-0.1482, -0.291, 0.4392], [0.4392, -0.3678, -0.0714]]
    matrix = np.array(partial if is_partial else full)
    offsets = [16 if is_partial else 0, 128, 128]
    return np.rint(rgb @ matrix.T + offsets).astype("u1")


def as_422(pixels):
    """Return the bytes of YBR pixels, with the chrominance subsampled 4:2:2."""
    left, right = pixels[:, ::2], pixels[:, 1::2]
    return np.stack([left[..., 0], right[..., 0], left[..., 1], left[..., 2]], -1).tobytes()
