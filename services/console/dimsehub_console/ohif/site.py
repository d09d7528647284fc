"""The routes below /ohif: the viewer's start page, its configuration and its files."""

from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, RedirectResponse, Response
from starlette.routing import BaseRoute
from starlette.staticfiles import StaticFiles

from dimsehub.contracts.call import Calls
from dimsehub.platform.runtime.authentication import error_response
from dimsehub.platform.runtime.routes import GuardedRoute
from dimsehub_console.ohif import package
from dimsehub_console.ohif.links import StudyLinks
from dimsehub_console.ohif.pages import VIEWER_POLICY, notice_page, viewer_page

_CONFIG_FILE = Path(__file__).with_name("config.js")
_FILE_HEADERS = {
    "Cache-Control": "private, max-age=31536000, immutable",  # The URL has the build's name.
    "Content-Security-Policy": VIEWER_POLICY,  # A web worker has the policy of its script.
    "Vary": "Accept-Encoding",
}


class OhifSite:
    """Serves the OHIF that is installed in a folder. An installation needs no restart."""

    def __init__(self, folder: Path | None, storage: Calls) -> None:
        self._build = folder / package.BUILD if folder else None
        self._files = StaticFiles(directory=self._build, check_dir=False)
        self._links = StudyLinks(storage)

    @property
    def is_installed(self) -> bool:
        return bool(self._build and self._build.is_dir())

    def routes(self) -> list[BaseRoute]:
        return [
            GuardedRoute("/ohif", _redirect_to_study_list, needs="view", is_page=True),
            GuardedRoute("/ohif/config.js", _serve_config, needs="view"),
            GuardedRoute(f"/ohif/{package.BUILD}/{{file:path}}", self._serve_file, needs="view"),
            GuardedRoute("/ohif/open", self._open_study, needs="view", is_page=True),
            GuardedRoute("/ohif/{route:path}", self._serve_viewer, needs="view", is_page=True),
        ]

    async def _open_study(self, request: Request) -> Response:
        return await self._links.open(request) if self.is_installed else _not_installed(request)

    def _serve_viewer(self, request: Request) -> Response:
        """Return the start page for any of the routes that OHIF resolves in the browser."""
        script = self._build and next(self._build.glob("app.bundle.*.js"), None)
        if not script:
            return _not_installed(request)
        return viewer_page(request, build=package.BUILD, script=script.name)

    async def _serve_file(self, request: Request) -> Response:
        name = request.path_params["file"]
        accepts_gzip = "gzip" in request.headers.get("accept-encoding", "")
        # A name that ends with .gz gets the media type of the file inside.
        for suffix in (".gz", "") if accepts_gzip else ("",):
            try:
                response = await self._files.get_response(name + suffix, request.scope)
            except HTTPException:
                continue
            response.headers.update(
                _FILE_HEADERS | ({"Content-Encoding": "gzip"} if suffix else {})
            )
            return response
        return error_response(404, "OHIF has no such file.")


def _not_installed(request: Request) -> Response:
    text = "An administrator can install it with the command: dimsehub ohif install"
    return notice_page(request, 404, "OHIF is not installed", text)


async def _redirect_to_study_list(_: Request) -> Response:
    return RedirectResponse("ohif/", 303)


async def _serve_config(_: Request) -> Response:
    return FileResponse(_CONFIG_FILE, media_type="text/javascript")
