"""DICOMweb, beside Orthanc with its DICOMweb plugin."""

import http.client
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from tests.support.hubs import TOKEN, EmbeddedHub
from tests.support.servers import Orthanc


class Server(NamedTuple):
    """Orthanc or the hub. `archive` is for DCMTK's tools, and the rest is for HTTP."""

    archive: Any
    url: str
    headers: Mapping[str, str]

    def connect(self) -> http.client.HTTPConnection:
        """Open a connection with the standard library's client, which costs the least time."""
        return http.client.HTTPConnection(urlsplit(self.url).netloc)

    def get(self, connection: http.client.HTTPConnection, path: str, accept: str) -> bytes:
        headers = {**self.headers, "Accept": accept}
        connection.request("GET", urlsplit(self.url).path + path, headers=headers)
        response = connection.getresponse()
        body = response.read()
        if response.status != 200:
            raise SystemExit(f"{self.archive.title} responds to {path} with {response.status}.")
        return body

    def rate(self, paths: list[str], accept: str) -> float:
        """Request the paths one after another on one connection. Return the requests a second."""
        with closing(self.connect()) as connection:
            began = time.perf_counter()
            for path in paths:
                self.get(connection, path, accept)
            return len(paths) / (time.perf_counter() - began)


@contextmanager
def both_servers(folder: Path) -> Iterator[tuple[Server, Server]]:
    """Start an empty Orthanc and an empty hub, and yield them in that order."""
    folder.mkdir()
    with Orthanc(folder, dicomweb=True) as orthanc, EmbeddedHub(folder) as hub:
        yield (
            Server(orthanc, orthanc.dicomweb_url, {}),
            Server(hub, f"{hub.dicomweb.url}/dicom-web", {"Authorization": f"Bearer {TOKEN}"}),
        )


# Each of these prints one table. It gets a folder that does not exist yet, and the number of runs.
TABLES: list[Callable[[Path, int], None]] = []


def run(folder: Path, runs: int) -> None:
    for table in TABLES:
        table(folder / table.__name__, runs)
