"""Read a multipart body (RFC 2046 5.1.1) as it arrives, without holding a part in memory."""

import re
from collections.abc import AsyncGenerator, AsyncIterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from dimsehub.errors import DimsehubError

_CRLF = b"\r\n"
_MAX_HEADER_LENGTH = 16 * 1024
# RFC 2046 allows 70 characters, but Orthanc's boundaries are longer.
_BOUNDARY = re.compile(r"[ -~]{1,256}")
# What follows the boundary: two hyphens after the last part, or else padding and a line break.
_DELIMITER_END = re.compile(rb"--|[ \t]{0,256}\r\n")
_INCOMPLETE_DELIMITER_END = re.compile(rb"-|[ \t]{0,256}\r?")


class MalformedMultipart(DimsehubError):
    """The body breaks the multipart syntax, or ends before its closing boundary."""


@dataclass(frozen=True)
class PartStart:
    """A part begins. The names of its headers are in lower case."""

    headers: dict[str, str]


@dataclass(frozen=True)
class PartEnd:
    """The boundary after a part has arrived, so its content is complete."""


# Each part is a `PartStart`, its content in any number of pieces, and a `PartEnd`.
PartEvent: TypeAlias = PartStart | bytes | PartEnd


class MultipartReader:
    """Turns the pieces of a multipart body into events. How the body is split has no effect."""

    def __init__(self, boundary: str) -> None:
        if not _BOUNDARY.fullmatch(boundary):
            raise MalformedMultipart("The Content-Type needs a `boundary` of ASCII characters.")
        self._delimiter = _CRLF + b"--" + boundary.encode()
        # The bytes that may be the start of a delimiter. The first one needs no line break.
        self._undecided = _CRLF
        self._is_in_part = False
        self._is_closed = False
        self._header: bytearray | None = None  # collects a part's bytes up to its empty line

    def feed(self, data: bytes) -> Iterator[PartEvent]:
        """Yield the events that this piece of the body completes."""
        if self._is_closed:
            return
        data = self._undecided + data
        start = 0
        while True:
            end, delimiter_end = self._find_delimiter(data, start)
            if self._is_in_part:
                yield from self._read_part(data[start:end])
            if not delimiter_end:
                self._undecided = data[end:]
                return
            if self._is_in_part:
                yield from self._end_part()
            if delimiter_end[0] == b"--":
                self._is_closed = True
                return
            self._is_in_part = True
            self._header = bytearray(_CRLF)  # so that a part with no headers has an empty line too
            start = delimiter_end.end()

    def finish(self) -> None:
        """Raise `MalformedMultipart` unless the closing boundary has been read."""
        if self._is_closed:
            return
        if self._is_in_part:
            raise MalformedMultipart("The body ends before its closing boundary.")
        raise MalformedMultipart("The body does not contain the boundary of its Content-Type.")

    def _find_delimiter(self, data: bytes, start: int) -> tuple[int, re.Match[bytes] | None]:
        """Return where the content ends, and the end of the delimiter there if it is complete."""
        position = start
        while (found := data.find(self._delimiter, position)) >= 0:
            position = found + len(self._delimiter)
            if delimiter_end := _DELIMITER_END.match(data, position):
                return found, delimiter_end
            if _INCOMPLETE_DELIMITER_END.fullmatch(data, position):
                return found, None
        # A delimiter has only one carriage return, which is its first byte.
        found = data.rfind(b"\r", max(position, len(data) - len(self._delimiter)))
        if found >= 0 and self._delimiter.startswith(data[found:]):
            return found, None
        return len(data), None

    def _read_part(self, data: bytes) -> Iterator[PartEvent]:
        if self._header is not None:
            searched = max(len(self._header) - 3, 0)
            self._header += data
            end = self._header.find(_CRLF * 2, searched, _MAX_HEADER_LENGTH)
            if end < 0:
                if len(self._header) >= _MAX_HEADER_LENGTH:
                    raise MalformedMultipart("A part has no empty line after its headers.")
                return
            yield PartStart(_parse_headers(self._header[:end]))
            data = bytes(self._header[end + 4 :])
            self._header = None
        if data:
            yield data

    def _end_part(self) -> Iterator[PartEvent]:
        if self._header is not None:  # a part with no content needs no empty line
            yield PartStart(_parse_headers(self._header))
        yield PartEnd()


async def read_parts(body: AsyncIterable[bytes], boundary: str) -> AsyncGenerator[PartEvent]:
    """Yield the events of a multipart body, and raise `MalformedMultipart` if it is incomplete."""
    reader = MultipartReader(boundary)
    async for piece in body:
        for event in reader.feed(piece):
            yield event
    reader.finish()


async def read_single_part(
    body: AsyncIterable[bytes], content_type: str
) -> AsyncGenerator[PartEvent]:
    """Yield a body that is not multipart as the events of one part."""
    yield PartStart({"content-type": content_type})
    async for piece in body:
        yield piece
    yield PartEnd()


def _parse_headers(block: bytearray) -> dict[str, str]:
    unfolded = re.sub(r"\r\n(?=[ \t])", "", block.decode("latin_1"))  # RFC 5322 2.2.3
    headers = {}
    for line in filter(None, unfolded.split("\r\n")):
        name, colon, value = line.partition(":")
        if not colon:
            raise MalformedMultipart("A part has a header with no colon.")
        headers[name.strip(" \t").lower()] = value.strip(" \t")
    return headers
