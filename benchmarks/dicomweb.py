"""DICOMweb, beside Orthanc with its DICOMweb plugin."""

import http.client
import json
import random
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode, urlsplit
from urllib.request import ProxyHandler, Request, build_opener

import pydicom

from benchmarks.comparison import compare, print_heading
from benchmarks.ingest import rate_until_findable, storescu, write_studies, write_study
from benchmarks.many_frames import FORMS, write_frames
from benchmarks.query_retrieve import QUERIES, values_of
from tests.support import dcmtk, instances
from tests.support.dicomweb import Web, instance_path, series_path, study_path
from tests.support.http_api import call_api
from tests.support.hubs import TOKEN, EmbeddedHub
from tests.support.processes import wait_until
from tests.support.servers import Orthanc
from tests.support.wado import OHIF_FRAMES, SLICER, WEASIS

SERIES_SIZE = 1000
STUDIES = 5000
STACK_SIZE = 200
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
    with _orthanc(folder) as orthanc, _hub(folder) as hub:
        yield orthanc, hub


@contextmanager
def _orthanc(folder: Path) -> Iterator[Server]:
    with Orthanc(folder, dicomweb=True) as orthanc:
        yield Server(orthanc, orthanc.dicomweb_url, {})


@contextmanager
def _hub(folder: Path) -> Iterator[Server]:
    with EmbeddedHub(folder) as hub:
        yield Server(hub, f"{hub.dicomweb.url}/dicom-web", {"Authorization": f"Bearer {TOKEN}"})


def metadata(folder: Path, runs: int) -> None:
    """Each run has a series that was never requested, so that no cache can serve it."""
    print_heading(f"Metadata of {SERIES_SIZE:,} instances, requests a second", "Request", "Orthanc")
    with both_servers(folder) as servers:
        paths = []
        for number in range(runs):
            files = sorted(write_study(folder / f"files-{number}", 128, SERIES_SIZE).iterdir())
            paths.append(f"{series_path(pydicom.dcmread(files[0]))}/metadata")
            for server in servers:
                storescu(4, server.archive, files)
        for server in servers:
            _check_count(server, "/instances?limit=1", 1)  # waits until the hub has indexed them
        first = [partial(_rate_of_next, server, iter(paths)) for server in servers]
        compare("First", *first, folder, runs)
        for server in servers:
            _check_count(server, paths[0], SERIES_SIZE)
        again = [partial(_rate, server, paths[:1]) for server in servers]
        compare("Repeated", *again, folder, runs)


