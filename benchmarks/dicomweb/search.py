"""The speed of metadata and of QIDO-RS."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from urllib.parse import urlencode

import pydicom

from benchmarks.dicomweb.measurement import Sample, compare, measure, print_heading
from benchmarks.dicomweb.servers import Server, both_servers
from benchmarks.ingest import storescu, write_study
from benchmarks.query_retrieve import QUERIES, values_of
from tests.support import instances
from tests.support.dicomweb import series_path, study_path

SERIES_SIZE = 1000
STUDIES = 5000


def metadata(folder: Path, runs: int) -> None:
    """Each run has a series that was never requested, so that no cache can serve it."""
    print_heading(f"Metadata of {SERIES_SIZE:,} instances, requests a second", "Request")
    with both_servers(folder / "servers") as servers:
        paths = []
        for number in range(runs):
            files = sorted(write_study(folder / f"files-{number}", 128, SERIES_SIZE).iterdir())
            paths.append(f"{series_path(pydicom.dcmread(files[0]))}/metadata")
            for server in servers:
                storescu(4, server.archive, files)
        for server in servers:
            server.check_count("/instances?limit=1", 1)  # waits until the hub has indexed them
        first = [partial(_request_next, server, iter(paths)) for server in servers]
        compare("First", first, folder, runs)
        for server in servers:
            server.check_count(paths[0], SERIES_SIZE)
        again = [partial(_request_all, server, paths[:1]) for server in servers]
        compare("Repeated", again, folder, runs)


def search(folder: Path, runs: int) -> None:
    print_heading(f"QIDO-RS in {STUDIES:,} studies, searches a second", "Search, matches")
    with both_servers(folder / "servers") as servers:
        studies = [instances.instance(**values_of(number)) for number in range(STUDIES)]
        files = instances.write(folder / "studies", studies)
        in_series = sorted(write_study(folder / "series", 128, SERIES_SIZE).iterdir())
        for server in servers:
            storescu(4, server.archive, files + in_series)
        image = pydicom.dcmread(in_series[0])
        searches = {cell: f"/studies?{urlencode(keys, safe='*')}" for cell, keys in QUERIES.items()}
        searches["A viewer's study list", 100] = "/studies?limit=100&includefield=00081030"
        searches["Series of a study", 1] = f"{study_path(image)}/series"
        searches["Instances of a series", SERIES_SIZE] = f"{series_path(image)}/instances"
        for (name, matches), path in searches.items():
            for server in servers:
                server.check_count(path, matches)
            repeated = [path] * max(200 // matches, 1)
            measures = [partial(_request_all, server, repeated) for server in servers]
            compare(f"{name}, {matches}", measures, folder, runs)


def _request_all(server: Server, paths: list[str], _: Path) -> Sample:
    return measure(server, len(paths), partial(server.get_all, paths))


def _request_next(server: Server, paths: Iterator[str], scratch: Path) -> Sample:
    return _request_all(server, [next(paths)], scratch)
