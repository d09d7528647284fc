"""Measure a rate and the server's CPU time together, and print both for Orthanc and the hub.

Other work on the machine changes the rate much more than it changes the CPU time.
"""

import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.comparison import measure_alternately, spread
from benchmarks.dicomweb.servers import Server


class Sample(NamedTuple):
    """The items of one run per second, and the server's CPU time for each item."""

    rate: float
    cpu_milliseconds: float


def measure(server: Server, count: int, work: Callable[[], object]) -> Sample:
    """Measure `work`, which handles `count` items."""
    began, cpu_before = time.perf_counter(), server.cpu_seconds()
    work()
    elapsed, cpu = time.perf_counter() - began, server.cpu_seconds() - cpu_before
    return Sample(count / elapsed, 1000 * cpu / count)


def print_heading(title: str, cell: str) -> None:
    """Print a table's title and header. `cell` names its first column."""
    print(f"\n{title}: median (lowest to highest)\n")
    cpu = "Orthanc, CPU ms | dimsehub, CPU ms | CPU ratio"
    print(f"| {cell} | {cpu} | Orthanc | dimsehub | Speed ratio |\n{'|---' * 7}|")


def compare(
    label: str, measures: Sequence[Callable[[Path], Sample]], folder: Path, runs: int
) -> None:
    """Measure Orthanc and the hub, which are given in that order, and print one row."""
    theirs, ours = measure_alternately(dict(enumerate(measures)), folder, runs).values()
    their_rates, their_cpu = zip(*theirs, strict=True)
    our_rates, our_cpu = zip(*ours, strict=True)
    cells = [spread(their_cpu), spread(our_cpu), _ratio(their_cpu, our_cpu)]
    cells += [spread(their_rates), spread(our_rates), _ratio(our_rates, their_rates)]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def _ratio(dividends: Sequence[float], divisors: Sequence[float]) -> str:
    return f"{statistics.median(dividends) / statistics.median(divisors):.2f}"
