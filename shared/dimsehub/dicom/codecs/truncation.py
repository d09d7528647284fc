"""Tell a whole JPEG frame from one that is cut off.

libjpeg makes up the rest of a frame that is cut off, and some devices leave out the end marker of
a whole one. So a doubtful frame is decoded with different bytes after its last: if the picture
changes, the decoder needed them.
"""

import re
from collections.abc import Callable

import numpy as np

from dimsehub.dicom.codecs.pixels import Frame
from dimsehub.dicom.codecs.streams import START_OF_SCAN, Damaged, Stream, segments

END = b"\xff\xd9"

_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_FILLERS = (b"\x55\xaa\x33\xcc" * 64, b"\xe9\x1b\x92\x6d" * 64)
_RESTART_INTERVAL = 0xDD


def decode_whole(data: bytes, stream: Stream, decode: Callable[[bytes], Frame]) -> Frame:
    """Raises `Damaged` rather than return pixels that libjpeg has made up."""
    end = data.rfind(END)
    has_end = end > next(at for marker, _, at in segments(data, 2) if marker == START_OF_SCAN)
    if has_end and not stream.is_progressive:
        frame = decode(data)
        # What is made up has the middle value, which no colour conversion changes.
        if (frame[-1, -1] != 1 << stream.precision - 1).all():
            return frame
        del frame
    # Zeros are valid codes, so those that pad a frame must not pass for its end.
    body = data[:end].rstrip(b"\xff") if has_end else data.rstrip(b"\0")
    body += b"\0" * body.endswith(b"\xff")  # that zero was stuffed, and belongs to the data
    if not _has_every_scan(body, stream):
        raise Damaged
    first = decode(body + _FILLERS[0] + END)
    if not np.array_equal(first, decode(body + _FILLERS[1] + END)):
        raise Damaged
    return first


def _has_every_scan(data: bytes, stream: Stream) -> bool:
    """A frame that is cut between two scans or restart intervals needs no further byte."""
    finished: set[tuple[int, int]] = set()  # components and coefficients
    frame, interval, at = b"", 0, 2
    while at < len(data):
        scan = b""
        for marker, body, at in segments(data, at):  # noqa: B020, B007
            if marker == START_OF_SCAN:
                scan = body
                break
            frame = body if 0xC0 <= marker <= 0xCB and marker != 0xC4 else frame
            interval = int.from_bytes(body) if marker == _RESTART_INTERVAL else interval
        if len(scan) < 6:
            break
        end = found.start() if (found := _MARKER.search(data, at)) else len(data)
        components = scan[1:-3:2]
        restarts = sum(1 for _ in _RESTART.finditer(data, at, end)) if interval else 0
        if interval and (restarts + 1) * interval < _units(frame, components, stream):
            return False
        band = range(scan[-3], scan[-2] + 1) if stream.is_progressive else range(64)
        if not (stream.is_progressive and scan[-1] & 0x0F):
            finished |= {(component, each) for component in components for each in band}
        at = end
    return len(finished) >= 64 * stream.samples


def _units(frame: bytes, components: bytes, stream: Stream) -> int:
    """The minimum coded units of a scan (T.81 A.2)."""
    sampling = dict(zip(frame[6::3], frame[7::3], strict=False))
    own = sampling.get(components[0], 0x11) if len(components) == 1 else 0x11
    side, units = 8 if stream.is_lossy else 1, 1
    for length, shift in ((stream.columns, 4), (stream.rows, 0)):
        most = max(each >> shift & 0x0F for each in sampling.values()) or 1
        units *= -(-length * (own >> shift & 0x0F) // (most * side))
    return units
