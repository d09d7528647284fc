"""The HTTP side of a process: health, metrics, and the calls that its services answer."""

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
from starlette.types import ASGIApp, Send

from dimsehub import __version__
from dimsehub.contracts.call import QUESTION_HEADER, Call, Calls, Chunk, WithContent
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits, TooLarge
from dimsehub.errors import DimsehubError, Unavailable, UsageError
from dimsehub.platform.audit.access import AccessRecorder
from dimsehub.platform.runtime.authentication import FROM_A_SERVICE, Guard, Site
from dimsehub.platform.service import Degraded

log = structlog.get_logger()


_STALL = 60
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
) -> ASGIApp:
    app = FastAPI(title="dimsehub", version=__version__, openapi_url=None)

    @app.get("/healthz")
    async def health() -> Response:
        return JSONResponse({"status": "ok", "version": __version__})

    @app.get("/readyz")
    async def ready(allow: str = "") -> Response:
        checks = await readiness()
        failures = [result for result in checks.values() if result != "ok"]
        passes = all(allow == "degraded" and isinstance(each, Degraded) for each in failures)
        return JSONResponse({"ready": not failures, "checks": checks}, 200 if passes else 503)

    @app.get("/metrics")
    def metrics() -> Response:  # in a thread, since many peers make it long
        return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)

    access = AccessRecorder()
    for call in offered:
        # A browser can only GET a file that it is to save or show.
        methods = ["POST", "GET"] if call.answer is Chunk else ["POST"]
        app.add_route(call.path, _route(call, calls, access, limits), methods)
    app.router.routes += site.routes if site else ()
    return Guard(app, token, {call.path: call.role for call in offered}, console, site)


@asynccontextmanager
async def serving(
    app: ASGIApp, listener: socket.socket, tls: ssl.SSLContext | None = None
) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        proxy_headers=False,
        lifespan="off",
        log_config=None,
        access_log=False,
        timeout_graceful_shutdown=5,
    )
    config.load()
    config.ssl = tls
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await task


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the host decides when to stop


def _route(
    call: Call[Any, Any], calls: Calls, access: AccessRecorder, limits: Limits
) -> Callable[[Request], Awaitable[Response]]:
    async def answer(request: Request) -> Response:
        try:
            question = await _question(call, request, limits)
            is_audited = not request.scope.get(FROM_A_SERVICE)
            if call.is_search and is_audited:
                access.record_search(call.path, question)
            answers = calls.ask(call, question)
            if is_audited:
                answers = access.watch(call.audit, call.path, question, answers)
            first = await anext(answers, None)  # so that an early failure gets its HTTP status
        except Exception as error:
            failure = _failure(error)
            return JSONResponse(failure, failure["status"])
        if call.answer is Chunk:
            return _File(first, answers)
        lines = _lines(first, answers)
        closing = BackgroundTask(_close, lines, answers)  # also when the caller has hung up
        return StreamingResponse(lines, media_type="application/x-ndjson", background=closing)

    return answer


class _File(StreamingResponse):
    def __init__(self, first: Chunk | None, rest: AsyncGenerator[Chunk]) -> None:
        first = first or Chunk(data=b"")
        self._first, self._rest = first.data, rest
        headers = {"Content-Type": first.kind}
        headers |= {"Content-Length": str(first.length)} if first.length else {}
        if first.name:
            headers["Content-Disposition"] = f"attachment; filename={first.name}"
        super().__init__((), headers=headers, background=BackgroundTask(_close, rest))

    async def stream_response(self, send: Send) -> None:
        """A failure leaves the body unfinished, so that no client takes the file for whole."""
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        body = {"type": "http.response.body", "more_body": True}
        await send(body | {"body": self._first})
        try:
            async for chunk in self._rest:
                await send(body | {"body": chunk.data})
        except Exception as error:
            log.error("download cut off", reason=_failure(error)["error"])
        else:
            await send(body | {"more_body": False})


async def _content(request: Request, limits: Limits, limit: str) -> AsyncIterator[bytes]:
    size, stream = 0, request.stream()
    declared = int(request.headers.get("content-length", 0))
    try:
        while max(size, declared) <= getattr(limits, limit):
            async with asyncio.timeout(_STALL):
                piece = await anext(stream, None)
            if piece is None:
                return
            size += len(piece)
            yield piece
        raise TooLarge(f"The request is larger than `limits.{limit}`.")
    except TimeoutError:
        raise UsageError(f"The request stalled for {_STALL} s.") from None
    except ClientDisconnect:
        raise UsageError("The upload was cut off.") from None


async def _question(call: Call[Any, Any], request: Request, limits: Limits) -> Any:
    try:
        if request.method != "POST":
            return call.question.model_validate(dict(request.query_params))
        if issubclass(call.question, WithContent):
            given = request.headers.get(QUESTION_HEADER, "{}").encode("latin_1")
            return call.question.model_validate_json(given).carrying(
                _content(request, limits, "upload_size")
            )
        body = bytearray()
        async for piece in _content(request, limits, "request_size"):
            body += piece
        return call.question.model_validate_json(body or b"{}")
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"])) or "the body"
        why = problem["msg"].removeprefix("Value error, ")
        raise UsageError(f"Wrong request at {where}: {why}.") from None


async def _lines(
    first: BaseModel | None, answers: AsyncGenerator[BaseModel]
) -> AsyncGenerator[str]:
    try:
        async with aclosing(answers):
            if first is not None:
                yield first.model_dump_json() + "\n"
            async for answer in answers:
                yield answer.model_dump_json() + "\n"
    except Exception as error:
        yield json.dumps(_failure(error)) + "\n"


async def _close(*streams: AsyncGenerator[Any]) -> None:
    for stream in streams:
        await stream.aclose()


def _failure(error: Exception) -> dict[str, Any]:
    if not isinstance(error, DimsehubError):
        log.error("call failed", exc_info=error)
        return {"error": "Internal error; see the hub's log", "status": 500}
    status = next((code for kind, code in _STATUSES.items() if isinstance(error, kind)), 500)
    return {"error": str(error), "status": status}
