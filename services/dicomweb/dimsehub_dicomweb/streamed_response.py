"""A response whose body is streamed, and is left unfinished if its source fails."""

from collections.abc import AsyncGenerator, Mapping

import structlog
from starlette.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from dimsehub.errors import describe

log = structlog.get_logger()


class StreamedResponse(StreamingResponse):
    """Sends `first`, then the `rest`. After a failure, the client sees a broken connection."""

    def __init__(
        self, first: bytes, rest: AsyncGenerator[bytes], headers: Mapping[str, str]
    ) -> None:
        super().__init__(rest, headers=headers)
        self._first = first
        self._rest = rest

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            await self._rest.aclose()

    async def stream_response(self, send: Send) -> None:
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        body = {"type": "http.response.body", "more_body": True}
        await send(body | {"body": self._first})
        try:
            async for piece in self._rest:
                await send(body | {"body": piece})
        except Exception as error:
            log.error("DICOMweb response cut off", reason=describe(error))
        else:
            await send(body | {"more_body": False})
