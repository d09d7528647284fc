"""The speed and the memory use of WADO-RS."""

import random
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import product
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import pydicom

from benchmarks.dicomweb.measurement import Sample, compare, measure, print_heading
from benchmarks.dicomweb.servers import Server, both_servers
from benchmarks.ingest import storescu, write_study
from benchmarks.many_frames import FORMS, write_frames
from tests.support import dcmtk, instances
from tests.support.dicomweb import Web, instance_path, series_path
from tests.support.http_api import call_api
from tests.support.hubs import EmbeddedHub
from tests.support.wado import OHIF_FRAMES, SLICER, WEASIS

STACK_SIZE = 200


def retrieve(folder: Path, runs: int) -> None:
    """Each run has its own series. Only the first row requests it for the first time."""
    print_heading(f"WADO-RS of {STACK_SIZE} CT images of 512 x 512, images a second", "Request")
    with both_servers(folder / "servers") as servers:
        stacks = []
        for number in range(runs):
            files = sorted(write_study(folder / f"files-{number}", 512, STACK_SIZE).iterdir())
            stacks.append([pydicom.dcmread(file, stop_before_pixels=True) for file in files])
            for server in servers:
                storescu(4, server.archive, files)
        for server in servers:
            server.check_count("/instances?limit=1", 1)
        frames = [[f"{instance_path(image)}/frames/1" for image in stack] for stack in stacks]
        cells = {
            "Frames, one connection": (frames, OHIF_FRAMES, 1),
            "Frames, six connections": (frames, OHIF_FRAMES, 6),
            "Instances, one by one": ([[*map(instance_path, each)] for each in stacks], WEASIS, 1),
            "A series": ([[series_path(stack[0])] for stack in stacks], SLICER, 1),
        }
        for label, (paths, accept, connections) in cells.items():
            measures = [
                partial(_images, each, iter(paths), accept, connections) for each in servers
            ]
            compare(label, measures, folder, runs)


def one_frame(folder: Path, runs: int) -> None:
    print("\nMilliseconds for one frame: the first request, and the median of later ones\n")
    print("| Instance | Frames | WADO-RS | The console's viewer |\n|---|---|---|---|")
    with both_servers(folder / "servers") as (_, server), closing(server.connect()) as connection:

        def by_wado(image: pydicom.Dataset, number: int) -> None:
            server.get(connection, f"{instance_path(image)}/frames/{number}", OHIF_FRAMES)

        def by_viewer(image: pydicom.Dataset, number: int) -> None:
            call_api(server.archive, "storage/picture", instance=image.SOPInstanceUID, frame=number)

        for form, count in product(FORMS, (2, 20_000)):
            file, image = write_frames(folder / "frames", form, count)
            dcmtk.run("storescu", "-R", "-xt", *dcmtk.to(server.archive), file)
            server.check_count(f"{series_path(image)}/instances", 1)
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
) -> Sample:
    """Fetch the next stack on several connections at once."""
    stack = next(paths)
    shares = [stack[start::connections] for start in range(connections)]
    fetch = partial(server.get_all, accept=accept)
    with ThreadPoolExecutor(connections) as threads:
        return measure(server, STACK_SIZE, lambda: list(threads.map(fetch, shares)))


def _milliseconds(fetch: Callable[[int], None], numbers: list[int]) -> str:
    times = []
    for number in numbers:
        began = time.perf_counter()
        fetch(number)
        times.append(1000 * (time.perf_counter() - began))
    return f"{times[0]:.0f}, then {statistics.median(times[1:]):.1f}"
