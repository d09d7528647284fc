"""The HTTP routes by which a browser signs in and out."""

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from dimsehub.errors import Unavailable
from dimsehub.platform.runtime import authentication
from dimsehub.platform.runtime.authentication import error_response
from dimsehub.platform.runtime.credentials import Credentials, InvalidCredentials
from dimsehub.platform.runtime.routes import OPEN, GuardedRoute
from dimsehub_console.auth.sessions import LIFETIME_SECONDS, SessionStore

SIGN_IN_PATH = "/sign-in"
_SIGN_OUT_PATH = "/sign-out"


class SignIn:
    """Exchanges a sign-in link (GET) or a token (POST) for a session cookie."""

    def __init__(self, sessions: SessionStore, credentials: Credentials) -> None:
        self._sessions = sessions
        self._credentials = credentials

    def routes(self) -> list[GuardedRoute]:
        return [
            GuardedRoute(SIGN_IN_PATH, self._sign_in, needs=OPEN, methods=["GET", "POST"]),
            GuardedRoute(_SIGN_OUT_PATH, self._sign_out, needs="signed-in", methods=["POST"]),
        ]

    async def _sign_in(self, request: Request) -> Response:
        try:
            if request.method == "POST":
                return await self._sign_in_with_token(request)
            return await self._sign_in_with_link(request)
        except Unavailable as error:
            return error_response(503, f"Signing in is not possible at the moment. {error}")

    async def _sign_in_with_link(self, request: Request) -> Response:
        holder = await self._sessions.identify("link", request.query_params.get("code", ""))
        if not holder.principal:
            authentication.record_failed_login(InvalidCredentials(name=holder.name), request)
            return RedirectResponse("./#/expired", 303)
        return await self._start_session(
            holder.principal.name, request, RedirectResponse("./", 303)
        )

    async def _sign_in_with_token(self, request: Request) -> Response:
        if not authentication.is_from_our_page(request):
            return error_response(
                403, "The request came from another site. Sign in on the console page."
            )
        token = request.headers.get("authorization", "").partition(" ")[2]
        try:
            caller = await self._credentials.check_token(token)
        except InvalidCredentials as invalid:
            authentication.record_failed_login(invalid, request)
            return error_response(401, "This token is invalid or has been revoked.")
        return await self._start_session(caller.name, request, Response(status_code=204))

    async def _start_session(
        self, token_name: str, request: Request, response: Response
    ) -> Response:
        """Create a session, and return the response with the session's cookie set."""
        response.set_cookie(
            self._credentials.cookie_name,
            await self._sessions.create("session", token_name),
            max_age=LIFETIME_SECONDS["session"],
            secure="https" in (request.url.scheme, request.headers.get("x-forwarded-proto")),
            httponly=True,
            samesite="strict",
        )
        return response

    async def _sign_out(self, request: Request) -> Response:
        await self._sessions.end_session(request.cookies.get(self._credentials.cookie_name, ""))
        response = Response(status_code=204)
        response.delete_cookie(self._credentials.cookie_name)
        return response
