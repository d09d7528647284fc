"""The speed and the memory use of STOW-RS."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from benchmarks.dicomweb.measurement import Sample, compare, print_heading
from benchmarks.dicomweb.servers import DICOM_JSON, Server, hub_server, orthanc_server
from benchmarks.ingest import rate_until_findable, write_studies, write_study
from tests.support import instances
from tests.support.hubs import TOKEN
from tests.support.processes import wait_until


def store(folder: Path, runs: int) -> None:
    """Each run has a new server, and ends when a C-FIND finds the last instance."""
    print_heading("STOW-RS until findable, instances a second", "Images, in a request")
    warm_up = write_study(folder / "warm-up", 128, 300)
    for side in (512, 128):
        files = write_studies(folder / str(side), side)
        for batch in (1, 60):
            measures = [
                partial(_store_all, start, batch, warm_up, files)
                for start in (orthanc_server, hub_server)
            ]
            compare(f"CT {side}², {batch}", measures, folder, runs)


def store_memory(folder: Path, _: int) -> None:
    print("\nExtra peak memory for one 2 GiB instance by STOW-RS, MB\n")
    print("| Program | Received | Then sent on |\n|---|---|---|")
    path, study_uid = instances.write_large_multiframe(folder / "run", 2 << 30)
    for name in ("first", "second"):
        (folder / name).mkdir()
    with hub_server(folder / "first") as first, hub_server(folder / "second") as second:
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


def _store_all(start: Any, batch: int, warm_up: Path, files: list[Path], scratch: Path) -> Sample:
    with start(scratch) as server:
        send = partial(_post, batch, server)
        rate_until_findable(server.archive, send, sorted(warm_up.iterdir()))
        cpu_before = server.cpu_seconds()
        rate = rate_until_findable(server.archive, send, files)
        return Sample(rate, 1000 * (server.cpu_seconds() - cpu_before) / len(files))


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
