"""Alternating runs of the hub and a peer, and the table that compares them."""

import os
import statistics
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

K = TypeVar("K")

Measure = Callable[[Path], float]  # given an empty folder, returns a figure


def heading(title: str, cell: str, peer: str) -> None:
    print(f"\n{title}: median (lowest to highest)\n")
    print(f"| {cell} | {peer} | dimsehub | Speed ratio |\n|---|---|---|---|")


def compare(label: str, theirs: Measure, ours: Measure, folder: Path, runs: int) -> None:
    """Of rates."""
    print_row(label, *in_turns({0: theirs, 1: ours}, folder, runs).values())


def in_turns(measures: Mapping[K, Measure], folder: Path, runs: int) -> dict[K, list[float]]:
    figures: dict[K, list[float]] = {key: [] for key in measures}
    for run in range(runs):
        for key in [*measures][:: 1 if run % 2 else -1]:
            # Nothing is deleted between runs: ext4 is slow to hand out inodes for a while after.
            scratch = Path(tempfile.mkdtemp(dir=folder))
            os.sync()  # so that no run pays for the writes of the one before
            figures[key].append(measures[key](scratch))
    return figures


def print_row(label: str, theirs: Sequence[float], ours: Sequence[float]) -> None:
    ratio = statistics.median(ours) / statistics.median(theirs)
    print(f"| {label} | {spread(theirs)} | {spread(ours)} | {ratio:.2f} |", flush=True)


def spread(figures: Sequence[float]) -> str:
    median = statistics.median(figures)
    places = 0 if median >= 20 else 1 if median >= 2 else 2
    return f"{median:.{places}f} ({min(figures):.{places}f} to {max(figures):.{places}f})"
