"""One frame into and out of each compressed transfer syntax (PS3.5 8.2)."""

from collections.abc import Callable
from dataclasses import replace

import imagecodecs
import jpeg_ls
import numpy as np
from pydicom import uid
from rle import rle

from dimsehub.dicom.codecs.isolation import CODECS
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, Image
from dimsehub.dicom.uids import name_of
from dimsehub.dicom.wording import size
from dimsehub.limits import LIMITS


def decode(data: bytes, image: Image, transfer_syntax: str) -> Frame:
    if image.frame_size > LIMITS.frame_size:
        raise CannotTranscode(f"a frame of {size(image.frame_size)} is over `limits.frame_size`")
    return CODECS.run(image.frame_size, _decode, data, image, transfer_syntax)


def encode(frame: Frame, image: Image, transfer_syntax: str) -> bytes:
    """Raises unless decoding gives the same values back."""
    return CODECS.run(image.frame_size, _encode, frame, image, transfer_syntax)


def _decode(data: bytes, image: Image, transfer_syntax: str) -> Frame:
    if transfer_syntax not in _DECODERS:
        raise CannotTranscode(f"we cannot decode {name_of(transfer_syntax)}")
    try:
        found = _DECODERS[transfer_syntax](data, image)
        frame = found.reshape(image.rows, image.columns, image.samples).astype(image.dtype)
    except (RuntimeError, ValueError):
        raise CannotTranscode("its compressed pixels are damaged") from None
    if image.signed and found.dtype.kind == "u":
        # JPEG knows no sign: it holds the low bits of the two's complement.
        unused = image.bits_allocated - image.bits_stored
        frame = (frame << unused) >> unused
    return frame


def _encode(frame: Frame, image: Image, transfer_syntax: str) -> bytes:
    try:
        data = bytes(ENCODERS[transfer_syntax](np.ascontiguousarray(frame), image))
        if np.array_equal(_decode(data, image, transfer_syntax), frame):
            return data
    except (RuntimeError, ValueError):
        pass
    raise CannotTranscode(f"{name_of(transfer_syntax)} cannot hold its pixels exactly")


def once_decoded(image: Image, transfer_syntax: str) -> Image:
    """What the frames of `decode` are: interleaved, and with no subsampling or colour transform."""
    photometric = {"YBR_RCT": "RGB", "YBR_ICT": "RGB", "YBR_FULL_422": "YBR_FULL"}
    if transfer_syntax not in _DECODERS:
        raise CannotTranscode(f"we cannot decode {name_of(transfer_syntax)}")
    return replace(
        image, planar=False, photometric=photometric.get(image.photometric, image.photometric)
    )


def _unsigned(frame: Frame, image: Image) -> Frame:
    """The stored bits alone, with no axis for a single sample."""
    if image.bits_allocated > 16:
        raise ValueError("too many bits")
    values: Frame = frame.view(f"<u{frame.itemsize}") & ((1 << image.bits_stored) - 1)
    values = values.astype("u1") if image.bits_stored <= 8 else values
    return values[:, :, 0] if image.samples == 1 else values


def _decode_jpeg(data: bytes, image: Image) -> Frame:
    # libjpeg makes up the rest of a frame that is cut off. Padding may follow the end marker.
    if data.rfind(b"\xff\xd9") < data.find(b"\xff\xda"):
        raise ValueError("no end of image")
    # The same space on both sides, so that libjpeg neither guesses nor converts.
    space = None if image.samples == 1 else "RGB" if image.photometric == "RGB" else "YCbCr"
    return imagecodecs.jpeg8_decode(data, colorspace=space, outcolorspace=space)


def _encode_jpeg(frame: Frame, image: Image) -> bytes | bytearray:
    space = None if image.samples == 1 else "RGB" if image.photometric == "RGB" else "YCbCr"
    return imagecodecs.jpeg8_encode(
        _unsigned(frame, image),
        lossless=True,
        predictor=1,
        bitspersample=max(image.bits_stored, 2),
        colorspace=space,
        outcolorspace=space,
    )


def _decode_jpeg_ls(data: bytes, image: Image) -> Frame:
    values, found = jpeg_ls.decode_buffer(data)
    flat = np.frombuffer(values, "u1" if found["bits_per_sample"] <= 8 else "<u2")
    if found["interleave_mode"] == 0:
        return flat.reshape(image.samples, image.rows, image.columns).transpose(1, 2, 0)
    return flat


def _encode_jpeg_ls(frame: Frame, image: Image) -> bytes | bytearray:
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


def _decode_jpeg_2000(data: bytes, image: Image) -> Frame:
    return imagecodecs.jpeg2k_decode(data, planar=False)


def _encode_jpeg_2000(frame: Frame, image: Image) -> bytes | bytearray:
    return imagecodecs.jpeg2k_encode(
        frame[:, :, 0] if image.samples == 1 else frame,
        codecformat="j2k",
        reversible=True,
        mct=False,
        planar=False,
        bitspersample=image.bits_stored,
    )


def _decode_rle(data: bytes, image: Image) -> Frame:
    planes = rle.decode_frame(data, image.rows * image.columns, image.bits_allocated, "<")
    return image.frame(planes, planar=True)


def _encode_rle(frame: Frame, image: Image) -> bytes | bytearray:
    encoded: bytes = rle.encode_frame(
        frame.tobytes(), image.rows, image.columns, image.samples, image.bits_allocated, "<"
    )
    return encoded


_DECODERS: dict[str, Callable[[bytes, Image], Frame]] = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, _decode_jpeg),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, _decode_jpeg_ls),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, _decode_jpeg_2000),  # HTJ2K among them
    uid.RLELossless: _decode_rle,
}
# In order of preference.
ENCODERS: dict[str, Callable[[Frame, Image], bytes | bytearray]] = {
    uid.JPEGLSLossless: _encode_jpeg_ls,
    uid.JPEGLosslessSV1: _encode_jpeg,
    uid.JPEGLossless: _encode_jpeg,
    uid.JPEG2000Lossless: _encode_jpeg_2000,
    uid.JPEG2000: _encode_jpeg_2000,
    uid.RLELossless: _encode_rle,
}
