"""Responses whose body is compressed with gzip if the client accepts that.

This is for JSON and XML, which shrink to a tenth or less. Pixel data is sent as it is.
"""

import asyncio
import re
import zlib
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing

from starlette.requests import Request
from starlette.responses import Response

from dimsehub_dicomweb.streamed_response import StreamedResponse

_MIN_SIZE = 1400  # a smaller body fits into one packet anyway
_MAX_SIZE_ON_LOOP = 64 * 1024
_LEVEL = 1  # higher levels take several times as long, and gain little on repetitive metadata
_GZIP_FORMAT = 16 + zlib.MAX_WBITS
_CODING = re.compile(r"\s*([\w*-]+)\s*(?:;\s*q\s*=\s*([0-9.]*))?")
_MAX_COLLECTED = 2 * 1024 * 1024
_GZIP_HEADER = {"Content-Encoding": "gzip"}


def accepts_gzip(request: Request) -> bool:
    """Return whether Accept-Encoding gives gzip a weight above 0 (RFC 9110 12.5.3)."""
    members = ",".join(request.headers.getlist("accept-encoding")).lower().split(",")
    weights = {found[1]: found[2] or "1" for found in map(_CODING.match, members) if found}
    return bool(weights.get("gzip", weights.get("*", "0")).strip("0."))


async def whole_response(request: Request, body: bytes, headers: Mapping[str, str]) -> Response:
    """Return a response with this body, compressed if that is accepted and worthwhile."""
    if len(body) < _MIN_SIZE or not accepts_gzip(request):
        return Response(body, headers=headers)
    if len(body) <= _MAX_SIZE_ON_LOOP:
        body = zlib.compress(body, _LEVEL, _GZIP_FORMAT)
    else:
        body = await asyncio.to_thread(zlib.compress, body, _LEVEL, _GZIP_FORMAT)
    return Response(body, headers={**headers, **_GZIP_HEADER})


async def response_of_pieces(
    request: Request, pieces: AsyncGenerator[bytes], headers: Mapping[str, str]
) -> Response:
    """Return a response whose body is streamed if it is long.

    Its start is collected first, so that a failure can usually still get a status and a message.
    """
    if accepts_gzip(request):
        pieces = _compress_pieces(pieces)
        headers = {**headers, **_GZIP_HEADER}
    start = []
    size = 0
    async for piece in pieces:
        start.append(piece)
        size += len(piece)
        if size > _MAX_COLLECTED:
            return StreamedResponse(b"".join(start), pieces, headers)
    return Response(b"".join(start), headers=headers)


async def _compress_pieces(pieces: AsyncGenerator[bytes]) -> AsyncGenerator[bytes]:
    compressor = zlib.compressobj(_LEVEL, wbits=_GZIP_FORMAT)
    async with aclosing(pieces):
        async for piece in pieces:
            if len(piece) <= _MAX_SIZE_ON_LOOP:
                yield compressor.compress(piece)
            else:
                yield await asyncio.to_thread(compressor.compress, piece)
    yield compressor.flush()
