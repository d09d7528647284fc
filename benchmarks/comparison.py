"""This module measures the hub and another program alternately, and prints the comparison."""

import os
import statistics
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

K = TypeVar("K")
T = TypeVar("T")

Measure = Callable[[Path], float]  # given an empty folder, returns a figure


def print_heading(title: str, cell: str, peer: str) -> None:
    """Print a table's title and header. `cell` names its first column."""
    print(f"\n{title}: median (lowest to highest)\n")
    print(f"| {cell} | {peer} | dimsehub | Speed ratio |\n|---|---|---|---|")


def compare(label: str, theirs: Measure, ours: Measure, folder: Path, runs: int) -> None:
    """Measure the rates of both programs, and print them as one row."""
    print_row(label, *measure_alternately({0: theirs, 1: ours}, folder, runs).values())


def measure_alternately(
    measures: Mapping[K, Callable[[Path], T]], folder: Path, runs: int
) -> dict[K, list[T]]:
    """Run each measurement `runs` times, reversing their order each time. Return the figures."""
    figures: dict[K, list[T]] = {key: [] for key in measures}
    for run in range(runs):
        keys = list(measures)
        for key in keys if run % 2 else reversed(keys):
            # Nothing is deleted between runs: ext4 is slow to hand out inodes for a while after.
            scratch = Path(tempfile.mkdtemp(dir=folder))
            os.sync()  # so that no run pays for the writes of the one before
            figures[key].append(measures[key](scratch))
    return figures


def print_row(label: str, theirs: Sequence[float], ours: Sequence[float]) -> None:
    ratio = statistics.median(ours) / statistics.median(theirs)
    print(f"| {label} | {spread(theirs)} | {spread(ours)} | {ratio:.2f} |", flush=True)


def spread(figures: Sequence[float]) -> str:
    """Format figures as "median (lowest to highest)"."""
    median = statistics.median(figures)
    if median >= 20:
        places = 0
    elif median >= 2:
        places = 1
    else:
        places = 2
    return f"{median:.{places}f} ({min(figures):.{places}f} to {max(figures):.{places}f})"
