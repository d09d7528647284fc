"""Clients of a DICOMweb service: dicomweb-client, and plain HTTP for what that cannot show."""

from dicomweb_client import DICOMwebClient

from tests.support import dcmtk, instances
from tests.support.hubs import TOKEN
from tests.support.servers import http


class Web:
    """The DICOMweb service of a hub. A cluster needs "dicomweb" among its `more_services`."""

    def __init__(self, hub, token=TOKEN):
        self.hub = hub
        self.url = f"{hub.dicomweb.url}/dicom-web"
        self.headers = {"Authorization": f"Bearer {token}"}
        self.client = DICOMwebClient(self.url, headers=self.headers)
        self.client.set_http_retry_params(retry=False)

    def request(self, method, path, headers=None, **options):
        """Send a request to a path below /dicom-web, or to a whole URL."""
        url = path if path.startswith("http") else self.url + path
        return http.request(method, url, headers=self.headers | (headers or {}), **options)

    def get(self, path, headers=None, **parameters):
        return self.request("GET", path, headers, params=parameters or None)

    def c_store(self, folder, images):
        """Put pydicom data sets into the hub with DCMTK's storescu."""
        dcmtk.storescu(self.hub, instances.write(folder, images))


def study_path(image):
    return f"/studies/{image.StudyInstanceUID}"


def series_path(image):
    return f"{study_path(image)}/series/{image.SeriesInstanceUID}"


def instance_path(image):
    return f"{series_path(image)}/instances/{image.SOPInstanceUID}"
