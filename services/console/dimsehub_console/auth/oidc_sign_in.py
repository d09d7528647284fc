"""The HTTP routes by which a browser signs in at the identity provider, and is signed out by it.

They redirect only to the provider and to the console's page. That page itself remembers where the
user wanted to go, so no parameter of these routes names a destination.
"""

import hmac
import secrets
from urllib.parse import parse_qs

import structlog
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response

from dimsehub.errors import Unavailable
from dimsehub.platform.audit import AuditEntry, Participant, record
from dimsehub.platform.oidc.provider import IdentityProvider
from dimsehub.platform.ports.tables import Tables
from dimsehub.platform.principal import InvalidCredentials, NoRole
from dimsehub.platform.runtime.authentication import error_response, record_failed_login
from dimsehub.platform.runtime.credentials import session_cookie_name
from dimsehub.platform.runtime.routes import OPEN, GuardedRoute
from dimsehub_console.auth.oidc_client import CALLBACK_PATH, OidcClient, SignInAttempt
from dimsehub_console.auth.person_sessions import PersonSessionStore
from dimsehub_console.auth.sessions import keyed_digest

log = structlog.get_logger()

_START_PATH = "/oidc/sign-in"
_LOGOUT_PATH = "/oidc/back-channel-logout"
_ATTEMPT_SECONDS = 900  # how long the user may take at the provider
_MAX_LOGOUT_SIZE = 32_768


class OidcSignIn:
    """Exchanges a sign-in at the identity provider for a session cookie.

    An attempt is stored only in a cookie of the browser, so any replica can finish it.
    """

    def __init__(self, provider: IdentityProvider, tables: Tables, hub_token: str) -> None:
        self.sessions = PersonSessionStore(tables, hub_token, provider.settings)
        self._settings = provider.settings
        self._client = OidcClient(provider)
        self._hub_token = hub_token
        self._cookie_name = session_cookie_name(hub_token)
        self._is_secure = self._client.console_url.startswith("https:")
        self.start_url = self._client.console_url + _START_PATH

    def routes(self) -> list[GuardedRoute]:
        return [
            GuardedRoute(_START_PATH, self._start, needs=OPEN),
            GuardedRoute(CALLBACK_PATH, self._finish, needs=OPEN),
            GuardedRoute(_LOGOUT_PATH, self._back_channel_logout, needs=OPEN, methods=["POST"]),
        ]

    async def sign_out(self, secret: str) -> str | None:
        """End a person's session, and return where the browser must go next, if anywhere."""
        id_token = await self.sessions.end(secret)
        try:
            return await self._client.logout_url(id_token) if id_token else None
        except Unavailable:
            return self._problem_url("still-signed-in")

    async def _start(self, request: Request) -> Response:
        seed = secrets.token_urlsafe(32)
        attempt = self._attempt(seed)
        ask_again = request.query_params.get("account") == "other"
        try:
            url = await self._client.authorization_url(attempt, ask_again=ask_again)
        except Unavailable as error:
            return self._refuse(request, error)
        response = RedirectResponse(url, 303)
        # A strict cookie would not come back with the redirect from the provider's site.
        response.set_cookie(
            self._attempt_cookie(attempt.state),
            seed,
            max_age=_ATTEMPT_SECONDS,
            path=None,
            secure=self._is_secure,
            httponly=True,
            samesite="lax",
        )
        return response

    async def _finish(self, request: Request) -> Response:
        state = request.query_params.get("state", "")
        seed = request.cookies.get(self._attempt_cookie(state), "")
        attempt = self._attempt(seed)
        if not (seed and hmac.compare_digest(state.encode(), attempt.state.encode())):
            reason = "This browser did not start the sign-in, or it took too long."
            return self._refuse(request, InvalidCredentials(reason))
        try:
            response = await self._start_session(request, attempt)
        except (InvalidCredentials, Unavailable) as error:
            response = self._refuse(request, error)
        response.set_cookie(self._attempt_cookie(state), "", max_age=0, path=None)
        return response

    async def _start_session(self, request: Request, attempt: SignInAttempt) -> Response:
        query = request.query_params
        if query.get("iss", self._settings.issuer) != self._settings.issuer:  # RFC 9207 2.4
            raise InvalidCredentials("The response is from another issuer than `oidc.issuer`.")
        if not query.get("code"):
            error = query.get("error", "")[:64]
            raise InvalidCredentials(f"The identity provider refused the sign-in: {error!r}.")
        claims, id_token = await self._client.redeem(query["code"], attempt)
        response = RedirectResponse(f"{self._client.console_url}/#/signed-in", 303)
        response.set_cookie(
            self._cookie_name,
            await self.sessions.create(claims, id_token),
            secure=self._is_secure,
            httponly=True,
            samesite="strict",
        )
        return response

    def _refuse(self, request: Request, error: InvalidCredentials | Unavailable) -> Response:
        """Record why a sign-in failed, and send the browser to the page that explains it."""
        if isinstance(error, Unavailable):
            log.warning("cannot sign in with the identity provider", reason=str(error))
            return RedirectResponse(self._problem_url("unavailable"), 303)
        record_failed_login(error, request)
        problem = "no-role" if isinstance(error, NoRole) else "failed"
        return RedirectResponse(self._problem_url(problem), 303)

    async def _back_channel_logout(self, request: Request) -> Response:
        """End the sessions of a person who has signed out at the provider, or was signed out."""
        body = b""
        async for piece in request.stream():
            body += piece
            if len(body) > _MAX_LOGOUT_SIZE:
                return error_response(413, "This is too large for a logout token.")
        token = parse_qs(body.decode("latin-1")).get("logout_token", [""])[0]
        try:
            names = await self.sessions.end_all(*await self._client.check_logout_token(token))
        except InvalidCredentials as error:
            return JSONResponse({"error": "invalid_request", "error_description": str(error)}, 400)
        except Unavailable as error:
            return error_response(503, f"The session cannot be ended at the moment. {error}")
        for name in names:
            detail = "The identity provider ended the session."
            record(AuditEntry(kind="logout", by=Participant(name=name), detail=detail))
        return Response()

    def _attempt(self, seed: str) -> SignInAttempt:
        """Derive the secrets of an attempt from the random value in its cookie."""
        return SignInAttempt(
            *(keyed_digest(self._hub_token, name, seed) for name in SignInAttempt._fields)
        )

    def _attempt_cookie(self, state: str) -> str:
        """Return a name for each attempt, since several tabs may sign in at once."""
        return f"{self._cookie_name}_{state[:8]}"

    def _problem_url(self, problem: str) -> str:
        return f"{self._client.console_url}/#/sign-in?problem={problem}"
