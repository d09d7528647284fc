"""Authentication and authorisation of HTTP requests."""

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
    role_includes,
)
from dimsehub.contracts.calls.console import IDENTIFY, IdentifyRequest
from dimsehub.errors import Unavailable
from dimsehub.platform.audit import AuditEntry, Participant, acting, record
from dimsehub.platform.audit.recorder import current_buffers

OPEN_PATHS = frozenset({"/healthz", "/readyz", "/metrics"})
HUB_TOKEN_NAME = (
    "(hub token)"  # the name under which the hub's own token appears in the audit trail
)
TOKEN_PREFIX = "dh_"
PAGE_HEADER = "Dimsehub-Page"
FROM_A_SERVICE = "dimsehub.from_a_service"  # set in the ASGI scope of a call between services

_LOGIN_INTERVAL = 900  # a request after a pause of this many seconds counts as a login
_SECURITY_HEADERS = {
    b"cache-control": b"no-store",
    b"x-content-type-options": b"nosniff",
    b"referrer-policy": b"no-referrer",
    b"cross-origin-resource-policy": b"same-origin",
    b"x-frame-options": b"SAMEORIGIN",
}

CallerIdentity = tuple[str, Role | None]  # the token's name, and its role if the token is valid


class Site(Protocol):
    """The web pages of a process, and the sessions of the browsers that use them."""

    @property
    def routes(self) -> Sequence[BaseRoute]: ...

    def is_open(self, path: str) -> bool:
        """Return whether this path needs no authentication."""

    async def visitor(self, request: HTTPConnection) -> CallerIdentity | None:
        """Identify the caller by the session cookie. Return None if there is no cookie."""


class AuthMiddleware:
    """Checks the token and the role of every request.

    It wraps the whole application, so that no route can omit the check.
    """

    def __init__(
        self,
        app: ASGIApp,
        token: str,
        roles: Mapping[str, Role],
        console: Calls | None,
        site: Site | None,
    ) -> None:
        """`roles` maps each path to the lowest role that may use it."""
        self._app = app
        self._token = token
        self._roles = roles
        self._console = console
        self._site = site
        self._last_seen: dict[Participant, float] = {}
        self._audit_buffers = current_buffers.get()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # The HTTP server may run a request in an empty context, or in that of an earlier request.
        current_buffers.set(self._audit_buffers)
        acting.set(None)
        path = scope["path"]
        refusal = None
        if not (path in OPEN_PATHS or (self._site and self._site.is_open(path))):
            try:
                refusal = await self._check(HTTPConnection(scope))
            except Unavailable as error:
                refusal = error_response(503, f"The token cannot be checked. {error}")
        responder = refusal or self._app
        await responder(scope, receive, partial(_send_with_security_headers, send))

    async def _check(self, request: HTTPConnection) -> JSONResponse | None:
        """Return the error response for the request, or None if it may proceed."""
        headers = request.headers
        host = client_host(request)
        path = request.scope["path"]
        scheme, _, credentials = headers.get("authorization", "").partition(" ")
        visitor = await self._site.visitor(request) if self._site and not scheme else None
        if visitor and not is_from_our_page(request):
            return error_response(
                403, "A session is valid only for requests from the console's own page."
            )
        bearer = credentials if scheme.lower() == "bearer" else ""
        name, role = visitor or await identify(bearer, self._token, self._console)
        if not role:
            # The console's page sends no token to find out whether it is signed in.
            if credentials or name or PAGE_HEADER not in headers:
                record_failed_login(name, host, had_token=bool(credentials or name))
            return error_response(401, "Send a valid token as `Authorization: Bearer TOKEN`.")
        if name == HUB_TOKEN_NAME and SERVICE_HEADER in headers and not visitor:
            # The service that received the original request has checked the role and audited it.
            request.scope[FROM_A_SERVICE] = True
            if FOR_HEADER in headers:
                acting.set(Participant.model_validate_json(headers[FOR_HEADER]))
            return None
        by = Participant(name=name, host=host, also=unquote(headers.get(USER_HEADER, ""))[:64])
        acting.set(by)
        self._record_login(by)
        needed = self._roles.get(path, "read")
        if role_includes(role, needed):
            return None
        record(AuditEntry(kind="not-allowed", failed=True, detail=path))
        return error_response(
            403, f"This needs the role {needed}, but the token {name} has {role}."
        )

    def _record_login(self, by: Participant) -> None:
        """Record a login if this is the caller's first request for a while."""
        now = time.monotonic()
        if now - self._last_seen.get(by, -_LOGIN_INTERVAL) >= _LOGIN_INTERVAL:
            self._last_seen = {
                caller: at for caller, at in self._last_seen.items() if now - at < _LOGIN_INTERVAL
            }
            record(AuditEntry(kind="login"))
        self._last_seen[by] = now


async def identify(token: str, hub_token: str, console: Calls | None) -> CallerIdentity:
    """Return the name and role of a token. The role is None if it is unknown or revoked."""
    if hmac.compare_digest(token.encode(), hub_token.encode()):
        return HUB_TOKEN_NAME, "admin"
    if console and token.startswith(TOKEN_PREFIX):
        request = IdentifyRequest(sha256=token_digest(token))
        if matches := [each async for each in console.request(IDENTIFY, request)]:
            match = matches[0]
            return match.name, None if match.revoked else match.role
    return "", None


def is_from_our_page(request: HTTPConnection) -> bool:
    """Return whether a request comes from the console's own page, to prevent CSRF.

    SameSite is not enough, because it lets a cookie go to a sibling host or another port. Another
    site can set a header only if CORS permits it, which the hub never does. A GET needs no header,
    because it changes nothing.
    """
    is_same_origin = request.headers.get("sec-fetch-site", "none") in ("same-origin", "none")
    return is_same_origin and (request.scope["method"] == "GET" or PAGE_HEADER in request.headers)


def client_host(request: HTTPConnection) -> str:
    return request.client.host if request.client else ""


def record_failed_login(name: str, host: str, *, had_token: bool = True) -> None:
    detail = "The token is wrong or revoked." if had_token else "The caller sent no token."
    by = Participant(name=name or "(unknown)", host=host)
    record(AuditEntry(kind="login", failed=True, by=by, detail=detail))


def token_digest(token: str) -> str:
    """Return the hash under which a token is stored.

    A token has 256 random bits, so it needs neither a salt nor a slow hash.
    """
    return hashlib.sha256(token.encode()).hexdigest()


def error_response(status: int, reason: str) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse({"error": reason, "status": status}, status, headers)


async def _send_with_security_headers(send: Send, message: Message) -> None:
    """Send a message, adding the security headers that the response has not set itself."""
    if message["type"] == "http.response.start":
        present = {name for name, _ in message["headers"]}
        added = [(name, value) for name, value in _SECURITY_HEADERS.items() if name not in present]
        message["headers"] = [*message["headers"], *added]
    await send(message)
