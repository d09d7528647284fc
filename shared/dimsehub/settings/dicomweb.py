"""The [dicomweb] section."""

import re
from typing import Annotated

from pydantic import AfterValidator, ByteSize, Field

from dimsehub.settings.media import Size
from dimsehub.settings.types import LIST, Section

_ORIGIN = r"https?://(?:[A-Za-z0-9._\-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]{1,5})?"


def _check_public_url(url: str) -> str:
    if not re.fullmatch(rf"{_ORIGIN}(?:/[A-Za-z0-9._~%\-]*)*", url):
        raise ValueError("the URL must have a form such as https://pacs.example.org/dicom-web")
    return url.rstrip("/")


def _normalise_origin(origin: str) -> str:
    """Return the origin as a browser writes it: in lower case, and without a default port."""
    origin = origin.lower().removesuffix("/")
    if origin != "*" and not re.fullmatch(_ORIGIN, origin):
        raise ValueError("an origin must be `*` or have a form such as https://viewer.example.org")
    return origin.removesuffix(":443" if origin.startswith("https:") else ":80")


class DicomWebSettings(Section):
    """The [dicomweb] section: how clients reach the DICOMweb service."""

    public_url: Annotated[str, AfterValidator(_check_public_url)] | None = None
    cors_origins: Annotated[list[Annotated[str, AfterValidator(_normalise_origin)]], LIST] = []
    max_results: int = Field(default=10_000, ge=1)
    metadata_cache: Size = ByteSize(64 * 10**6)
