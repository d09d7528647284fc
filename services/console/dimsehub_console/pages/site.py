"""The HTTP routes that are not API calls: the page's files, sign-in, and the API's description."""

from collections.abc import Sequence
from pathlib import Path

from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, Response
from starlette.routing import BaseRoute

from dimsehub.contracts.call import Calls
from dimsehub.platform.runtime.credentials import Credentials
from dimsehub.platform.runtime.routes import OPEN, GuardedRoute
from dimsehub_console.api.docs_page import docs_page
from dimsehub_console.api.openapi import openapi
from dimsehub_console.auth.sessions import SessionStore
from dimsehub_console.auth.sign_in import SignIn

_WEB_FOLDER = Path(__file__).parents[1] / "web"
_DOCS_PATH = "/docs"
_MEDIA_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'self'; frame-ancestors 'none'; require-trusted-types-for 'script'",
}


class ConsoleSite:
    """The routes that the console adds to its process's HTTP server for browsers."""

    def __init__(self, sessions: SessionStore, hub_token: str, calls: Calls) -> None:
        self._sign_in = SignIn(sessions, Credentials(hub_token, calls))
        self._files = _files_by_url_path()

    @property
    def routes(self) -> Sequence[BaseRoute]:
        return [
            *(GuardedRoute(path, self._serve_file, needs=OPEN) for path in self._files),
            *self._sign_in.routes(),
            GuardedRoute(_DOCS_PATH, _serve_docs, needs=OPEN),
            GuardedRoute("/openapi.json", _serve_openapi, needs="signed-in"),
        ]

    async def _serve_file(self, request: Request) -> Response:
        file = self._files[request.scope["path"]]
        return FileResponse(file, headers=_HEADERS, media_type=_MEDIA_TYPES[file.suffix])


def _files_by_url_path() -> dict[str, Path]:
    web_files = [file for file in _WEB_FOLDER.iterdir() if file.suffix in _MEDIA_TYPES]
    files = {f"/web/{file.name}": file for file in web_files}
    files["/"] = files.pop("/web/index.html")
    return files


# These two are not async, so Starlette runs them in a thread. Their first call takes a while.
def _serve_docs(_: Request) -> Response:
    return HTMLResponse(docs_page(), headers=_HEADERS)


def _serve_openapi(_: Request) -> Response:
    return JSONResponse(openapi())
