"""Compress one frame in each of the lossless transfer syntaxes (PS3.5 8.2)."""

from collections.abc import Callable

import imagecodecs
import jpeg_ls
import numpy as np
from pydicom import uid
from rle import rle

from dimsehub.dicom.codecs.decompression import decompress_frame
from dimsehub.dicom.codecs.isolation import run_codec
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, PixelDescription
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.uids import uid_name


def encode(frame: Frame, image: PixelDescription, transfer_syntax: str, limits: Limits) -> bytes:
    """Compress a frame. Raises `CannotTranscode` unless decoding gives exactly the same values."""
    return run_codec(limits, image.frame_size, _encode_and_verify, frame, image, transfer_syntax)


def _encode_and_verify(frame: Frame, image: PixelDescription, transfer_syntax: str) -> bytes:
    try:
        data = bytes(ENCODERS[transfer_syntax](np.ascontiguousarray(frame), image))
        if np.array_equal(decompress_frame(data, image, image, transfer_syntax), frame):
            return data
    except (RuntimeError, ValueError, CannotTranscode):
        pass
    raise CannotTranscode(f"{uid_name(transfer_syntax)} cannot hold the pixel values exactly")


def _unsigned(frame: Frame, image: PixelDescription) -> Frame:
    """Return only the stored bits, as unsigned values. A single sample loses its axis."""
    if image.bits_allocated > 16:
        raise ValueError("These codecs support at most 16 bits.")
    values: Frame = frame.view(f"<u{frame.itemsize}") & ((1 << image.bits_stored) - 1)
    values = values.astype("u1") if image.bits_stored <= 8 else values
    return values[:, :, 0] if image.samples == 1 else values


def _encode_jpeg(frame: Frame, image: PixelDescription) -> bytes | bytearray:
    colour_space = None
    if image.samples > 1:
        colour_space = "RGB" if image.photometric == "RGB" else "YCbCr"
    return imagecodecs.jpeg8_encode(
        _unsigned(frame, image),
        lossless=True,
        predictor=1,
        bitspersample=max(image.bits_stored, 2),
        colorspace=colour_space,
        outcolorspace=colour_space,
    )


def _encode_jpeg_ls(frame: Frame, image: PixelDescription) -> bytes | bytearray:
    # imagecodecs would add a SPIFF header and declare 16 bits for 12.
    encoded: bytearray = jpeg_ls.encode_buffer(
        _unsigned(frame, image).tobytes(),
        image.rows,
        image.columns,
        image.samples,
        max(image.bits_stored, 2),
        interleave_mode=0 if image.samples == 1 else 2,
    )
    return encoded


def _encode_jpeg_2000(frame: Frame, image: PixelDescription) -> bytes | bytearray:
    return imagecodecs.jpeg2k_encode(
        frame[:, :, 0] if image.samples == 1 else frame,
        codecformat="j2k",
        reversible=True,
        mct=False,
        planar=False,
        bitspersample=image.bits_stored,
    )


def _encode_rle(frame: Frame, image: PixelDescription) -> bytes | bytearray:
    encoded: bytes = rle.encode_frame(
        frame.tobytes(), image.rows, image.columns, image.samples, image.bits_allocated, "<"
    )
    return encoded


# In order of preference.
ENCODERS: dict[str, Callable[[Frame, PixelDescription], bytes | bytearray]] = {
    uid.JPEGLSLossless: _encode_jpeg_ls,
    uid.JPEGLosslessSV1: _encode_jpeg,
    uid.JPEGLossless: _encode_jpeg,
    uid.JPEG2000Lossless: _encode_jpeg_2000,
    uid.JPEG2000: _encode_jpeg_2000,
    uid.RLELossless: _encode_rle,
}
