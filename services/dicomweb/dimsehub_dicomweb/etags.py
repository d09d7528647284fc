"""Entity tags and conditional requests (RFC 9110 8.8.3 and 13.1.2)."""

import hashlib

from starlette.requests import Request
from starlette.responses import Response

from dimsehub import __version__
from dimsehub_dicomweb.lookup import Selection


def entity_tag(selection: Selection, *variant: object) -> str:
    """Return a tag that changes when an instance is added, replaced, corrected or removed.

    `variant` is whatever else decides the response, such as its media type. The tag is weak,
    because compression and multipart boundaries change the bytes but not their meaning.
    """
    checksums = "".join([instance.version.sha256 for instance in selection.instances])
    return tag_of_content(f"{__version__} {variant!r} {checksums}".encode())


def tag_of_content(content: bytes) -> str:
    return f'W/"{hashlib.sha256(content).hexdigest()[:32]}"'


def is_unchanged(request: Request, etag: str) -> bool:
    """Return whether If-None-Match names this tag, so that the client has the response already."""
    known = ",".join(request.headers.getlist("if-none-match")).split(",")
    return any(each.strip().removeprefix("W/") in (etag.removeprefix("W/"), "*") for each in known)


def cache_headers(etag: str) -> dict[str, str]:
    """Return headers that let a browser, but no proxy, keep a response and check it before use.

    Each use is therefore authorised and audited, and never shows what has been corrected.
    """
    return {"ETag": etag, "Cache-Control": "private, no-cache", "Vary": "Accept, Accept-Encoding"}


def not_modified(etag: str) -> Response:
    return Response(status_code=304, headers=cache_headers(etag))
