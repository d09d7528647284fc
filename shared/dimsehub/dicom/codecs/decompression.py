"""Decompress one frame's code stream into the layout that `reconcile` has worked out."""

import io
import zlib
from functools import partial

import imagecodecs
import numpy as np
from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile
from PIL.JpegImagePlugin import JpegImageFile
from rle import rle

from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, PixelDescription, ybr_to_rgb
from dimsehub.dicom.codecs.reconciliation import colour_of, is_partial
from dimsehub.dicom.codecs.streams import Codec, CodeStreamHeader, DamagedCodeStream
from dimsehub.dicom.codecs.truncation import END_MARKER, decode_if_complete

# Samples; a larger frame is decoded at a lower resolution if that is enough.
_LARGE_FRAME = 32 << 20


def decompress_frame(
    data: bytes, stated: PixelDescription, image: PixelDescription, syntax: str, step: int = 1
) -> Frame:
    """Decompress a frame, and return every `step`th pixel of every `step`th row.

    `stated` is the header's description, and `image` is that of the result.
    """
    stream = CodeStreamHeader.of(data, syntax)
    size = stream.rows or image.rows, stream.columns, stream.samples
    if stream.precision and size != (image.rows, image.columns, image.samples):
        raise CannotTranscode("the compressed pixels differ in size from frame to frame")
    colour = colour_of(stated, stream) if image.samples == 3 else ""
    if colour == "RGB" and image.photometric == "YBR_FULL":
        raise CannotTranscode("the compressed pixels differ in colour from frame to frame")
    to_rgb = colour == "YCbCr" and image.photometric == "RGB"
    try:
        frame = _to_pixel_cells(_run_codec(data, stream, image, colour, step), stream, image)
    except (RuntimeError, ValueError, OSError, SyntaxError, StopIteration, zlib.error):
        raise DamagedCodeStream from None
    if to_rgb:
        return ybr_to_rgb(frame, image.bits_stored, is_partial=is_partial(stated, stream))
    return frame


def memory_needed(stream: CodeStreamHeader, image: PixelDescription, step: int) -> int:
    """Estimate the bytes that the codec needs for one frame, apart from the code stream."""
    samples = image.rows * image.columns * image.samples
    halvings = _halvings(stream, image, step)
    decoded = image.frame_size >> 2 * halvings  # each halving leaves a quarter of the pixels
    if stream.codec is Codec.JPEG_2000:  # it computes in 32 bits, and keeps each code block's state
        return decoded + (5 * samples >> 2 * halvings) + samples // 6
    if stream.codec is Codec.JPEG:
        return decoded + (2 * samples if stream.is_progressive else 0)
    return decoded if stream.codec is Codec.JPEG_LS else 2 * decoded


def _halvings(stream: CodeStreamHeader, image: PixelDescription, step: int) -> int:
    """Return how many times the codec itself should halve the resolution.

    A palette image is never reduced in this way, because its indexes cannot be averaged.
    """
    if (
        image.rows * image.columns * image.samples < _LARGE_FRAME
        or image.photometric == "PALETTE COLOR"
    ):
        return 0
    max_halvings = 0
    if stream.codec is Codec.JPEG and stream.is_lossy and stream.precision == 8:
        max_halvings = 3
    elif stream.codec is Codec.JPEG_2000 and (image.samples == 1 or stream.precision == 8):
        max_halvings = stream.reductions if 1 < stream.precision <= 16 else 0
    return min(step.bit_length() - 1, max_halvings)


def _run_codec(
    data: bytes, stream: CodeStreamHeader, image: PixelDescription, colour: str, step: int
) -> Frame:
    """Run the codec, and return its output as rows x columns x samples, reduced by `step`."""
    halvings = _halvings(stream, image, step)

    def reduce(pixels: Frame) -> Frame:
        pixels = pixels.reshape(-(-image.rows >> halvings), -(-image.columns >> halvings), -1)
        if not halvings:
            return pixels if step == 1 else pixels[::step, ::step].copy()
        rows, columns = (np.arange(0, n, step) >> halvings for n in (image.rows, image.columns))
        return np.asarray(pixels[rows[:, None], columns])

    match stream.codec:
        case Codec.JPEG:
            decode = partial(_decode_jpeg, colour=colour, halvings=halvings)
            return decode_if_complete(data, stream, lambda complete: reduce(decode(complete)))
        case Codec.JPEG_LS:
            return reduce(_decode_jpeg_ls(_with_end_marker(data), image))
        case Codec.JPEG_2000:
            return reduce(
                _decode_jpeg_2000(_with_end_marker(data[stream.start :]), stream, halvings)
            )
        case Codec.RLE:
            return reduce(_decode_rle(data, image))
        case Codec.DEFLATE:
            return reduce(
                _decode_native(zlib.decompressobj(-15).decompress(data, image.frame_size), image)
            )
        case Codec.NONE:
            return reduce(_decode_native(data, image))


