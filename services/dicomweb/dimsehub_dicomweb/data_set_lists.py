"""The two forms of a list of data sets: a JSON array, and a multipart body of XML documents."""

from collections.abc import Sequence
from typing import Protocol

from starlette.requests import Request

from dimsehub.dicom.web.media_types import (
    DICOM_JSON,
    DICOM_XML,
    MULTIPART_RELATED,
    MediaType,
    choose,
)
from dimsehub.dicom.web.multipart_writer import MultipartWriter
from dimsehub_dicomweb.errors import HttpError
from dimsehub_dicomweb.resources import accepted_types

_OFFERS = (
    MediaType(DICOM_JSON),
    MediaType(MULTIPART_RELATED, {"type": DICOM_XML}),
    MediaType("application/json"),  # editions before 2016 used this, and some clients still do
    MediaType(DICOM_XML),  # some clients name only the type of the parts
)


class ListFormat(Protocol):
    """Writes the body of one response, which has at least one data set."""

    is_xml: bool
    content_type: str

    def join(self, data_sets: Sequence[bytes]) -> bytes:
        """Return the next piece of the body, with these encoded data sets."""

    def end(self) -> bytes:
        """Return the last piece of the body."""


class _JsonArray:
    is_xml = False

    def __init__(self, content_type: str) -> None:
        self.content_type = content_type
        self._has_begun = False

    def join(self, data_sets: Sequence[bytes]) -> bytes:
        start = b"," if self._has_begun else b"["
        self._has_begun = True
        return start + b",".join(data_sets)

    def end(self) -> bytes:
        return b"]"


class _XmlParts:
    is_xml = True

    def __init__(self) -> None:
        self._writer = MultipartWriter(DICOM_XML)
        self.content_type = self._writer.content_type

    def join(self, data_sets: Sequence[bytes]) -> bytes:
        pieces: list[bytes] = []
        for each in data_sets:
            headers = {"Content-Type": DICOM_XML, "Content-Length": str(len(each))}
            pieces += self._writer.part(headers, [each])
        return b"".join(pieces)

    def end(self) -> bytes:
        return self._writer.end()


def negotiate_format(request: Request) -> ListFormat:
    """Return the format that the client prefers, or fail with 406."""
    chosen = choose(accepted_types(request), _OFFERS)
    if chosen is None:
        raise HttpError(
            406, f'Accept either {DICOM_JSON} or {MULTIPART_RELATED}; type="{DICOM_XML}".'
        )
    is_xml = DICOM_XML in (chosen.name, chosen.part_type)
    return _XmlParts() if is_xml else _JsonArray(chosen.name)
