"""The HTTP server of a process: health, metrics, and a route for each call of its services.

docs/reference/http.md describes the protocol.
"""

import asyncio
import json
import socket
import ssl
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Collection, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager
from typing import Any

import structlog
import uvicorn
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse, Response, StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel, ValidationError
from starlette.background import BackgroundTask
from starlette.requests import ClientDisconnect
from starlette.routing import BaseRoute
from starlette.types import ASGIApp, Send

from dimsehub import __version__
from dimsehub.contracts.call import REQUEST_HEADER, Call, Calls, FileChunk, StreamedRequest
from dimsehub.contracts.released_calls import not_found_status
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits, TooLarge
from dimsehub.errors import DimsehubError, NotFound, Unavailable, UsageError
from dimsehub.platform.audit.access import AccessRecorder
from dimsehub.platform.oidc.provider import IdentityProvider
from dimsehub.platform.runtime.authentication import FROM_A_SERVICE, AuthMiddleware, Site
from dimsehub.platform.runtime.credentials import Credentials
from dimsehub.platform.runtime.heartbeats import HeartbeatMiddleware
from dimsehub.platform.runtime.http_connections import HttpConnections, PortLimits
from dimsehub.platform.runtime.routes import OPEN, GuardedRoute
from dimsehub.platform.service import Degraded

log = structlog.get_logger()


_STALL_TIMEOUT = 60
_STATUSES = {Unavailable: 503, UsageError: 400, TooLarge: 413}

Readiness = Callable[[], Awaitable[dict[str, str]]]  # each check's name, with "ok" or its failure


def build_app(
    token: str,
    readiness: Readiness,
    offered: Collection[Call[Any, Any]],
    calls: Calls,
    console: Calls | None = None,
    site: Site | None = None,
    limits: Limits = DEFAULT_LIMITS,
    routes: Collection[BaseRoute] = (),
    provider: IdentityProvider | None = None,
) -> ASGIApp:
    """Return the application, with a route for each of the `offered` calls, and `routes`.

    `token` is the hub's own token. `console` knows the named tokens, and `provider` signs others.
    """
    app = FastAPI(title="dimsehub", version=__version__, openapi_url=None)

    async def health(_: Request) -> Response:
        return JSONResponse({"status": "ok", "version": __version__})

    async def ready(request: Request) -> Response:
        allow = request.query_params.get("allow")
        checks = await readiness()
        failures = [result for result in checks.values() if result != "ok"]
        passes = all(allow == "degraded" and isinstance(each, Degraded) for each in failures)
        return JSONResponse({"ready": not failures, "checks": checks}, 200 if passes else 503)

    def metrics(_: Request) -> Response:  # not async, so it runs in a thread, since it can be slow
        return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)

    app.router.routes += [
        GuardedRoute("/healthz", health, needs=OPEN),
        GuardedRoute("/readyz", ready, needs=OPEN),
        GuardedRoute("/metrics", metrics, needs=OPEN),
        *routes,
    ]
    access = AccessRecorder()
    for call in offered:
        # A browser needs GET to save or show a file.
        methods = ["POST", "GET"] if call.response_type is FileChunk else ["POST"]
        endpoint = _route(call, calls, access, limits)
        app.router.routes.append(
            GuardedRoute(call.path, endpoint, needs=call.permissions, methods=methods)
        )
    if site:
        app.router.routes += site.routes
    credentials = Credentials(token, console, provider)
    return AuthMiddleware(HeartbeatMiddleware(app), app.router.routes, credentials)


@asynccontextmanager
async def serving(
    app: ASGIApp,
    listener: socket.socket,
    tls: ssl.SSLContext | None = None,
    limits: PortLimits | None = None,
) -> AsyncIterator[None]:
    """Serve the application on the socket while the block runs."""
    connections = HttpConnections(limits or PortLimits())
    config = uvicorn.Config(
        connections.tracking(app),
        http="h11",  # uvicorn would prefer httptools, which does not limit the size of headers
        ws="none",
        proxy_headers=False,
        lifespan="off",
        log_config=None,
        access_log=False,
        timeout_graceful_shutdown=5,
    )
    config.load()
    server = _Server(config)
    task = asyncio.create_task(server.serve(sockets=[]))
    accepting = asyncio.create_task(connections.accept(listener, tls, server.new_protocol))
    try:
        yield
    finally:
        accepting.cancel()
        await asyncio.wait([accepting])
        listener.close()
        server.should_exit = True
        await task


class _Server(uvicorn.Server):
    """A uvicorn server that neither accepts connections nor handles signals itself."""

    def new_protocol(self, state: dict[str, Any]) -> asyncio.Protocol:
        """Return the HTTP protocol for one connection, whose ASGI scopes get this `state`."""
        protocol_class: Callable[..., asyncio.Protocol] = self.config.http_protocol_class
        return protocol_class(config=self.config, server_state=self.server_state, app_state=state)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


