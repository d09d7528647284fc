"""Authentication and authorisation of HTTP requests."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Protocol
from urllib.parse import quote, unquote

from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.routing import BaseRoute
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dimsehub.contracts.call import FOR_HEADER, SERVICE_HEADER, USER_HEADER
from dimsehub.contracts.permissions import HUB_PRINCIPAL, Permission, Principal, roles_with
from dimsehub.errors import Unavailable
from dimsehub.platform.audit import AuditEntry, Participant, acting, record
from dimsehub.platform.audit.recorder import current_buffers
from dimsehub.platform.runtime.credentials import Credentials, InvalidCredentials
from dimsehub.platform.runtime.principal import current_principal
from dimsehub.platform.runtime.routes import PRINCIPAL, GuardedRoute, RouteIndex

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


class Site(Protocol):
    """The web pages of a process."""

    @property
    def routes(self) -> Sequence[BaseRoute]: ...


class AuthMiddleware:
    """Checks the caller of every request against the permission that its route declares.

    It wraps the whole application, so that no route can omit the check. A route that is no
    `GuardedRoute` is refused to everybody.
    """

    def __init__(self, app: ASGIApp, routes: Sequence[BaseRoute], credentials: Credentials) -> None:
        """`routes` are all routes of `app`, in its order."""
        self.routes = routes
        self._app = app
        self._index = RouteIndex(routes)
        self._credentials = credentials
        self._last_seen: dict[Participant, float] = {}
        self._audit_buffers = current_buffers.get()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # The HTTP server may run a request in an empty context, or in that of an earlier request.
        current_buffers.set(self._audit_buffers)
        acting.set(None)
        current_principal.set(None)
        try:
            refusal = await self._check(HTTPConnection(scope))
        except Unavailable as error:
            refusal = error_response(503, f"The token cannot be checked. {error}")
        responder = refusal or self._app
        await responder(scope, receive, partial(_send_with_security_headers, send))

    async def _check(self, request: HTTPConnection) -> Response | None:
        """Return the response that refuses the request, or None if it may proceed."""
        route = self._index.find(request.scope)
        guarded = route if isinstance(route, GuardedRoute) else None
        if guarded and guarded.is_open:
            return None
        caller = await self._authenticate(request, is_page=bool(guarded and guarded.is_page))
        if isinstance(caller, Response):
            return caller
        if route and not guarded:
            return error_response(403, "This route declares no permission, so nobody may use it.")
        request.scope[PRINCIPAL] = caller
        current_principal.set(caller)
        headers = request.headers
        if caller == HUB_PRINCIPAL and SERVICE_HEADER in headers and "authorization" in headers:
            # The service that received the original request has checked the role and audited it.
            request.scope[FROM_A_SERVICE] = True
            if FOR_HEADER in headers:
                acting.set(Participant.model_validate_json(headers[FOR_HEADER]))
            return None
        also = caller.subject or unquote(headers.get(USER_HEADER, ""))[:64]
        by = Participant(name=caller.name, host=client_host(request), also=also)
        acting.set(by)
        self._record_login(by)
        # Without a route, the router answers with 404 or 405, and no endpoint runs.
        if not guarded or any(map(caller.may, guarded.permissions)):
            return None
        record(AuditEntry(kind="not-allowed", failed=True, detail=guarded.path))
        return error_response(403, _missing_role(caller, guarded.permissions))

    async def _authenticate(self, request: HTTPConnection, is_page: bool) -> Principal | Response:
        """Return the caller, or the response for a request without valid credentials."""
        headers = request.headers
        scheme, _, token = headers.get("authorization", "").partition(" ")
        cookie = "" if scheme else request.cookies.get(self._credentials.cookie_name, "")
        is_navigation = is_page and not scheme and "text/html" in headers.get("accept", "")
        if cookie and not is_from_our_page(request):
            if is_navigation:
                return _redirect_to_sign_in(request.scope)
            return error_response(
                403, "A session is valid only for requests from the console's own page."
            )
        allow_cached = not request.scope["path"].startswith("/api/")
        try:
            if cookie:
                return await self._credentials.check_cookie(cookie, allow_cached=allow_cached)
            bearer = token if scheme.lower() == "bearer" else ""
            return await self._credentials.check_token(bearer, allow_cached=allow_cached)
        except InvalidCredentials as invalid:
            if is_navigation:
                return _redirect_to_sign_in(request.scope)
            if token or invalid.name:
                record_failed_login(invalid, request)
            elif PAGE_HEADER not in headers:  # the page asks without a token if it is signed in
                record_failed_login(InvalidCredentials("The caller sent no token."), request)
            return error_response(401, "Send a valid token as `Authorization: Bearer TOKEN`.")

    def _record_login(self, by: Participant) -> None:
        """Record a login if this is the caller's first request for a while."""
        now = time.monotonic()
        if now - self._last_seen.get(by, -_LOGIN_INTERVAL) >= _LOGIN_INTERVAL:
            self._last_seen = {
                caller: at for caller, at in self._last_seen.items() if now - at < _LOGIN_INTERVAL
            }
            record(AuditEntry(kind="login"))
        self._last_seen[by] = now


def _missing_role(caller: Principal, permissions: Sequence[Permission]) -> str:
    """Return the message for a caller who has none of the permissions."""
    allowed = roles_with(*permissions)
    lowest = [role for role in allowed if role in ("read", "operate", "admin")][:1]
    needed = " or ".join([*lowest, *(r for r in allowed if r in ("clinician", "researcher"))])
    holder = caller.name if caller.subject else f"the token {caller.name}"
    return f"This needs the role {needed}, but {holder} has {' and '.join(caller.roles)}."


def _redirect_to_sign_in(scope: Scope) -> Response:
    """Send a browser to the console's page, which signs in if necessary and then comes back.

    A link on another site brings no usable cookie, but the page's own requests do. The address is
    relative, since a proxy may add a prefix. The target is in the fragment, which no server logs.
    """
    path = quote(scope["path"])
    query = scope["query_string"].decode("latin-1")
    target = path.removeprefix("/") + (f"?{query}" if query else "")
    console = "../" * (path.count("/") - 1) or "./"
    return RedirectResponse(f"{console}#/continue?to={quote(target, safe='')}", 303)


def is_from_our_page(request: HTTPConnection) -> bool:
    """Return whether a request comes from the console's own page, to prevent CSRF.

    SameSite is not enough, because it lets a cookie go to a sibling host or another port. Another
    site can set a header only if CORS permits it, which the hub never does. A GET needs no header,
    because it changes nothing.
    """
    is_same_origin = request.headers.get("sec-fetch-site", "none") in ("same-origin", "none")
    is_read = request.scope["method"] in ("GET", "HEAD")
    return is_same_origin and (is_read or PAGE_HEADER in request.headers)


def client_host(request: HTTPConnection) -> str:
    return request.client.host if request.client else ""


def record_failed_login(invalid: InvalidCredentials, request: HTTPConnection) -> None:
    by = Participant(name=invalid.name or "(unknown)", host=client_host(request))
    record(AuditEntry(kind="login", failed=True, by=by, detail=str(invalid)))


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
