"""Who may use a route. It wraps the whole application, so that no route can forget it."""

import hashlib
import hmac
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Protocol
from urllib.parse import unquote

from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse
from starlette.routing import BaseRoute
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dimsehub.contracts.call import (
    FOR_HEADER,
    SERVICE_HEADER,
    USER_HEADER,
    Calls,
    Role,
    is_at_least,
)
from dimsehub.contracts.calls.console import IDENTIFY, Digest
from dimsehub.errors import Unavailable
from dimsehub.platform.audit import Entry, Party, acting, record
from dimsehub.platform.audit.recorder import current_buffers

OPEN_PATHS = frozenset({"/healthz", "/readyz", "/metrics"})
OWN_TOKEN, TOKEN_PREFIX = "(hub token)", "dh_"
PAGE_HEADER = "Dimsehub-Page"
FROM_A_SERVICE = "dimsehub.from_a_service"  # a key of the request's scope

_SIGNED_IN_FOR = 900  # the first request after so long a pause is a login
_UNLESS_SET = {
    b"cache-control": b"no-store",
    b"x-content-type-options": b"nosniff",
    b"referrer-policy": b"no-referrer",
    b"cross-origin-resource-policy": b"same-origin",
    b"x-frame-options": b"SAMEORIGIN",
}

Identity = tuple[str, Role | None]


class Site(Protocol):
    """Pages for a browser."""

    @property
    def routes(self) -> Sequence[BaseRoute]: ...

    def is_open(self, path: str) -> bool: ...

    async def visitor(self, request: HTTPConnection) -> Identity | None:
        """By its cookie; None if it has none."""


class Guard:
    def __init__(
        self,
        app: ASGIApp,
        token: str,
        roles: Mapping[str, Role],
        console: Calls | None,
        site: Site | None,
    ) -> None:
        """`roles` has the lowest role for each path."""
        self._app, self._token, self._roles = app, token, roles
        self._console, self._site = console, site
        self._seen: dict[Party, float] = {}
        self._audit_buffers = current_buffers.get()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # The HTTP server may run a request in an empty context, or in that of an earlier request.
        current_buffers.set(self._audit_buffers)
        acting.set(None)
        path, refusal = scope["path"], None
        if not (path in OPEN_PATHS or (self._site and self._site.is_open(path))):
            try:
                refusal = await self._refusal(HTTPConnection(scope))
            except Unavailable as error:
                refusal = refused(503, f"The token cannot be checked. {error}")
        await (refusal or self._app)(scope, receive, partial(_with_headers, send))

    async def _refusal(self, request: HTTPConnection) -> JSONResponse | None:
        headers, host, path = request.headers, host_of(request), request.scope["path"]
        scheme, _, given = headers.get("authorization", "").partition(" ")
        visitor = await self._site.visitor(request) if self._site and not scheme else None
        if visitor and not is_from_our_page(request):
            return refused(403, "A session counts only for requests from the console's own page.")
        bearer = given if scheme.lower() == "bearer" else ""
        name, role = visitor or await identify(bearer, self._token, self._console)
        if not role:
            if given or name or PAGE_HEADER not in headers:  # the page asks whether it is signed in
                record_wrong_login(name, host, had_token=bool(given or name))
            return refused(401, "Send a valid token as `Authorization: Bearer TOKEN`.")
        if name == OWN_TOKEN and SERVICE_HEADER in headers and not visitor:
            # The service that was asked first has checked the role, and recorded the query.
            request.scope[FROM_A_SERVICE] = True
            if FOR_HEADER in headers:
                acting.set(Party.model_validate_json(headers[FOR_HEADER]))
            return None
        by = Party(name=name, host=host, also=unquote(headers.get(USER_HEADER, ""))[:64])
        acting.set(by)
        self._sign_in(by)
        if is_at_least(role, needed := self._roles.get(path, "read")):
            return None
        record(Entry(kind="not-allowed", failed=True, detail=path))
        return refused(403, f"This needs the role {needed}, and the token {name} has {role}.")

    def _sign_in(self, by: Party) -> None:
        now = time.monotonic()
        if now - self._seen.get(by, -_SIGNED_IN_FOR) >= _SIGNED_IN_FOR:
            self._seen = {p: at for p, at in self._seen.items() if now - at < _SIGNED_IN_FOR}
            record(Entry(kind="login"))
        self._seen[by] = now


async def identify(token: str, own: str, console: Calls | None) -> Identity:
    if hmac.compare_digest(token.encode(), own.encode()):
        return OWN_TOKEN, "admin"
    if console and token.startswith(TOKEN_PREFIX):
        question = Digest(sha256=digest_of(token))
        for found in [each async for each in console.ask(IDENTIFY, question)]:
            return found.name, None if found.revoked else found.role
    return "", None


def is_from_our_page(request: HTTPConnection) -> bool:
    """SameSite lets a cookie go to a sibling host or another port, so it is not relied on.

    Another site cannot set a header without our leave, which we never give. A GET changes nothing.
    """
    is_ours = request.headers.get("sec-fetch-site", "none") in ("same-origin", "none")
    return is_ours and (request.scope["method"] == "GET" or PAGE_HEADER in request.headers)


def host_of(request: HTTPConnection) -> str:
    return request.client.host if request.client else ""


def record_wrong_login(name: str, host: str, *, had_token: bool = True) -> None:
    detail = "Its token is wrong or revoked." if had_token else "It sent no token."
    by = Party(name=name or "(unknown)", host=host)
    record(Entry(kind="login", failed=True, by=by, detail=detail))


def digest_of(token: str) -> str:
    """A token is 256 random bits, so it needs no salt and no slow hash."""
    return hashlib.sha256(token.encode()).hexdigest()


def refused(status: int, reason: str) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse({"error": reason, "status": status}, status, headers)


async def _with_headers(send: Send, message: Message) -> None:
    if message["type"] == "http.response.start":
        own = {name for name, _ in message["headers"]}
        more = [each for each in _UNLESS_SET.items() if each[0] not in own]
        message["headers"] = [*message["headers"], *more]
    await send(message)
