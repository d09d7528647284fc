"""Heartbeats in the response to a call, by which another service tells slow from frozen.

A frozen process keeps its connections open. Without heartbeats, its caller would have to wait for
as long as the slowest call may take, although another replica could answer.
"""

import asyncio
from contextlib import suppress

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dimsehub.contracts.call import HEARTBEAT_HEADER

HEARTBEAT_INTERVAL = 1.0

_REQUESTED = (HEARTBEAT_HEADER.lower().encode(), b"1")
_START: Message = {
    "type": "http.response.start",
    "status": 200,
    "headers": [(b"content-type", b"application/x-ndjson")],
}
_EMPTY_LINE: Message = {"type": "http.response.body", "body": b"\n", "more_body": True}


class HeartbeatMiddleware:
    """Adds an empty line each second to a response of JSON lines, if the request asks for that."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if _REQUESTED not in scope.get("headers", ()):
            return await self._app(scope, receive, send)
        response = _Response(send)
        heartbeats = asyncio.create_task(response.send_heartbeats())
        try:
            await self._app(scope, receive, response.send)
        finally:
            heartbeats.cancel()


class _Response:
    """One response. The first heartbeat starts it with status 200, unless the handler was faster.

    The body of a later failure then becomes the error line that may end any response.
    """

    def __init__(self, send: Send) -> None:
        self._send = send
        self._lock = asyncio.Lock()
        self._has_started = self._has_ended = self._is_late_failure = False

    async def send(self, message: Message) -> None:
        async with self._lock:
            if message["type"] != _START["type"]:
                self._has_ended = not message.get("more_body")
                if self._is_late_failure:
                    message = {**message, "body": message["body"] + b"\n"}
            elif self._has_started:
                self._is_late_failure = message["status"] != _START["status"]
                return
            self._has_started = True
            await self._send(message)

    async def send_heartbeats(self) -> None:
        with suppress(OSError):  # the handler notices by itself that the caller has gone
            while True:
                await asyncio.sleep(HEARTBEAT_INTERVAL)
                async with self._lock:
                    if self._has_ended:
                        return
                    if not self._has_started:
                        self._has_started = True
                        await self._send(dict(_START))
                    await self._send(dict(_EMPTY_LINE))
