"""Who may use a route. It wraps the whole application, so that no route can forget it."""

import hashlib
import hmac
import time
from collections.abc import Mapping
from typing import get_args
from urllib.parse import unquote

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from dimsehub.audit import Entry, Party, acting, record
from dimsehub.calls.console import IDENTIFY, Digest
from dimsehub.errors import Unavailable
from dimsehub.ports.calls import SERVICE_HEADER, USER_HEADER, Calls, Role

OPEN_PATHS = frozenset({"/healthz", "/readyz", "/metrics"})
OWN_TOKEN, TOKEN_PREFIX = "(hub token)", "dh_"

_RANKS = {role: rank for rank, role in enumerate(get_args(Role))}
_SIGNED_IN_FOR = 900  # HTTP has no sessions; the first request after so long a pause is a login


class Guard:
    def __init__(
        self, app: ASGIApp, token: str, roles: Mapping[str, Role], console: Calls | None
    ) -> None:
        """`roles` has the lowest role for each path."""
        self._app, self._token, self._roles, self._console = app, token.encode(), roles, console
        self._seen: dict[Party, float] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        acting.set(None)
        refusal = None if scope["path"] in OPEN_PATHS else await self._refusal(scope)
        await (refusal or self._app)(scope, receive, send)

    async def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers, host = Headers(scope=scope), (scope.get("client") or [""])[0]
        scheme, _, given = headers.get("authorization", "").partition(" ")
        try:
            name, role = await self._identify(given if scheme.lower() == "bearer" else "")
        except Unavailable as error:
            return _refused(503, f"The token cannot be checked. {error}")
        if not role:
            detail = "Its token is wrong or revoked." if given else "It sent no token."
            by = Party(name=name or "(unknown)", host=host)
            record(Entry(kind="login", failed=True, by=by, detail=detail))
            return _refused(401, "Send a valid token as `Authorization: Bearer TOKEN`.")
        if name == OWN_TOKEN and SERVICE_HEADER in headers:
            return None  # the service that asks has recorded on whose behalf
        acting.set(
            by := Party(name=name, host=host, also=unquote(headers.get(USER_HEADER, ""))[:64])
        )
        self._sign_in(by)
        if _RANKS[role] >= _RANKS[needed := self._roles.get(scope["path"], "read")]:
            return None
        record(Entry(kind="not-allowed", failed=True, detail=scope["path"]))
        return _refused(403, f"This needs the role {needed}, and the token {name} has {role}.")

    async def _identify(self, token: str) -> tuple[str, Role | None]:
        if hmac.compare_digest(token.encode(), self._token):
            return OWN_TOKEN, "admin"
        if self._console and token.startswith(TOKEN_PREFIX):
            question = Digest(sha256=digest_of(token))
            for found in [each async for each in self._console.ask(IDENTIFY, question)]:
                return found.name, None if found.revoked else found.role
        return "", None

    def _sign_in(self, by: Party) -> None:
        now = time.monotonic()
        if now - self._seen.get(by, -_SIGNED_IN_FOR) >= _SIGNED_IN_FOR:
            self._seen = {p: at for p, at in self._seen.items() if now - at < _SIGNED_IN_FOR}
            record(Entry(kind="login"))
        self._seen[by] = now


def digest_of(token: str) -> str:
    """A token is 256 random bits, so it needs no salt and no slow hash."""
    return hashlib.sha256(token.encode()).hexdigest()


def _refused(status: int, reason: str) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse({"error": reason, "status": status}, status, headers)
