"""Decode one frame's code stream into the layout that `reconciled` has promised."""

import io
import zlib
from functools import partial

import imagecodecs
import numpy as np
from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile
from PIL.JpegImagePlugin import JpegImageFile
from rle import rle

from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, Image, ybr_to_rgb
from dimsehub.dicom.codecs.reconciliation import colour_of, is_partial
from dimsehub.dicom.codecs.streams import Codec, Damaged, Stream
from dimsehub.dicom.codecs.truncation import END, decode_whole

_LARGE = 32 << 20  # samples, above which a frame is decoded at a lower resolution if that suffices


def decompressed(data: bytes, stated: Image, image: Image, syntax: str, step: int = 1) -> Frame:
    """Every `step`th pixel of every `step`th row. `stated` is the header's description."""
    stream = Stream.of(data, syntax)
    size = stream.rows or image.rows, stream.columns, stream.samples
    if stream.precision and size != (image.rows, image.columns, image.samples):
        raise CannotTranscode("its compressed pixels differ in size from frame to frame")
    colour = colour_of(stated, stream) if image.samples == 3 else ""
    if colour == "RGB" and image.photometric == "YBR_FULL":
        raise CannotTranscode("its compressed pixels differ in colour from frame to frame")
    to_rgb = colour == "YCbCr" and image.photometric == "RGB"
    try:
        frame = _in_cells(_components(data, stream, image, colour, step), stream, image)
    except (RuntimeError, ValueError, OSError, SyntaxError, StopIteration, zlib.error):
        raise Damaged from None
    if to_rgb:
        return ybr_to_rgb(frame, image.bits_stored, is_partial=is_partial(stated, stream))
    return frame


def memory_needed(stream: Stream, image: Image, step: int) -> int:
    """About how many bytes the codec takes for one frame, beside the code stream."""
    samples, halvings = image.rows * image.columns * image.samples, _halvings(stream, image, step)
    decoded = image.frame_size >> 2 * halvings
    if stream.codec is Codec.JPEG_2000:  # it works in 32 bits, and keeps each code block's state
        return decoded + (5 * samples >> 2 * halvings) + samples // 6
    if stream.codec is Codec.JPEG:
        return decoded + 2 * samples * stream.is_progressive
    return decoded if stream.codec is Codec.JPEG_LS else 2 * decoded


def _halvings(stream: Stream, image: Image, step: int) -> int:
    """How often the codec itself halves the resolution. Palette indexes cannot be averaged."""
    if image.rows * image.columns * image.samples < _LARGE or image.photometric == "PALETTE COLOR":
        return 0
    most = 0
    if stream.codec is Codec.JPEG and stream.is_lossy and stream.precision == 8:
        most = 3
    elif stream.codec is Codec.JPEG_2000 and (image.samples == 1 or stream.precision == 8):
        most = stream.reductions if 1 < stream.precision <= 16 else 0
    return min(step.bit_length() - 1, most)


def _components(data: bytes, stream: Stream, image: Image, colour: str, step: int) -> Frame:
    halvings = _halvings(stream, image, step)

    def reduced(found: Frame) -> Frame:
        found = found.reshape(-(-image.rows >> halvings), -(-image.columns >> halvings), -1)
        if not halvings:
            return found if step == 1 else found[::step, ::step].copy()
        rows, columns = (np.arange(0, n, step) >> halvings for n in (image.rows, image.columns))
        return np.asarray(found[rows[:, None], columns])

    match stream.codec:
        case Codec.JPEG:
            decode = partial(_jpeg, colour=colour, halvings=halvings)
            return decode_whole(data, stream, lambda whole: reduced(decode(whole)))
        case Codec.JPEG_LS:
            return reduced(_jpeg_ls(_with_end(data), image))
        case Codec.JPEG_2000:
            return reduced(_jpeg_2000(_with_end(data[stream.start :]), stream, halvings))
        case Codec.RLE:
            return reduced(_rle(data, image))
        case Codec.DEFLATE:
            return reduced(
                _plain(zlib.decompressobj(-15).decompress(data, image.frame_size), image)
            )
        case Codec.NONE:
            return reduced(_plain(data, image))


def _in_cells(found: Frame, stream: Stream, image: Image) -> Frame:
    if image.bits_allocated == 1:
        return np.asarray(found != 0).view("u1")
    frame = found.astype(image.dtype, copy=False)
    is_signed = found.dtype.kind == "i"
    if not stream.precision or is_signed == image.signed:
        return frame
    # JPEG knows no sign, and holds the low bits of the two's complement. JPEG 2000 may err in it.
    bits = stream.precision
    if not is_signed and not int(found.max()) >> image.bits_stored + image.low_bit:
        bits = min(bits, image.bits_stored + image.low_bit)
    unused = max(image.bits_allocated - bits, 0)
    return np.asarray((frame << unused) >> unused)


def _with_end(data: bytes) -> bytes:
    """These codecs notice by themselves when a frame is cut off."""
    return data if END in data[-8:] or data.rstrip(b"\0").endswith(END) else data + END


def _jpeg(data: bytes, colour: str, halvings: int) -> Frame:
    # The same space on both sides, so that libjpeg neither guesses nor converts.
    if not halvings:
        return imagecodecs.jpeg8_decode(
            data, colorspace=colour or None, outcolorspace=colour or None
        )
    picture = JpegImageFile(io.BytesIO(data))
    picture.draft(colour or None, (picture.width >> halvings or 1, picture.height >> halvings or 1))
    if colour:
        picture.tile = [picture.tile[0]._replace(args=(colour, colour))]
    return np.asarray(picture)


def _jpeg_ls(data: bytes, image: Image) -> Frame:
    found = imagecodecs.jpegls_decode(data)
    is_planar = found.ndim == 3 and found.shape != (image.rows, image.columns, image.samples)
    return found.transpose(1, 2, 0) if is_planar else found


def _jpeg_2000(data: bytes, stream: Stream, halvings: int) -> Frame:
    if not halvings:
        return imagecodecs.jpeg2k_decode(data, planar=False)
    picture = Jpeg2KImageFile(io.BytesIO(data))
    picture.reduce = halvings
    # Pillow rounds the reduced size to the nearest, where the standard rounds it up.
    picture._size = (
        -(-stream.columns >> halvings) << halvings,
        -(-stream.rows >> halvings) << halvings,
    )
    found = np.asarray(picture)
    # It also makes the values unsigned, and moves them to the top of their bytes.
    values: Frame = found >> 8 * found.itemsize - stream.precision
    return (
        (values - (1 << stream.precision - 1)).view(f"i{found.itemsize}")
        if stream.signed
        else values
    )


def _rle(data: bytes, image: Image) -> Frame:
    if image.bits_allocated == 1:  # one segment, of packed bits or of a byte for each pixel
        return _plain(bytes(rle.decode_segment(data[64:])), image)
    planes = rle.decode_frame(data, image.rows * image.columns, image.bits_allocated, "<")
    return image.frame(planes, planar=True)


def _plain(data: bytes, image: Image) -> Frame:
    if image.bits_allocated > 1 or len(data) >= image.frame_size:
        return image.frame(data[: image.frame_size], planar=False)
    bits = np.unpackbits(np.frombuffer(data, "u1"), bitorder="little")
    return bits[: image.frame_size].reshape(image.rows, image.columns, image.samples)
