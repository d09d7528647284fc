"""Retrieve frames, as they are stored or in another transfer syntax (PS3.18 10.4.1.1.6)."""

import re
from collections.abc import Sequence
from itertools import chain

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.codecs.frame_index import FrameIndex
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.web.media_types import MediaType
from dimsehub.dicom.web.pixel_values import FrameReader
from dimsehub.dicom.web.transfer_syntaxes import (
    Representation,
    for_pixels,
    is_video,
    media_type_of,
)
from dimsehub_dicomweb.errors import HttpError
from dimsehub_dicomweb.retrieve.responses import Part, Payload, payload_of
from dimsehub_dicomweb.retrieve.stored_files import StoredFiles

_FRAME_LIST = re.compile(r"[0-9]{1,10}(?:,[0-9]{1,10})*")
ACCEPT_AS_STORED = 'Accept `multipart/related; type="application/octet-stream"; transfer-syntax=*`.'


def parse_frame_list(text: str) -> list[int]:
    """Return the 0-based indexes of the frames that a URL lists."""
    indexes = [int(each) - 1 for each in text.split(",")] if _FRAME_LIST.fullmatch(text) else [-1]
    if min(indexes) < 0 or len(set(indexes)) < len(indexes):
        raise HttpError(400, "Frames are numbered from 1. List each one once, as in `1,2,5`.")
    return indexes


def check_frames(index: FrameIndex, indexes: Sequence[int]) -> None:
    """Fail with 404 unless the instance has these frames."""
    if not index.has_pixels:
        raise HttpError(404, "The instance has no pixel data.")
    count = index.image.frames
    if max(indexes) >= count:
        raise HttpError(404, f"The instance's last frame is number {count}.")


def frames_payload(
    files: StoredFiles, version: StoredVersion, indexes: list[int], accepted: Sequence[MediaType]
) -> Payload:
    """Yield the response with the frames, in the order in which they were requested."""
    with files.open_image(version) as (index, file):
        check_frames(index, indexes)
        reader = FrameReader(index, file)
        if is_video(reader.stored_syntax):
            raise HttpError(406, "A video has no single frames. Retrieve its bulk data instead.")
        yield from frames_in_first_of(for_pixels(accepted, reader.stored_syntax), reader, indexes)


def frames_in_first_of(
    forms: Sequence[Representation], reader: FrameReader, indexes: Sequence[int]
) -> Payload:
    """Yield the frames in the first form in which the first of them can be had."""

    def part(index: int, syntax: str) -> Part:
        frame = reader.frame(index, syntax)
        return Part(media_type_of(syntax), frame.length, frame.pieces(), syntax)

    problem = "no acceptable media type can hold them"
    for is_multipart, syntax in forms:
        if not is_multipart and len(indexes) > 1:
            continue
        try:
            first = part(indexes[0], syntax)
        except CannotTranscode as error:
            problem = str(error)
            continue
        others = (part(index, syntax) for index in indexes[1:])
        yield from payload_of(chain([first], others), is_multipart)
        return
    raise HttpError(406, f"The frames cannot be returned: {problem}. {ACCEPT_AS_STORED}")
