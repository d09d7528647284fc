"""Orthanc and the hub, and a light HTTP client for both."""

import ctypes
import http.client
import json
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from tests.support.hubs import TOKEN, EmbeddedHub
from tests.support.servers import Orthanc

DICOM_JSON = "application/dicom+json"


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

    def get_all(self, paths: Sequence[str], accept: str = DICOM_JSON) -> None:
        """Request the paths one after another on one connection."""
        with closing(self.connect()) as connection:
            for path in paths:
                self.get(connection, path, accept)

    def check_count(self, path: str, expected: int) -> None:
        """Check the number of results. The hub first indexes all that it has received."""
        with closing(self.connect()) as connection:
            found = len(json.loads(self.get(connection, path, DICOM_JSON)))
        if found != expected:
            raise SystemExit(f"{self.archive.title} returns {found} for {path}, not {expected}.")

    def cpu_seconds(self) -> float:
        """Return the CPU time of all the server's threads, more exactly than /proc gives it."""
        process = self.archive if isinstance(self.archive, Orthanc) else self.archive.dicomweb
        clock = ctypes.c_int()
        if error := ctypes.CDLL(None).clock_getcpuclockid(process.popen.pid, ctypes.byref(clock)):
            raise SystemExit(f"The CPU time cannot be read: {os.strerror(error)}.")
        return time.clock_gettime(clock.value)


@contextmanager
def both_servers(folder: Path) -> Iterator[tuple[Server, Server]]:
    """Start an empty Orthanc and an empty hub, and yield them in that order."""
    folder.mkdir()
    with orthanc_server(folder) as orthanc, hub_server(folder) as hub:
        yield orthanc, hub


@contextmanager
def orthanc_server(folder: Path) -> Iterator[Server]:
    with Orthanc(folder, dicomweb=True) as orthanc:
        yield Server(orthanc, orthanc.dicomweb_url, {})


@contextmanager
def hub_server(folder: Path) -> Iterator[Server]:
    with EmbeddedHub(folder) as hub:
        yield Server(hub, f"{hub.dicomweb.url}/dicom-web", {"Authorization": f"Bearer {TOKEN}"})
