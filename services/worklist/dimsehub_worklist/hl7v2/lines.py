"""Split a message into segments, and a file into messages, whatever their line endings.

HL7 ends a segment with a carriage return. Senders and editors also use line feeds, mix both
endings, and leave either inside a note. So a line starts a new segment only if it looks like a
segment.
"""

import re
from collections.abc import Iterator

# The standard segments of ADT, order and result messages, and all local ones.
_USUAL_SEGMENTS = """
    ACC AL1 ARV BLG CTD CTI DB1 DG1 DRG DSC ERR EVN FT1 GT1 IAM IN1 IN2 IN3 IPC MRG MSA MSH NK1 NTE
    OBR OBX ORC PD1 PDA PID PR1 PRT PV1 PV2 ROL SFT SPM TQ1 TQ2 UAC UB1 UB2 Z[A-Z0-9]{2}
"""
_USUAL_NAME = "|".join(_USUAL_SEGMENTS.split())
_ANY_NAME = "[A-Z][A-Z0-9]{2}"
_PADDING = " \t\r\n\x00\x1a\ufeff"
_FRAMING = b" \t\r\n\x00\x0b\x1a\x1c"
# A message header or a batch segment, at the start of a line or of an MLLP frame.
_BOUNDARY = re.compile(
    rb"(?:^|[\r\n\x0b\x1a\x1c])(?:\xef\xbb\xbf)?[ \t]*+"
    rb"(?=(?:MSH|FHS|BHS)[^\w\s]{3}|[BF]TS(?:\||[^\w\s]\d*[\r\n]|[\r\n]|\Z))"
)


def split_segments(text: str) -> list[str]:
    """Return the segments. A line break inside a segment becomes one line feed."""
    text = text.strip(_PADDING)
    separator = re.escape(text[3:4])
    usual_segment = rf"(?:{_USUAL_NAME})(?:{separator}|[\r\n]|\Z)"
    # If carriage returns end the segments, a line feed before text such as "MRI|" is part of a
    # note.
    header_end = re.search(r"[\r\n]", text)
    terminator = r"(?:\r\n|\r)" if header_end and header_end[0] == "\r" else r"[\r\n]"
    segment_start = (
        rf"{terminator}[ \t]*+(?={_ANY_NAME}{separator})|[\r\n][ \t]*+(?={usual_segment})"
    )
    pieces = (each.rstrip("\r\n") for each in re.split(segment_start, text))
    # Spaces before a line break are removed. The lookbehind keeps the search linear: without it, a
    # long run of spaces would be scanned again from each of them.
    return [
        re.sub(r"(?<![ \t])[ \t]*+(?:\r\n?|\n)", "\n", piece) for piece in pieces if piece.strip()
    ]


def split_file(content: bytes) -> Iterator[bytes]:
    """Yield each message and batch segment of a file, with or without MLLP framing."""
    for part in _BOUNDARY.split(content)[1:]:
        yield part.partition(b"\x1c")[0].rstrip(_FRAMING)
