"""The routes that are no calls: the page's files, signing in and out, and the API's description."""

from collections.abc import Sequence
from pathlib import Path

from starlette.requests import HTTPConnection, Request
from starlette.responses import FileResponse, JSONResponse, RedirectResponse, Response
from starlette.routing import BaseRoute, Route

from dimsehub.contracts.call import Calls
from dimsehub.errors import Unavailable
from dimsehub.platform.runtime import authentication
from dimsehub.platform.runtime.authentication import Identity, refused
from dimsehub_console.api.openapi import openapi
from dimsehub_console.auth.sessions import LIFETIMES, LINK, SESSION, SIGN_IN, Sessions

_FOLDER = Path(__file__).parents[1] / "web"
_KINDS = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_KINDS |= {".svg": "image/svg+xml"}
_FILES = {f"/web/{p.name}": p for p in _FOLDER.iterdir() if p.suffix in _KINDS}
_FILES["/"] = _FILES.pop("/web/index.html")
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'self'; frame-ancestors 'none'; require-trusted-types-for 'script'",
}
_SIGN_OUT = "/sign-out"


class Pages:
    def __init__(self, sessions: Sessions, own_token: str, calls: Calls) -> None:
        self._sessions, self._token, self._calls = sessions, own_token, calls

    @property
    def routes(self) -> Sequence[BaseRoute]:
        return [
            *(Route(path, _file) for path in _FILES),
            Route(SIGN_IN, self._sign_in, methods=["GET", "POST"]),
            Route(_SIGN_OUT, self._sign_out, methods=["POST"]),
            Route("/openapi.json", lambda _: JSONResponse(openapi())),
        ]

    def is_open(self, path: str) -> bool:
        return path in _FILES or path == SIGN_IN

    async def visitor(self, request: HTTPConnection) -> Identity | None:
        secret = request.cookies.get(self._sessions.cookie)
        return await self._sessions.holder(SESSION, secret) if secret else None

    async def _sign_in(self, request: Request) -> Response:
        if (by_link := request.method != "POST") or authentication.is_from_our_page(request):
            try:
                return await self._admit(request, by_link)
            except Unavailable as error:
                return refused(503, f"Nobody can sign in now. {error}")
        return refused(403, "Sign in on the console's own page.")

    async def _admit(self, request: Request, by_link: bool) -> Response:
        if by_link:
            name, role = await self._sessions.holder(LINK, request.query_params.get("code", ""))
        else:
            token = request.headers.get("authorization", "").partition(" ")[2]
            name, role = await authentication.identify(token, self._token, self._calls)
        if not role:
            authentication.record_wrong_login(name, authentication.host_of(request))
            if by_link:
                return RedirectResponse("./#/expired", 303)
            return refused(401, "This token is wrong or revoked.")
        response = RedirectResponse("./", 303) if by_link else Response(status_code=204)
        response.set_cookie(
            self._sessions.cookie,
            await self._sessions.open(SESSION, name),
            LIFETIMES[SESSION],
            secure="https" in (request.url.scheme, request.headers.get("x-forwarded-proto")),
            httponly=True,
            samesite="strict",
        )
        return response

    async def _sign_out(self, request: Request) -> Response:
        await self._sessions.close(request.cookies.get(self._sessions.cookie, ""))
        (response := Response(status_code=204)).delete_cookie(self._sessions.cookie)
        return response


async def _file(request: Request) -> Response:
    path = _FILES[request.scope["path"]]
    return FileResponse(path, headers=_HEADERS, media_type=_KINDS[path.suffix])
