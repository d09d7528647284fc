"""Choose the transfer syntax of instances and frames from an Accept header (PS3.18 8.7.3)."""

from collections.abc import Iterator, Sequence
from types import MappingProxyType
from typing import NamedTuple

from pydicom import uid

from dimsehub.dicom.codecs.compression import ENCODERS
from dimsehub.dicom.codecs.streams import CODEC_OF, DEFLATED_FRAMES, NATIVE_FRAMES
from dimsehub.dicom.uids import BIG_ENDIAN, DEFLATED, EXPLICIT, IMPLICIT, UNCOMPRESSED
from dimsehub.dicom.web.media_types import (
    DICOM,
    MULTIPART_RELATED,
    OCTET_STREAM,
    MediaType,
    range_includes,
)

_ANY = "*"
_FORBIDDEN = (IMPLICIT, BIG_ENDIAN)  # web services must not use these (PS3.18 8.7.3)
_COMPRESSED = "1.2.840.10008.1.2.4."

# PS3.18 Table 8.7.3-5. The first transfer syntax of each media type is its default.
PIXEL_MEDIA_TYPES = MappingProxyType(
    {
        OCTET_STREAM: (EXPLICIT, NATIVE_FRAMES),
        "image/jpeg": tuple(f"{_COMPRESSED}{number}" for number in (70, *range(50, 67))),
        "image/dicom-rle": (str(uid.RLELossless),),
        "image/jls": tuple(f"{_COMPRESSED}{number}" for number in (80, 81)),
        "image/jp2": tuple(f"{_COMPRESSED}{number}" for number in (90, 91)),
        "image/jpx": tuple(f"{_COMPRESSED}{number}" for number in (92, 93)),
        "image/jphc": tuple(f"{_COMPRESSED}{number}" for number in (201, 202, 203)),
        "image/jxl": tuple(f"{_COMPRESSED}{number}" for number in (110, 111, 112)),
        "application/x-deflate": (DEFLATED_FRAMES,),
        "video/mpeg": tuple(map(str, uid.MPEGTransferSyntaxes[:4])),
        "video/mp4": tuple(map(str, uid.MPEGTransferSyntaxes[4:])),
    }
)
_MEDIA_TYPE_OF = MappingProxyType(
    {syntax: name for name, syntaxes in PIXEL_MEDIA_TYPES.items() for syntax in syntaxes}
)
# Names from earlier editions of the standard, which clients still send.
_CURRENT_NAMES = MappingProxyType(
    {
        "image/x-jls": "image/jls",
        "image/x-dicom-rle": "image/dicom-rle",
        "image/dicom+jpeg": "image/jpeg",
        "image/dicom+jpeg-ls": "image/jls",
        "image/dicom+jp2": "image/jp2",
        "image/dicom+jpx": "image/jpx",
        "image/dicom+rle": "image/dicom-rle",
        "video/mpeg2": "video/mpeg",
    }
)


class Representation(NamedTuple):
    """A form in which the client accepts a resource."""

    is_multipart: bool
    syntax: str


def media_type_of(syntax: str) -> str:
    """Return the media type of pixel data in a transfer syntax."""
    return _MEDIA_TYPE_OF.get(syntax, OCTET_STREAM)


def is_video(syntax: str) -> bool:
    return media_type_of(syntax).startswith("video/")


def content_range_of(accepted: MediaType) -> tuple[bool, str]:
    """Return whether a media range asks for a multipart body, and the range for its content."""
    is_multipart = accepted.includes(MULTIPART_RELATED)
    content = (accepted.part_type or "*/*") if is_multipart else accepted.name
    return is_multipart, _CURRENT_NAMES.get(content, content)


def for_instance(accepted: Sequence[MediaType], stored: str) -> list[Representation]:
    """Return the acceptable forms that an instance could be given, with the preferred one first."""
    unchanged = EXPLICIT if stored in _FORBIDDEN else stored
    candidates = []
    for each in accepted:
        is_multipart, content = content_range_of(each)
        if not range_includes(content, DICOM):
            continue
        requested = each.parameters.get("transfer-syntax")
        # What cannot be decompressed is returned as it is stored (PS3.18 8.7.3.4).
        syntaxes = [requested] if requested else [EXPLICIT, unchanged]
        candidates += [
            (each, Representation(is_multipart, unchanged if syntax == _ANY else syntax))
            for syntax in syntaxes
        ]
    return [
        each
        for each in _without_refused(candidates)
        if each.syntax == unchanged or _can_convert(stored, each.syntax, (EXPLICIT, DEFLATED))
    ]


def for_pixels(accepted: Sequence[MediaType], stored: str) -> list[Representation]:
    """Do as `for_instance` does, for frames. `stored` is Explicit VR Little Endian if native."""
    candidates = [
        (each, Representation(content_range_of(each)[0], syntax))
        for each in accepted
        for syntax in _pixel_syntaxes(each, stored)
    ]
    return [
        each
        for each in _without_refused(candidates)
        if each.syntax == stored or _can_convert(stored, each.syntax, (EXPLICIT,))
    ]


def _pixel_syntaxes(accepted: MediaType, stored: str) -> Iterator[str]:
    """Yield the transfer syntaxes that one media range asks for."""
    _, content = content_range_of(accepted)
    requested = accepted.parameters.get("transfer-syntax")
    if requested:
        syntax = stored if requested == _ANY else requested
        # OHIF asks for application/octet-stream in any syntax, and expects the frames as stored.
        if content == OCTET_STREAM or range_includes(content, media_type_of(syntax)):
            yield syntax
        if requested != _ANY:
            return
    if range_includes(content, OCTET_STREAM):
        yield EXPLICIT
    if content != OCTET_STREAM and range_includes(content, media_type_of(stored)):
        yield stored
    for name, syntaxes in PIXEL_MEDIA_TYPES.items():
        if content != "*/*" and range_includes(content, name):
            yield syntaxes[0]


def _without_refused(
    candidates: Sequence[tuple[MediaType, Representation]],
) -> list[Representation]:
    """Return the candidates, apart from those whose most specific media range has weight 0."""

    def specificity(accepted: MediaType) -> tuple[bool, bool]:
        names_syntax = accepted.parameters.get("transfer-syntax") != _ANY
        return "*" not in content_range_of(accepted)[1], names_syntax

    def is_refused(form: Representation) -> bool:
        ranges = [accepted for accepted, each in candidates if each == form]
        return not max(ranges, key=specificity).weight

    wanted = dict.fromkeys(form for accepted, form in candidates if accepted.weight)
    return [form for form in wanted if not is_refused(form)]


def _can_convert(stored: str, target: str, native_targets: Sequence[str]) -> bool:
    """Return whether there are codecs for this. Lossy compression would make another instance."""
    can_decode = stored in CODEC_OF or stored in (*UNCOMPRESSED, DEFLATED)
    return can_decode and (target in native_targets or target in ENCODERS)
