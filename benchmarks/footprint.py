"""This benchmark measures each mode's start-up time, idle memory, ingest rate and CPU time."""

import time
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from benchmarks import ingest
from benchmarks.comparison import spread
from tests.support.hubs import MORE_SERVICES, ClusterHub, EmbeddedHub, dimsehub
from tests.support.servers import Kafka, Postgres, Redis

Figures = dict[str, dict[str, list[float]]]  # by what is measured, and then by mode


def run(folder: Path, runs: int) -> None:
    figures: Figures = defaultdict(partial(defaultdict, list))
    warm_up = ingest.write_study(folder / "warm-up", 128, 300)
    files = {side: ingest.write_studies(folder / str(side), side) for side in (512, 128)}

    def home(name: str) -> Path:
        (folder / name).mkdir()
        return folder / name

    with ExitStack() as stack:
        servers = [
            stack.enter_context(each(home(each.__name__))) for each in (Kafka, Redis, Postgres)
        ]
        for turn in range(runs):
            hubs = {
                "Embedded": EmbeddedHub(home(f"embedded-{turn}")),
                "Cluster": ClusterHub(home(f"cluster-{turn}"), *servers, {}, MORE_SERVICES),
            }
            for mode, hub in hubs.items():
                for name, figure in _measure(hub, warm_up, files).items():
                    figures[name][mode].append(figure)
            began = time.perf_counter()
            dimsehub("--help")
            for mode in hubs:
                figures["`dimsehub --help`, s"][mode].append(time.perf_counter() - began)

    print("\nFootprint: median (lowest to highest)\n\n| | Embedded | Cluster |\n|---|---|---|")
    for name, modes in figures.items():
        print(f"| {name} | {' | '.join(map(spread, modes.values()))} |")


def _measure(hub: Any, warm_up: Path, files: dict[int, list[Path]]) -> dict[str, float]:
    began = time.perf_counter()
    with hub:
        results = {"Start until ready, s": time.perf_counter() - began}
        results["Idle memory, MB"] = sum(each.memory("VmRSS") for each in hub.processes) / 1e6
        ingest.warm(hub, warm_up)
        for side, paths in files.items():
            before = _cpu_time(hub)
            rate = ingest.rate_until_findable(hub, partial(ingest.storescu, 4), paths)
            results[f"CT {side}² on 4 associations, instances per second"] = rate
            results[f"CT {side}², CPU ms per instance"] = (
                (_cpu_time(hub) - before) * 1000 / len(paths)
            )
    return results


def _cpu_time(hub: Any) -> float:
    return sum(sum(psutil.Process(each.popen.pid).cpu_times()[:2]) for each in hub.processes)
