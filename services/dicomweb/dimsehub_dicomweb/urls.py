"""The URLs that responses contain, such as Retrieve URL and BulkDataURI."""

from urllib.parse import quote

from starlette.requests import Request

from dimsehub.platform.runtime.proxies import FORWARDED
from dimsehub.settings.dicomweb import DicomWebSettings

ROOT = "/dicom-web"

# The paths of the resources below `ROOT`, as patterns for `Resource`.
STUDY = "/studies/{study}"
SERIES = STUDY + "/series/{series}"
INSTANCE = SERIES + "/instances/{instance}"
BULK_DATA = INSTANCE + "/bulkdata/{element:path}"  # see `dimsehub.dicom.web.element_paths`

_DEFAULT_PORTS = {"http": 80, "https": 443}


class Urls:
    """Builds the URLs by which the client of one request reaches the service."""

    def __init__(self, request: Request, settings: DicomWebSettings) -> None:
        self.root = settings.public_url or _base_url(request) + ROOT

    def of(self, study: str, series: str = "", instance: str = "") -> str:
        """Return the URL of a study, a series or an instance."""
        url = f"{self.root}/studies/{quote(study, safe='')}"
        if series:
            url += f"/series/{quote(series, safe='')}"
        if instance:
            url += f"/instances/{quote(instance, safe='')}"
        return url

    def bulk_data(self, study: str, series: str, instance: str) -> str:
        """Return what all BulkDataURIs of an instance start with. An element's path follows."""
        return f"{self.of(study, series, instance)}/bulkdata/"


def _base_url(request: Request) -> str:
    """Return the scheme, the host and any proxy's prefix that the client has used."""
    url = request.base_url
    server = request.scope.get("server")
    # dicomweb-client leaves the port out of its Host header. If no proxy stands between us, the
    # client must have used the port that its connection arrived on.
    is_direct = server and not request.scope.get(FORWARDED)
    if is_direct and url.port is None and server and server[1] != _DEFAULT_PORTS[url.scheme]:
        url = url.replace(port=server[1])
    # The Host header is the client's text, and the URL is put into JSON without further escaping.
    return quote(str(url).removesuffix("/"), safe=":/[]%")
