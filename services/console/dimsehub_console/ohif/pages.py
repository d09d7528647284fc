"""The HTML pages that the hub makes for OHIF, and their Content Security Policies."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.requests import Request
from starlette.responses import HTMLResponse

# OHIF cannot run under the console's policy. It compiles WebAssembly and builds functions from
# strings, sets inline styles, and shows images and PDFs from blobs. It still loads nothing from
# other sites, and runs no inline script.
VIEWER_POLICY = (
    "default-src 'self'; script-src 'self' 'unsafe-eval'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; font-src 'self' data:; media-src 'self' blob:; "
    "connect-src 'self' data: blob:; worker-src 'self' blob:; frame-src 'self' blob:; "
    "object-src 'self' blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_NOTICE_POLICY = (
    "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'"
)


def viewer_page(request: Request, **values: object) -> HTMLResponse:
    """Return the page that starts OHIF."""
    return _render("viewer.html", request, 200, VIEWER_POLICY, values)


def notice_page(
    request: Request, status: int, title: str, text: str, **values: object
) -> HTMLResponse:
    """Return a page with a message, and with a table if `studies` is given."""
    values = {"title": title, "text": text, "studies": ()} | values
    return _render("notice.html", request, status, _NOTICE_POLICY, values)


def _render(
    template: str, request: Request, status: int, policy: str, values: dict[str, object]
) -> HTMLResponse:
    # The links are relative, so that a reverse proxy can serve the hub under any path.
    root = "../" * (request.scope["raw_path"].count(b"/") - 1)
    page = _templates().get_template(template).render(values, root=root)
    return HTMLResponse(page, status, {"Content-Security-Policy": policy})


@cache
def _templates() -> Environment:
    loader = PackageLoader("dimsehub_console.ohif")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