def search(folder: Path, runs: int) -> None:
    print_heading(
        f"QIDO-RS in {STUDIES:,} studies, searches a second", "Search, matches", "Orthanc"
    )
    with both_servers(folder) as servers:
        studies = [instances.instance(**values_of(number)) for number in range(STUDIES)]
        files = instances.write(folder / "studies", studies)
        in_series = sorted(write_study(folder / "series", 128, SERIES_SIZE).iterdir())
        for server in servers:
            storescu(4, server.archive, files + in_series)
        image = pydicom.dcmread(in_series[0])
        searches = {cell: f"/studies?{urlencode(keys)}" for cell, keys in QUERIES.items()}
        searches["A viewer's study list", 100] = "/studies?limit=100&includefield=00081030"
        searches["Series of a study", 1] = f"{study_path(image)}/series"
        searches["Instances of a series", SERIES_SIZE] = f"{series_path(image)}/instances"
        for (name, matches), path in searches.items():
            for server in servers:
                _check_count(server, path, matches)
            repeated = [path] * max(200 // matches, 1)
            rates = [partial(_rate, server, repeated) for server in servers]
            compare(f"{name}, {matches}", *rates, folder, runs)


def retrieve(folder: Path, runs: int) -> None:
    """Each run has a series that was never requested, so that no cache can serve it."""
    print_heading(
        f"WADO-RS of {STACK_SIZE} CT images of 512 x 512, images a second", "Request", "Orthanc"
    )
    with both_servers(folder) as servers:
        stacks = []
        for number in range(runs):
            files = sorted(write_study(folder / f"files-{number}", 512, STACK_SIZE).iterdir())
            stacks.append([pydicom.dcmread(file, stop_before_pixels=True) for file in files])
            for server in servers:
                storescu(4, server.archive, files)
        for server in servers:
            _check_count(server, "/instances?limit=1", 1)
        frames = [[f"{instance_path(image)}/frames/1" for image in stack] for stack in stacks]
        cells = {
            "Frames, one connection": (frames, OHIF_FRAMES, 1),
            "Frames, six connections": (frames, OHIF_FRAMES, 6),
            "Instances, one by one": ([[*map(instance_path, each)] for each in stacks], WEASIS, 1),
            "A series": ([[series_path(stack[0])] for stack in stacks], SLICER, 1),
        }
        for label, (paths, accept, connections) in cells.items():
            rates = [partial(_images, each, iter(paths), accept, connections) for each in servers]
            compare(label, *rates, folder, runs)


def one_frame(folder: Path, runs: int) -> None:
    print("\nMilliseconds for one frame: the first request, and the median of later ones\n")
    print("| Instance | Frames | WADO-RS | The console's viewer |\n|---|---|---|---|")
    with both_servers(folder) as (_, server), closing(server.connect()) as connection:

        def by_wado(image: pydicom.Dataset, number: int) -> None:
            server.get(connection, f"{instance_path(image)}/frames/{number}", OHIF_FRAMES)

        def by_viewer(image: pydicom.Dataset, number: int) -> None:
            call_api(server.archive, "storage/picture", instance=image.SOPInstanceUID, frame=number)

        for form, count in product(FORMS, (2, 20_000)):
            file, image = write_frames(folder / "frames", form, count)
            dcmtk.run("storescu", "-R", "-xt", *dcmtk.to(server.archive), file)
            _check_count(server, f"{series_path(image)}/instances", 1)
            numbers = random.choices(range(1, count + 1), k=10 * runs)
            cells = [_milliseconds(partial(each, image), numbers) for each in (by_wado, by_viewer)]
            print(f"| {form} | {count:,} | {' | '.join(cells)} |", flush=True)


def retrieve_memory(folder: Path, _: int) -> None:
    print("\nExtra peak memory of the hub while it returns a 2 GiB instance\n")
    print("| Request | MB |\n|---|---|")
    file = instances.write_large_multiframe(folder / "run", 2 << 30)[0]
    path = instance_path(pydicom.dcmread(file, stop_before_pixels=True))
    requests = {
        "As stored": (path, WEASIS),
        "Converted": (path, f"{SLICER}; transfer-syntax={pydicom.uid.RLELossless}"),
        "Bulk data": (f"{path}/bulkdata/7FE00010", "application/octet-stream"),
    }
    with EmbeddedHub(folder) as hub:
        web = Web(hub)
        dcmtk.run("storescu", *dcmtk.to(hub), file)
        for label, (resource, accept) in requests.items():
            Path(f"/proc/{hub.dicomweb.popen.pid}/clear_refs").write_text("5")  # resets the peak
            idle = hub.dicomweb.memory("VmRSS")
            request = Request(web.url + resource, headers=web.headers | {"Accept": accept})
            with build_opener(ProxyHandler({})).open(request) as response:
                while response.read(1 << 20):
                    pass
            print(f"| {label} | {(hub.dicomweb.memory('VmHWM') - idle) / 1e6:.0f} |", flush=True)


def _images(
    server: Server, paths: Iterator[list[str]], accept: str, connections: int, _: Path
) -> float:
    """Fetch the next stack on several connections at once, and return the images a second."""
    stack = next(paths)
    shares = [stack[start::connections] for start in range(connections)]
    began = time.perf_counter()
    with ThreadPoolExecutor(connections) as threads:
        list(threads.map(partial(server.rate, accept=accept), shares))
    return STACK_SIZE / (time.perf_counter() - began)


def _milliseconds(fetch: Callable[[int], None], numbers: list[int]) -> str:
    times = []
    for number in numbers:
        began = time.perf_counter()
        fetch(number)
        times.append(1000 * (time.perf_counter() - began))
    return f"{times[0]:.0f}, then {statistics.median(times[1:]):.1f}"


def store(folder: Path, runs: int) -> None:
    """Each run has a new server, and ends when a C-FIND finds the last instance."""
    print_heading("STOW-RS until findable, instances a second", "Images, in a request", "Orthanc")
    warm_up = write_study(folder / "warm-up", 128, 300)
    for side in (512, 128):
        files = write_studies(folder / str(side), side)
        for batch in (1, 60):
            rates = [
                partial(_store_rate, start, batch, warm_up, files) for start in (_orthanc, _hub)
            ]
            compare(f"CT {side}², {batch}", *rates, folder, runs)


def store_memory(folder: Path, _: int) -> None:
    print("\nExtra peak memory for one 2 GiB instance by STOW-RS, MB\n")
    print("| Program | Received | Then sent on |\n|---|---|---|")
    path, study_uid = instances.write_large_multiframe(folder / "run", 2 << 30)
    for name in ("first", "second"):
        (folder / name).mkdir()
    with _hub(folder / "first") as first, _hub(folder / "second") as second:
        hub = first.archive
        hub.reconfigure({"peers": {"SECOND": {"url": second.url, "token": TOKEN}}})
        idle = hub.dicomweb.memory("VmRSS")
        _post(1, first, hub, [path])
        peaks = [hub.dicomweb.memory("VmHWM")]
        hub.storage.call("storage/send", {"peer": "SECOND", "study": study_uid})
        wait_until(second.archive.blob_files, 600)
        peaks.append(hub.dicomweb.memory("VmHWM"))
    print(
        f"| dimsehub | {' | '.join(f'{(peak - idle) / 1e6:.0f}' for peak in peaks)} |", flush=True
    )


def _store_rate(start: Any, batch: int, warm_up: Path, files: list[Path], scratch: Path) -> float:
    with start(scratch) as server:
        send = partial(_post, batch, server)
        rate_until_findable(server.archive, send, sorted(warm_up.iterdir()))
        return rate_until_findable(server.archive, send, files)


def _post(batch: int, server: Server, _: Any, files: Sequence[Path]) -> float:
    """Send the files on one connection, with `batch` in each request. Return when that began."""
    start, end = b"\r\n--BOUNDARY\r\nContent-Type: application/dicom\r\n\r\n", b"\r\n--BOUNDARY--"

    def body(paths: Sequence[Path]) -> Iterator[bytes]:
        for path in paths:
            with path.open("rb") as file:
                yield start + file.read(1 << 20)
                yield from iter(partial(file.read, 1 << 20), b"")
        yield end

    began = time.perf_counter()
    with closing(server.connect()) as connection:
        for first in range(0, len(files), batch):
            paths = files[first : first + batch]
            headers = {
                **server.headers,
                "Accept": DICOM_JSON,
                "Content-Type": 'multipart/related; type="application/dicom"; boundary=BOUNDARY',
                "Content-Length": str(sum(len(start) + p.stat().st_size for p in paths) + len(end)),
            }
            connection.request("POST", f"{urlsplit(server.url).path}/studies", body(paths), headers)
            response = connection.getresponse()
            response.read()
            if response.status != 200:
                raise SystemExit(f"{server.archive.title} responds to STOW-RS: {response.status}.")
    return began


def _check_count(server: Server, path: str, expected: int) -> None:
    with closing(server.connect()) as connection:
        found = len(json.loads(server.get(connection, path, DICOM_JSON)))
    if found != expected:
        raise SystemExit(f"{server.archive.title} returns {found} for {path}, not {expected}.")


def _rate(server: Server, paths: list[str], _: Path) -> float:
    return server.rate(paths, DICOM_JSON)


def _rate_of_next(server: Server, paths: Iterator[str], _: Path) -> float:
    return server.rate([next(paths)], DICOM_JSON)


# Each of these prints one table. It gets a folder that does not exist yet, and the number of runs.
TABLES: list[Callable[[Path, int], None]] = [metadata, search]
TABLES += [retrieve, one_frame, retrieve_memory]
TABLES += [store, store_memory]


def run(folder: Path, runs: int) -> None:
    for table in TABLES:
        table(folder / table.__name__, runs)
