"""The [dicomweb] section."""

import re
from typing import Annotated

from pydantic import AfterValidator

from dimsehub.settings.types import Section

_ORIGIN = r"https?://(?:[A-Za-z0-9._\-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]{1,5})?"


def _check_public_url(url: str) -> str:
    if not re.fullmatch(rf"{_ORIGIN}(?:/[A-Za-z0-9._~%\-]*)*", url):
        raise ValueError("the URL must have a form such as https://pacs.example.org/dicom-web")
    return url.rstrip("/")


class DicomWebSettings(Section):
    """The [dicomweb] section: how clients reach the DICOMweb service."""

    public_url: Annotated[str, AfterValidator(_check_public_url)] | None = None
