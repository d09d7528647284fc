"""What a frame's code stream says about itself (ITU-T T.81, T.87 and T.800)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from pydicom import uid

from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.uids import name_of

# The lossy ones with Huffman or arithmetic coding, sequential or progressive.
RETIRED_JPEG = tuple(f"1.2.840.10008.1.2.4.{number}" for number in range(52, 57))
DEFLATED_FRAMES, NATIVE_FRAMES = "1.2.840.10008.1.2.8.1", "1.2.840.10008.1.2.1.98"
JPEG_START, JPEG_2000_START, JP2_START = b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP"
FRAME_STARTS = (JPEG_START, JPEG_2000_START, JP2_START)
START_OF_SCAN = 0xDA

_JPEG_FRAMES = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}
_JPEG_LS_FRAME, _JFIF, _ADOBE = 0xF7, 0xE0, 0xEE
_CODING_STYLE, _START_OF_TILE = 0x52, 0x90
_SYCC = 18


class Codec(Enum):
    """The kinds of code stream that we decode."""

    JPEG = auto()
    JPEG_LS = auto()
    JPEG_2000 = auto()  # HTJ2K among them
    RLE = auto()
    DEFLATE = auto()
    NONE = auto()


CODEC_OF: dict[str, Codec] = {
    **dict.fromkeys([*uid.JPEGTransferSyntaxes, *RETIRED_JPEG], Codec.JPEG),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, Codec.JPEG_LS),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, Codec.JPEG_2000),
    uid.RLELossless: Codec.RLE,
    DEFLATED_FRAMES: Codec.DEFLATE,
    NATIVE_FRAMES: Codec.NONE,
}


class Damaged(CannotTranscode):
    """A frame is cut off, or is no code stream."""

    def __init__(self, reason: str = "its compressed pixels are damaged") -> None:
        super().__init__(reason)


@dataclass(frozen=True)
class Stream:
    """The header of one frame. A codec that has no header leaves the numbers 0."""

    codec: Codec
    rows: int = 0
    columns: int = 0
    samples: int = 0
    precision: int = 0
    is_lossy: bool = False
    colour: str = ""  # RGB or YCbCr, if its markers say what the decoded components are
    is_full_range: bool = False  # JFIF says so
    is_progressive: bool = False
    signed: bool = False
    start: int = 0  # a JP2 file has boxes before its code stream
    reductions: int = 0  # how often JPEG 2000 can halve its resolution

    @classmethod
    def of(cls, data: bytes, transfer_syntax: str) -> "Stream":
        """The first bytes decide the codec, since senders mix up the JPEG syntaxes."""
        codec = CODEC_OF.get(transfer_syntax)
        try:
            if codec in (Codec.RLE, Codec.DEFLATE, Codec.NONE):
                return cls(codec)
            if data.startswith(JPEG_START):
                return _jpeg(data)
            if data.startswith((JPEG_2000_START, JP2_START)):
                return _jpeg_2000(data)
        except (struct.error, IndexError, ValueError):
            raise Damaged from None
        if codec:
            raise Damaged
        raise CannotTranscode(f"we cannot decode {name_of(transfer_syntax)}")


def segments(data: bytes, at: int) -> Iterator[tuple[int, bytes, int]]:
    """Each marker from here on with its parameters and its end, until something else follows."""
    while at + 4 <= len(data) and data[at] == 0xFF:
        if data[at + 1] == 0xFF:  # fill
            at += 1
            continue
        end = at + 2 + max(int.from_bytes(data[at + 2 : at + 4]), 2)
        yield data[at + 1], data[at + 4 : end], end
        # Some encoders leave a few stray bytes between segments, which libjpeg passes over.
        at = data.find(b"\xff", end, end + 16) if end < len(data) else end
        if at < 0:
            return


def _jpeg(data: bytes) -> Stream:
    kind, frame, is_jfif, transform, scan = 0, b"", False, None, b""
    for marker, body, _ in segments(data, 2):
        if marker in _JPEG_FRAMES or marker == _JPEG_LS_FRAME:
            kind, frame = marker, body
        elif marker == _JFIF:
            is_jfif |= body.startswith(b"JFIF")
        elif marker == _ADOBE and body.startswith(b"Adobe") and len(body) > 11:
            transform = body[11]
        elif marker == START_OF_SCAN:
            scan = body
            break
    precision, rows, columns, samples = struct.unpack_from(">BHHB", frame)
    size = rows, columns, samples, precision
    if kind == _JPEG_LS_FRAME:
        return Stream(Codec.JPEG_LS, *size, is_lossy=bool(scan[-3]))
    if kind & 3 == 3:  # Lossless JPEG converts no colours, whichever markers its encoder wrote.
        return Stream(Codec.JPEG, *size)
    names, sampling = frame[6::3], frame[7::3]
    says_rgb = transform == 0 or names.upper() == b"RGB"
    says_ycbcr = transform == 1 or (is_jfif and names.upper() != b"RGB")
    colour = "" if says_rgb == says_ycbcr else "RGB" if says_rgb else "YCbCr"
    if len({*sampling}) > 1 and names.upper() != b"RGB":  # only chrominance is ever subsampled
        colour = "YCbCr"
    return Stream(Codec.JPEG, *size, True, colour, is_jfif, is_progressive=kind & 3 == 2)


def _jpeg_2000(data: bytes) -> Stream:
    start = data.index(JPEG_2000_START)
    width, height, left, top, samples = struct.unpack_from(">4L16xH", data, start + 8)
    components = data[start + 42 : start + 42 + 3 * samples]
    style = b""
    for marker, body, _ in segments(data, start + 2):
        if marker == _START_OF_TILE:
            break
        style = body if marker == _CODING_STYLE else style
    box = data.find(b"colr\x01", 0, start)
    is_sycc = box > 0 and int.from_bytes(data[box + 7 : box + 11]) == _SYCC
    is_subsampled = len({*components[1::3], *components[2::3]}) > 1
    return Stream(
        Codec.JPEG_2000,
        height - top,
        width - left,
        samples,
        max(each & 0x7F for each in components[::3]) + 1,
        is_lossy=style[9] == 0,
        # The decoder undoes the stream's own colour transform, and converts what is subsampled.
        colour="RGB" if style[4] or is_subsampled else "YCbCr" if is_sycc else "",
        is_full_range=True,
        signed=bool(components[0] & 0x80),
        start=start,
        reductions=style[5],
    )
