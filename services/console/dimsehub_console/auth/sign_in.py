"""The HTTP routes by which a browser signs in and out."""

from starlette.requests import HTTPConnection, Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from dimsehub.contracts.call import Calls
from dimsehub.errors import Unavailable
from dimsehub.platform.runtime import authentication
from dimsehub.platform.runtime.authentication import Identity, refused
from dimsehub_console.auth.sessions import LIFETIME_SECONDS, SessionStore

SIGN_IN_PATH = "/sign-in"
_SIGN_OUT_PATH = "/sign-out"


class SignIn:
    """Exchanges a sign-in link (GET) or a token (POST) for a session cookie."""

    def __init__(self, sessions: SessionStore, hub_token: str, calls: Calls) -> None:
        self._sessions = sessions
        self._hub_token = hub_token
        self._calls = calls

    def routes(self) -> list[Route]:
        return [
            Route(SIGN_IN_PATH, self._sign_in, methods=["GET", "POST"]),
            Route(_SIGN_OUT_PATH, self._sign_out, methods=["POST"]),
        ]

    async def identify_by_cookie(self, request: HTTPConnection) -> Identity | None:
        """Return the user of the request's session, or None if it has no session cookie."""
        secret = request.cookies.get(self._sessions.cookie_name)
        return await self._sessions.identify("session", secret) if secret else None

    async def _sign_in(self, request: Request) -> Response:
        try:
            if request.method == "POST":
                return await self._sign_in_with_token(request)
            return await self._sign_in_with_link(request)
        except Unavailable as error:
            return refused(503, f"Signing in is not possible at the moment. {error}")

    async def _sign_in_with_link(self, request: Request) -> Response:
        name, role = await self._sessions.identify("link", request.query_params.get("code", ""))
        if not role:
            authentication.record_wrong_login(name, authentication.host_of(request))
            return RedirectResponse("./#/expired", 303)
        return await self._start_session(name, request, RedirectResponse("./", 303))

    async def _sign_in_with_token(self, request: Request) -> Response:
        if not authentication.is_from_our_page(request):
            return refused(403, "The request came from another site. Sign in on the console page.")
        token = request.headers.get("authorization", "").partition(" ")[2]
        name, role = await authentication.identify(token, self._hub_token, self._calls)
        if not role:
            authentication.record_wrong_login(name, authentication.host_of(request))
            return refused(401, "This token is invalid or has been revoked.")
        return await self._start_session(name, request, Response(status_code=204))

    async def _start_session(
        self, token_name: str, request: Request, response: Response
    ) -> Response:
        """Create a session, and return the response with the session's cookie set."""
        response.set_cookie(
            self._sessions.cookie_name,
            await self._sessions.create("session", token_name),
            max_age=LIFETIME_SECONDS["session"],
            secure="https" in (request.url.scheme, request.headers.get("x-forwarded-proto")),
            httponly=True,
            samesite="strict",
        )
        return response

    async def _sign_out(self, request: Request) -> Response:
        await self._sessions.end_session(request.cookies.get(self._sessions.cookie_name, ""))
        response = Response(status_code=204)
        response.delete_cookie(self._sessions.cookie_name)
        return response