def _route(
    call: Call[Any, Any], calls: Calls, access: AccessRecorder, limits: Limits
) -> Callable[[Request], Awaitable[Response]]:
    """Return the endpoint for one call. It streams the responses as JSON lines or as a file."""
    not_found = not_found_status(call)

    async def endpoint(request: Request) -> Response:
        try:
            call_request = await _parse_request(call, request, limits)
            is_audited = not request.scope.get(FROM_A_SERVICE)
            if call.is_search and is_audited:
                access.record_search(call.path, call_request)
            responses = calls.request(call, call_request)
            if is_audited:
                responses = access.watch(call.audit, call.path, call_request, responses)
            first = await anext(responses, None)  # so that an early failure gets its HTTP status
        except Exception as error:
            failure = _error_body(error, not_found)
            return JSONResponse(failure, failure["status"])
        if call.response_type is FileChunk:
            return _FileResponse(first, responses)
        lines = _json_lines(first, responses, not_found)
        closing = BackgroundTask(_close, lines, responses)  # runs even if the client disconnects
        return StreamingResponse(lines, media_type="application/x-ndjson", background=closing)

    return endpoint


class _FileResponse(StreamingResponse):
    """A download that is made of a call's chunks. The first chunk describes the whole file."""

    def __init__(self, first: FileChunk | None, rest: AsyncGenerator[FileChunk]) -> None:
        first = first or FileChunk(data=b"")
        self._first = first.data
        self._rest = rest
        headers = {"Content-Type": first.kind}
        if first.length:
            headers["Content-Length"] = str(first.length)
        if first.name:
            headers["Content-Disposition"] = f"attachment; filename={first.name}"
        super().__init__((), headers=headers, background=BackgroundTask(_close, rest))

    async def stream_response(self, send: Send) -> None:
        """Send the chunks. A failure leaves the body unfinished, so that the client notices it."""
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        body = {"type": "http.response.body", "more_body": True}
        await send(body | {"body": self._first})
        try:
            async for chunk in self._rest:
                await send(body | {"body": chunk.data})
        except Exception as error:
            log.error("download cut off", reason=_error_body(error)["error"])
        else:
            await send(body | {"more_body": False})


async def read_body(request: Request, limits: Limits, limit: str) -> AsyncIterator[bytes]:
    """Yield the request's body. `limit` names the setting that limits its size."""
    size = 0
    stream = request.stream()
    declared = int(request.headers.get("content-length", 0))
    try:
        while max(size, declared) <= getattr(limits, limit):
            async with asyncio.timeout(_STALL_TIMEOUT):
                piece = await anext(stream, None)
            if piece is None:
                return
            size += len(piece)
            yield piece
        raise TooLarge(f"The request is larger than `limits.{limit}`.")
    except TimeoutError:
        raise UsageError(f"The request stalled for {_STALL_TIMEOUT} s.") from None
    except ClientDisconnect:
        raise UsageError("The upload was cut off.") from None


async def _parse_request(call: Call[Any, Any], request: Request, limits: Limits) -> Any:
    """Parse the call's request from the query string, a header or the body."""
    try:
        if request.method != "POST":
            return call.request_type.model_validate(dict(request.query_params))
        if issubclass(call.request_type, StreamedRequest):
            header = request.headers.get(REQUEST_HEADER, "{}").encode("latin_1")
            return call.request_type.model_validate_json(header).with_content(
                read_body(request, limits, "upload_size")
            )
        body = bytearray()
        async for piece in read_body(request, limits, "request_size"):
            body += piece
        return call.request_type.model_validate_json(body or b"{}")
    except ValidationError as error:
        problem = error.errors()[0]
        location = ".".join(map(str, problem["loc"])) or "the body"
        reason = problem["msg"].removeprefix("Value error, ")
        full_stop = "" if reason.endswith((".", "?")) else "."
        raise UsageError(f"Invalid request at {location}: {reason}{full_stop}") from None


async def _json_lines(
    first: BaseModel | None, responses: AsyncGenerator[BaseModel], not_found: int
) -> AsyncGenerator[str]:
    """Yield each response as a line of JSON. A failure midway ends with an error line."""
    try:
        async with aclosing(responses):
            if first is not None:
                yield first.model_dump_json() + "\n"
            async for response in responses:
                yield response.model_dump_json() + "\n"
    except Exception as error:
        yield json.dumps(_error_body(error, not_found)) + "\n"


async def _close(*streams: AsyncGenerator[Any]) -> None:
    for stream in streams:
        await stream.aclose()


def _error_body(error: Exception, not_found: int = 404) -> dict[str, Any]:
    """Return the error's JSON body. The text of an unexpected error may quote patient data.

    Such an error therefore gets only a general message. `not_found` is the status for `NotFound`.
    """
    if isinstance(error, NotFound):
        return {"error": str(error), "status": not_found, "not_found": True}
    if not isinstance(error, DimsehubError):
        log.error("call failed", exc_info=error)
        return {"error": "An internal error occurred. See the hub's log.", "status": 500}
    status = next((code for kind, code in _STATUSES.items() if isinstance(error, kind)), 500)
    return {"error": str(error), "status": status}
