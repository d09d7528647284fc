"""A response whose body is streamed, and is left unfinished if its source fails."""

import asyncio
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing

import structlog
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from dimsehub.errors import describe

log = structlog.get_logger()


class StreamedResponse(Response):
    """Sends `first`, then the `rest`. After a failure, the client sees a broken connection."""

    def __init__(
        self,
        first: bytes,
        rest: AsyncGenerator[bytes],
        headers: Mapping[str, str],
        status: int = 200,
    ) -> None:
        self.status_code = status
        self.init_headers(headers)
        self._first = first
        self._rest = rest

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = {"type": "http.response.start", "status": self.status_code}
        body = {"type": "http.response.body", "more_body": True}
        disconnected = asyncio.create_task(_wait_for_disconnect(receive))
        try:
            async with aclosing(self._rest):
                await send(start | {"headers": self.raw_headers})
                if scope["method"] != "HEAD":
                    await send(body | {"body": self._first})
                    async for piece in self._rest:
                        if disconnected.done():
                            return
                        await send(body | {"body": piece})
            await send(body | {"more_body": False})
        except Exception as error:
            log.error("DICOMweb response cut off", reason=describe(error))
        finally:
            disconnected.cancel()


async def _wait_for_disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
