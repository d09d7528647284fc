"""This benchmark compares printing a film to PDF with dcmprscp spooling the same film."""

import os
import statistics
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pynetdicom.dimse_messages import C_ECHO_RQ
from pynetdicom.dimse_primitives import C_ECHO

from tests.support import dcmtk
from tests.support.hubs import EmbeddedHub
from tests.support.instances import instance, write
from tests.support.peers import IMPLICIT, VERIFICATION, RawAssociation
from tests.support.print_peers import Dcmprscp, dcmtk_configuration, dcmtk_job

FILMS = {"20 of 1024 x 1024": (20, 1024, 1024, (4, 5)), "1 of 4096 x 5120": (1, 5120, 4096, (1, 1))}


def run(folder: Path, runs: int) -> None:
    print("\nA 14INX17IN film of 12 bits from dcmprscu, seconds: median (lowest to highest)\n")
    print(
        "| Images | dcmprscp | dimsehub, spooled | To PDF | Time ratio | Peak MB | Max echo, ms |"
    )
    print("|---|---|---|---|---|---|---|")
    for number, (label, (count, rows, columns, grid)) in enumerate(FILMS.items()):
        (home := folder / str(number)).mkdir()
        paths = write(home / "images", [_phantom(rows, columns, seed) for seed in range(count)])
        with Dcmprscp(home / "theirs") as theirs, EmbeddedHub(home) as hub:
            job = dcmtk_job(home / "scu", hub, paths, "--layout", *grid, "--filmsize", "14INX17IN")
            times: list[tuple[float, float, float]] = []
            for _ in range(runs):
                spooled, _ = _time_print(theirs, home / "scu", job)
                times.append((spooled, *_time_print(hub, home / "scu", job)))
            with _echoes(hub) as waits:  # This is a separate run, since the echoes use a core.
                _time_print(hub, home / "scu", job)
            peak = hub.gateway.memory("VmHWM") >> 20
        series = list(zip(*times, strict=True))
        cells = [f"{statistics.median(s):.2f} ({min(s):.2f} to {max(s):.2f})" for s in series]
        ratio = statistics.median(series[2]) / statistics.median(series[0])
        print(f"| {label} | {' | '.join(cells)} | {ratio:.2f} | {peak} | {max(waits) * 1000:.0f} |")


def _phantom(rows: int, columns: int, seed: int) -> Any:
    """Return an image of smooth shading with noise, which compresses as badly as a radiograph."""
    y, x = np.ogrid[:rows, :columns]
    shading = (np.sin(x * 9 / columns) * np.cos(y * 7 / rows) + 1) * 1800 + 200
    pixels = (shading + np.random.default_rng(seed).normal(0, 12, (rows, columns))).astype("u2")
    size = {"Rows": rows, "Columns": columns, "BitsStored": 12, "HighBit": 11}
    return instance(**size, PixelData=pixels.tobytes(), WindowCenter=2048, WindowWidth=4096)


def _time_print(printer: Any, folder: Path, job: list[Any]) -> tuple[float, float]:
    """Print the job. Return the seconds until dcmprscu ends, and until the PDF exists."""
    dcmtk_configuration(folder, printer.title, printer.port, "PRINTER")
    films = printer.films if isinstance(printer, EmbeddedHub) else None
    before = len([*films.glob("*.pdf")]) if films else 0
    os.sync()
    began = time.perf_counter()
    if "E:" in (result := dcmtk.run("dcmprscu", *job)).stdout:
        raise SystemExit(result.stdout)
    spooled = time.perf_counter() - began
    while films and len([*films.glob("*.pdf")]) == before:
        time.sleep(0.005)
    finished = time.perf_counter() - began
    while films and printer.printing.call("print/jobs", {"states": ["queued", "running"]}):
        time.sleep(0.05)  # Wait for the preview, so that it does not slow the next run.
    return spooled, finished


@contextmanager
def _echoes(hub: EmbeddedHub) -> Iterator[list[float]]:
    """Send a C-ECHO every 10 ms during the block, and yield the list of response times."""
    request, waits, done = C_ECHO(), [], threading.Event()
    request.MessageID, request.AffectedSOPClassUID = 1, VERIFICATION

    def send_echoes() -> None:
        with RawAssociation(hub, [(VERIFICATION, [IMPLICIT])]) as wire:
            while not done.wait(0.01):
                began = time.perf_counter()
                wire.send(*wire.pdus(C_ECHO_RQ(), request))
                wire.message()
                waits.append(time.perf_counter() - began)

    (thread := threading.Thread(target=send_echoes)).start()
    try:
        yield waits
    finally:
        done.set()
        thread.join()
