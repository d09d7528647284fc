"""Parse the header of a compressed frame's code stream (ITU-T T.81, T.87 and T.800)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from pydicom import uid

from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.uids import uid_name

# The retired lossy JPEG transfer syntaxes: sequential or progressive, Huffman or arithmetic.
RETIRED_JPEG = tuple(f"1.2.840.10008.1.2.4.{number}" for number in range(52, 57))
DEFLATED_FRAMES = "1.2.840.10008.1.2.8.1"  # Deflated Image Frame Compression
NATIVE_FRAMES = "1.2.840.10008.1.2.1.98"  # Encapsulated Uncompressed
JPEG_START = b"\xff\xd8\xff"
JPEG_2000_START = b"\xff\x4f\xff\x51"
JP2_START = b"\0\0\0\x0cjP"
FRAME_STARTS = (JPEG_START, JPEG_2000_START, JP2_START)

# Markers, each by its second byte.
START_OF_SCAN = 0xDA
_JPEG_FRAMES = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}  # the start-of-frame markers
_JPEG_LS_FRAME = 0xF7
_JFIF = 0xE0
_ADOBE = 0xEE
_CODING_STYLE = 0x52
_START_OF_TILE = 0x90

_SYCC = 18  # the number of the sYCC colour space in a JP2 file


class Codec(Enum):
    """The kinds of code stream that we decode."""

    JPEG = auto()
    JPEG_LS = auto()
    JPEG_2000 = auto()  # including HTJ2K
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


class DamagedCodeStream(CannotTranscode):
    """A compressed frame is truncated, or is not a code stream."""

    def __init__(self, reason: str = "the compressed pixels are damaged") -> None:
        super().__init__(reason)


@dataclass(frozen=True)
class CodeStreamHeader:
    """What the header of one compressed frame says.

    The numbers are 0 if the codec has no header.
    """

    codec: Codec
    rows: int = 0
    columns: int = 0
    samples: int = 0
    precision: int = 0
    is_lossy: bool = False
    colour: str = ""  # RGB or YCbCr, if its markers say what the decoded components are
    is_full_range: bool = False  # the stream's format implies full-range YCbCr
    is_progressive: bool = False
    signed: bool = False
    start: int = 0  # the offset of the code stream; a JP2 file has boxes before it
    reductions: int = 0  # how many times JPEG 2000 can halve the resolution

    @classmethod
    def of(cls, data: bytes, transfer_syntax: str) -> "CodeStreamHeader":
        """Parse a frame's header.

        Its first bytes decide the codec, as senders mix up the syntaxes.
        """
        codec = CODEC_OF.get(transfer_syntax)
        try:
            if codec in (Codec.RLE, Codec.DEFLATE, Codec.NONE):
                return cls(codec)
            if data.startswith(JPEG_START):
                return _parse_jpeg(data)
            if data.startswith((JPEG_2000_START, JP2_START)):
                return _parse_jpeg_2000(data)
        except (struct.error, IndexError, ValueError):
            raise DamagedCodeStream from None
        if codec:
            raise DamagedCodeStream
        raise CannotTranscode(f"there is no decoder for {uid_name(transfer_syntax)}")


def marker_segments(data: bytes, offset: int) -> Iterator[tuple[int, bytes, int]]:
    """Yield the marker, parameters and end offset of each marker segment from `offset` on."""
    while offset + 4 <= len(data) and data[offset] == 0xFF:
        if data[offset + 1] == 0xFF:  # a fill byte
            offset += 1
            continue
        end = offset + 2 + max(int.from_bytes(data[offset + 2 : offset + 4]), 2)
        yield data[offset + 1], data[offset + 4 : end], end
        # Some encoders leave a few stray bytes between segments, which libjpeg passes over.
        offset = data.find(b"\xff", end, end + 16) if end < len(data) else end
        if offset < 0:
            return


def _parse_jpeg(data: bytes) -> CodeStreamHeader:
    frame_marker = 0
    frame = scan = b""  # the parameters of the frame header and of the first scan header
    is_jfif = False
    transform = None
    for marker, body, _ in marker_segments(data, 2):
        if marker in _JPEG_FRAMES or marker == _JPEG_LS_FRAME:
            frame_marker, frame = marker, body
        elif marker == _JFIF:
            is_jfif |= body.startswith(b"JFIF")
        elif marker == _ADOBE and body.startswith(b"Adobe") and len(body) > 11:
            transform = body[11]
        elif marker == START_OF_SCAN:
            scan = body
            break
    precision, rows, columns, samples = struct.unpack_from(">BHHB", frame)
    size = rows, columns, samples, precision
    if frame_marker == _JPEG_LS_FRAME:
        return CodeStreamHeader(Codec.JPEG_LS, *size, is_lossy=bool(scan[-3]))  # the NEAR parameter
    # Lossless JPEG converts no colours, whichever markers its encoder wrote.
    if frame_marker & 3 == 3:
        return CodeStreamHeader(Codec.JPEG, *size)
    component_ids, sampling = frame[6::3], frame[7::3]
    says_rgb = transform == 0 or component_ids.upper() == b"RGB"
    says_ycbcr = transform == 1 or (is_jfif and component_ids.upper() != b"RGB")
    colour = ""
    if says_rgb != says_ycbcr:
        colour = "RGB" if says_rgb else "YCbCr"
    # Only chrominance is ever subsampled.
    if len({*sampling}) > 1 and component_ids.upper() != b"RGB":
        colour = "YCbCr"
    return CodeStreamHeader(
        Codec.JPEG,
        *size,
        is_lossy=True,
        colour=colour,
        is_full_range=is_jfif,
        is_progressive=frame_marker & 3 == 2,
    )


def _parse_jpeg_2000(data: bytes) -> CodeStreamHeader:
    start = data.index(JPEG_2000_START)
    width, height, left, top, samples = struct.unpack_from(">4L16xH", data, start + 8)
    components = data[start + 42 : start + 42 + 3 * samples]
    style = b""
    for marker, body, _ in marker_segments(data, start + 2):
        if marker == _START_OF_TILE:
            break
        style = body if marker == _CODING_STYLE else style
    box = data.find(b"colr\x01", 0, start)
    is_sycc = box > 0 and int.from_bytes(data[box + 7 : box + 11]) == _SYCC
    is_subsampled = len({*components[1::3], *components[2::3]}) > 1
    # The decoder undoes the stream's own colour transform, and converts subsampled colour.
    has_colour_transform = style[4]
    colour = "YCbCr" if is_sycc else ""
    if has_colour_transform or is_subsampled:
        colour = "RGB"
    return CodeStreamHeader(
        Codec.JPEG_2000,
        rows=height - top,
        columns=width - left,
        samples=samples,
        precision=max(depth & 0x7F for depth in components[::3]) + 1,
        is_lossy=style[9] == 0,  # the irreversible wavelet
        colour=colour,
        is_full_range=True,
        signed=bool(components[0] & 0x80),
        start=start,
        reductions=style[5],
    )