def _to_pixel_cells(pixels: Frame, stream: CodeStreamHeader, image: PixelDescription) -> Frame:
    """Convert a codec's output to the data type and sign that `image` describes."""
    if image.bits_allocated == 1:
        return np.asarray(pixels != 0).view("u1")
    frame = pixels.astype(image.dtype, copy=False)
    is_signed = pixels.dtype.kind == "i"
    if not stream.precision or is_signed == image.signed:
        return frame
    # Extend or clear the sign. JPEG has no signed values and holds the low bits of the two's
    # complement. A JPEG 2000 stream may state the wrong sign.
    bits = stream.precision
    if not is_signed and not int(pixels.max()) >> image.bits_stored + image.low_bit:
        bits = min(bits, image.bits_stored + image.low_bit)
    unused = max(image.bits_allocated - bits, 0)
    return np.asarray((frame << unused) >> unused)


def _with_end_marker(data: bytes) -> bytes:
    """Add a missing end marker. JPEG-LS and JPEG 2000 decoders detect truncation themselves."""
    return (
        data
        if END_MARKER in data[-8:] or data.rstrip(b"\0").endswith(END_MARKER)
        else data + END_MARKER
    )


def _decode_jpeg(data: bytes, colour: str, halvings: int) -> Frame:
    """Decode with libjpeg. Only Pillow lets it reduce the resolution while it decodes."""
    # Pass the same colour space as input and output, so that libjpeg neither guesses nor converts.
    if not halvings:
        return imagecodecs.jpeg8_decode(
            data, colorspace=colour or None, outcolorspace=colour or None
        )
    picture = JpegImageFile(io.BytesIO(data))
    picture.draft(colour or None, (picture.width >> halvings or 1, picture.height >> halvings or 1))
    if colour:
        picture.tile = [picture.tile[0]._replace(args=(colour, colour))]
    return np.asarray(picture)


def _decode_jpeg_ls(data: bytes, image: PixelDescription) -> Frame:
    pixels = imagecodecs.jpegls_decode(data)
    is_planar = pixels.ndim == 3 and pixels.shape != (image.rows, image.columns, image.samples)
    return pixels.transpose(1, 2, 0) if is_planar else pixels


def _decode_jpeg_2000(data: bytes, stream: CodeStreamHeader, halvings: int) -> Frame:
    if not halvings:
        return imagecodecs.jpeg2k_decode(data, planar=False)
    picture = Jpeg2KImageFile(io.BytesIO(data))
    picture.reduce = halvings
    # Pillow rounds the reduced size to the nearest pixel, but the standard rounds it up. Pillow has
    # no public way to correct that.
    picture._size = (
        -(-stream.columns >> halvings) << halvings,
        -(-stream.rows >> halvings) << halvings,
    )
    pixels = np.asarray(picture)
    # Pillow also makes the values unsigned, and shifts them to the top of their bytes.
    values: Frame = pixels >> 8 * pixels.itemsize - stream.precision
    if stream.signed:
        return (values - (1 << stream.precision - 1)).view(f"i{pixels.itemsize}")
    return values


def _decode_rle(data: bytes, image: PixelDescription) -> Frame:
    if image.bits_allocated == 1:  # one segment, of packed bits or of a byte for each pixel
        return _decode_native(bytes(rle.decode_segment(data[64:])), image)
    planes = rle.decode_frame(data, image.rows * image.columns, image.bits_allocated, "<")
    return image.frame(planes, planar=True)


def _decode_native(data: bytes, image: PixelDescription) -> Frame:
    """Read uncompressed pixels. 1-bit pixels may be packed, or take a byte each."""
    if image.bits_allocated > 1 or len(data) >= image.frame_size:
        return image.frame(data[: image.frame_size], planar=False)
    bits = np.unpackbits(np.frombuffer(data, "u1"), bitorder="little")
    return bits[: image.frame_size].reshape(image.rows, image.columns, image.samples)
