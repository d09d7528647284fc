"""Send a response that a blocking generator makes, with little of it in memory at a time."""

import asyncio
from collections.abc import AsyncGenerator, Generator, Iterable, Iterator, Mapping
from itertools import chain
from typing import NamedTuple, TypeAlias

from starlette.responses import Response

from dimsehub.dicom.web.multipart_writer import MultipartWriter
from dimsehub.util.threads import WorkerThreads
from dimsehub_dicomweb.errors import HttpError
from dimsehub_dicomweb.etags import cache_headers
from dimsehub_dicomweb.streamed_response import StreamedResponse

_BATCH_SIZE = 1 << 20  # handing smaller amounts between threads would cost more than reading them


class Head(NamedTuple):
    """The status and the headers of a response."""

    headers: Mapping[str, str]
    status: int = 200


class Part(NamedTuple):
    """One representation, which becomes a part of a multipart body or else the whole body."""

    media_type: str
    length: int
    content: Iterable[bytes]
    syntax: str = ""
    headers: Mapping[str, str] | None = None

    @property
    def all_headers(self) -> dict[str, str]:
        parameter = f"; transfer-syntax={self.syntax}" if self.syntax else ""
        described = {
            "Content-Type": self.media_type + parameter,
            "Content-Length": str(self.length),
        }
        return {**described, **(self.headers or {})}


Payload: TypeAlias = Generator[Head | bytes]  # one `Head`, and then the pieces of the body


def payload_of(
    parts: Iterator[Part], is_multipart: bool, warnings: Iterable[str] = (), status: int = 200
) -> Payload:
    """Yield a response with these parts. Unless it is multipart, there must be only one."""
    if (first := next(parts, None)) is None:
        raise HttpError(406, "Nothing in this resource can be returned in the requested form.")
    content = iter(first.content)
    # The first piece is read now, so that a failure to read it still gets an error status.
    first = first._replace(content=chain([next(content, b"")], content))
    headers = {"Warning": joined} if (joined := ", ".join(warnings)) else {}
    if not is_multipart:
        yield Head(first.all_headers | headers, status)
        yield from first.content
        return
    writer = MultipartWriter(first.media_type)
    yield Head({"Content-Type": writer.content_type} | headers, status)
    for part in chain([first], parts):
        yield from writer.part(part.all_headers, part.content)
    yield writer.end()


async def respond(threads: WorkerThreads, payload: Payload, etag: str) -> Response:
    """Start the payload in a thread. A failure before its `Head` is raised here."""
    batches = _Batches(payload)
    head, first = await threads.run(batches.start)
    is_cacheable = etag and head.status == 200
    caching = cache_headers(etag) if is_cacheable else {"Cache-Control": "no-store"}
    headers = {**head.headers, **caching, "X-Content-Type-Options": "nosniff"}
    if batches.is_complete:
        return Response(first, head.status, headers)
    pieces = _read_ahead(first, batches, threads)
    return StreamedResponse(await anext(pieces), pieces, headers, head.status)


class _Batches:
    """Joins a payload's pieces into batches. Its methods block."""

    def __init__(self, payload: Payload) -> None:
        self._payload = payload
        self.is_complete = False
        self.failure: Exception | None = None

    def start(self) -> tuple[Head, bytes]:
        head = next(self._payload)
        assert isinstance(head, Head)
        return head, self.read()

    def read(self) -> bytes:
        pieces = []
        size = 0
        try:
            for piece in self._payload:
                assert isinstance(piece, bytes)
                pieces.append(piece)
                size += len(piece)
                if size >= _BATCH_SIZE:
                    break
            else:
                self.is_complete = True
        except Exception as error:
            self.failure = error
        return b"".join(pieces)

    def close(self) -> None:
        self._payload.close()


async def _read_ahead(
    batch: bytes, batches: _Batches, threads: WorkerThreads
) -> AsyncGenerator[bytes]:
    """Yield `batch` and the batches after it. A thread reads each while the one before is sent."""
    reading: asyncio.Future[bytes] | None = None
    try:
        while not (batches.is_complete or batches.failure):
            reading = threads.run(batches.read)
            yield batch
            batch = await asyncio.shield(reading)
        yield batch
        if batches.failure:
            raise batches.failure
    finally:
        if reading and not reading.done():  # a generator cannot be closed while it runs
            reading.add_done_callback(lambda _: batches.close())
        else:
            batches.close()
