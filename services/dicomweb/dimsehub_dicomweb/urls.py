"""The URLs that responses contain, such as Retrieve URL and BulkDataURI."""

from urllib.parse import quote

from starlette.requests import Request

from dimsehub.settings.dicomweb import DicomWebSettings

ROOT = "/dicom-web"

# The paths of the resources below `ROOT`, as patterns for `Resource`.
STUDY = "/studies/{study}"
SERIES = STUDY + "/series/{series}"
INSTANCE = SERIES + "/instances/{instance}"
BULK_DATA = INSTANCE + "/bulkdata/{element:path}"  # see `dimsehub.dicom.web.element_paths`


class Urls:
    """Builds the URLs by which the client of one request reaches the service."""

    def __init__(self, request: Request, settings: DicomWebSettings) -> None:
        self.root = settings.public_url or f"{request.url.scheme}://{request.url.netloc}{ROOT}"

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
