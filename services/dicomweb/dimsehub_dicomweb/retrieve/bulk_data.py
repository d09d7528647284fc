"""Retrieve the value that a BulkDataURI names, or a range of its bytes (PS3.18 10.4.1.1.5)."""

import re
from collections.abc import Sequence
from typing import IO, NamedTuple

from pydicom import uid

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import integer_value, to_attributes
from dimsehub.dicom.codecs.decoder import Decoder
from dimsehub.dicom.codecs.pixels import PixelDescription
from dimsehub.dicom.elements import PIXEL_DATA, Elements, FileSpan, Fragments, tag_of
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import BIG_ENDIAN, EXPLICIT
from dimsehub.dicom.web.element_paths import ElementPath, element_at
from dimsehub.dicom.web.media_types import OCTET_STREAM, MediaType, range_includes
from dimsehub.dicom.web.pixel_values import BinaryValue, FrameReader, decoded_value, stored_value
from dimsehub.dicom.web.transfer_syntaxes import (
    content_range_of,
    for_pixels,
    is_video,
    media_type_of,
)
from dimsehub_dicomweb.errors import HttpError
from dimsehub_dicomweb.retrieve.frames import frames_in_first_of
from dimsehub_dicomweb.retrieve.responses import Part, Payload, payload_of
from dimsehub_dicomweb.retrieve.stored_files import StoredFiles

DOCUMENT = tag_of("EncapsulatedDocument")
_DOCUMENT_LENGTH = tag_of("EncapsulatedDocumentLength")
_BYTE_RANGE = re.compile(r"bytes=([0-9]{0,18})-([0-9]{0,18})", re.IGNORECASE)
_NO_SUCH_VALUE = "The instance has no bulk data at this path."
# A browser must not run what a stored document contains with the rights of the console's user.
NO_SCRIPTS = ("Content-Security-Policy", "sandbox; default-src 'none'")


class ValueRequest(NamedTuple):
    """What a client accepts, and its Range header, which may be empty."""

    accepted: Sequence[MediaType]
    byte_range: str


def document_type(sop_class: str) -> str | None:
    """Return the media type of a SOP class's Encapsulated Document, if it has one."""
    match sop_class:
        case uid.EncapsulatedPDFStorage:
            return "application/pdf"
        case uid.EncapsulatedCDAStorage:
            return "text/xml"
        case uid.EncapsulatedSTLStorage:
            return "model/stl"
        case uid.EncapsulatedOBJStorage:
            return "model/obj"
        case uid.EncapsulatedMTLStorage:
            return "model/mtl"
    return None


def bulk_data_payload(
    files: StoredFiles, version: StoredVersion, path: ElementPath, request: ValueRequest
) -> Payload:
    """Yield the response with the value of one element, at any depth."""
    if path == (PIXEL_DATA,):
        with files.open_image(version, waits=True) as (index, file):
            if index.fragments(file) is not None:
                yield from _encapsulated_payload(FrameReader(index, file), request)
            else:
                value = _value_at(index.elements, path, file, index.syntax, files.limits)
                yield from _value_payload(value, [OCTET_STREAM], request)
        return
    with files.open(version) as (file, syntax):
        elements = read_data_set(
            file,
            syntax,
            wanted=frozenset({path[0], _DOCUMENT_LENGTH}),
            keep_item=lambda tag, index: (tag, index) == path[:2],
            limits=files.limits,
        )
        value = _value_at(elements, path, file, syntax, files.limits)
        media_types = [OCTET_STREAM]
        if path == (DOCUMENT,) and (own_type := document_type(version.sop_class_uid)):
            media_types.append(own_type)
            # The stated length leaves out the byte that pads the value.
            stated = integer_value(to_attributes(elements, syntax), "EncapsulatedDocumentLength")
            value = value._replace(length=stated) if stated == value.length - 1 else value
        yield from _value_payload(value, media_types, request)


def _value_at(
    elements: Elements, path: ElementPath, file: IO[bytes], syntax: str, limits: Limits
) -> BinaryValue:
    vr, value = element_at(elements, path) or ("", None)
    if isinstance(value, bytes | FileSpan):
        return stored_value([value], file, vr if syntax == BIG_ENDIAN else "OB")
    _, items = (isinstance(value, Fragments) and element_at(elements, path[:-2])) or ("", None)
    if not isinstance(items, list):
        raise HttpError(404, _NO_SUCH_VALUE)
    icon = items[path[-2]]
    planar = PixelDescription.of(icon, syntax).planar
    return decoded_value(Decoder(icon, file, syntax, limits=limits), planar=planar)


def _encapsulated_payload(reader: FrameReader, request: ValueRequest) -> Payload:
    """Yield compressed pixel data: a video, all frames decoded as one value, or a part for each."""
    stored = reader.stored_syntax
    forms = for_pixels(request.accepted, stored)
    is_one_value = forms and (forms[0].syntax == EXPLICIT or is_video(stored))
    if forms and (is_one_value or (reader.image.frames == 1 and request.byte_range)):
        is_multipart, syntax = forms[0]
        if is_video(stored):
            value = reader.all_fragments()
        else:
            value = reader.all_decoded() if syntax == EXPLICIT else reader.frame(0, syntax)
        part = Part(media_type_of(syntax), value.length, (), syntax)
        return _range_payload(value, part, is_multipart, request.byte_range)
    return frames_in_first_of(forms, reader, range(reader.image.frames))


def _value_payload(value: BinaryValue, media_types: list[str], request: ValueRequest) -> Payload:
    for accepted in request.accepted:
        is_multipart, content = content_range_of(accepted)
        offered = next((each for each in media_types if range_includes(content, each)), None)
        syntax = accepted.parameters.get("transfer-syntax", EXPLICIT)
        if offered and accepted.weight and syntax in (EXPLICIT, "*"):
            part = Part(offered, value.length, ())
            return _range_payload(value, part, is_multipart, request.byte_range)
    raise HttpError(406, f"This value is available only as {' or '.join(media_types)}.")


def _range_payload(value: BinaryValue, part: Part, is_multipart: bool, byte_range: str) -> Payload:
    """Yield the value or the requested range of it. `part` gives its media type."""
    requested = _parse_range(byte_range, value.length)
    start, end = requested or (0, value.length)
    headers = {"Accept-Ranges": "bytes"}
    if requested:
        headers["Content-Range"] = f"bytes {start}-{end - 1}/{value.length}"
    if part.media_type == "text/xml":
        headers.update([NO_SCRIPTS])
    part = part._replace(length=end - start, content=value.read(start, end), headers=headers)
    return payload_of(iter([part]), is_multipart, status=206 if requested else 200)


def _parse_range(header: str, length: int) -> tuple[int, int] | None:
    """Return the start and the end of a single range. Any other is ignored (RFC 9110 14.2)."""
    match = _BYTE_RANGE.fullmatch(header.strip())
    if not match or not any(match.groups()):
        return None
    first, last = match.groups()
    if first and last and int(last) < int(first):
        return None
    start = int(first) if first else max(length - int(last), 0)
    if start >= length:
        message = f"The range lies outside the value, which has {length} bytes."
        raise HttpError(416, message, {"Content-Range": f"bytes */{length}"})
    return start, (min(int(last) + 1, length) if first and last else length)
