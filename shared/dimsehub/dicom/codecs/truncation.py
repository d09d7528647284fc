"""Distinguish a complete JPEG frame from a truncated one.

libjpeg silently invents the rest of a truncated frame, and some devices omit the end marker of a
complete one. A doubtful frame is therefore decoded twice, with different filler bytes appended. If
the two pictures differ, the decoder used the filler, so the frame is truncated.
"""

import re
from collections.abc import Callable

import numpy as np

from dimsehub.dicom.codecs.pixels import Frame
from dimsehub.dicom.codecs.streams import (
    START_OF_SCAN,
    CodeStreamHeader,
    DamagedCodeStream,
    marker_segments,
)

END_MARKER = b"\xff\xd9"

_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_FILLERS = (b"\x55\xaa\x33\xcc" * 64, b"\xe9\x1b\x92\x6d" * 64)
_RESTART_INTERVAL = 0xDD


def decode_if_complete(
    data: bytes, stream: CodeStreamHeader, decode: Callable[[bytes], Frame]
) -> Frame:
    """Decode a JPEG frame, or raise `DamagedCodeStream` if it is truncated."""
    end = data.rfind(END_MARKER)
    has_end = end > next(
        offset for marker, _, offset in marker_segments(data, 2) if marker == START_OF_SCAN
    )
    if has_end and not stream.is_progressive:
        frame = decode(data)
        # Invented pixels have the middle value, which no colour conversion changes.
        if (frame[-1, -1] != 1 << stream.precision - 1).all():
            return frame
        del frame
    # Zeros are valid codes, so strip the padding or it could stand in for missing data.
    body = data[:end].rstrip(b"\xff") if has_end else data.rstrip(b"\0")
    if body.endswith(b"\xff"):
        body += b"\0"  # this zero was byte stuffing, so it belongs to the data
    if not _has_every_scan(body, stream):
        raise DamagedCodeStream
    first = decode(body + _FILLERS[0] + END_MARKER)
    if not np.array_equal(first, decode(body + _FILLERS[1] + END_MARKER)):
        raise DamagedCodeStream
    return first


def _has_every_scan(data: bytes, stream: CodeStreamHeader) -> bool:
    """Check that all scans and restart intervals are present.

    The filler test cannot see a frame that was cut exactly between two of them.
    """
    finished: set[tuple[int, int]] = set()  # pairs of component and coefficient
    frame = b""
    interval = 0
    offset = 2
    while offset < len(data):
        scan = b""
        for marker, body, offset in marker_segments(data, offset):  # noqa: B020, B007
            if marker == START_OF_SCAN:
                scan = body
                break
            if 0xC0 <= marker <= 0xCB and marker != 0xC4:  # a start-of-frame marker
                frame = body
            elif marker == _RESTART_INTERVAL:
                interval = int.from_bytes(body)
        if len(scan) < 6:
            break
        next_marker = _MARKER.search(data, offset)
        end = next_marker.start() if next_marker else len(data)
        components = scan[1:-3:2]
        restarts = sum(1 for _ in _RESTART.finditer(data, offset, end)) if interval else 0
        if interval and (restarts + 1) * interval < _count_mcus(frame, components, stream):
            return False
        band = range(scan[-3], scan[-2] + 1) if stream.is_progressive else range(64)
        if not (stream.is_progressive and scan[-1] & 0x0F):
            finished |= {
                (component, coefficient) for component in components for coefficient in band
            }
        offset = end
    return len(finished) >= 64 * stream.samples


def _count_mcus(frame: bytes, components: bytes, stream: CodeStreamHeader) -> int:
    """Return the number of minimum coded units in a scan (T.81 A.2)."""
    sampling = dict(zip(frame[6::3], frame[7::3], strict=False))
    scan_factors = sampling.get(components[0], 0x11) if len(components) == 1 else 0x11
    block_side = 8 if stream.is_lossy else 1
    units = 1
    for length, shift in ((stream.columns, 4), (stream.rows, 0)):
        max_factor = max(factors >> shift & 0x0F for factors in sampling.values()) or 1
        units *= -(-length * (scan_factors >> shift & 0x0F) // (max_factor * block_side))
    return units
