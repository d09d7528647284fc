"""This benchmark measures the ingest rate from storescu, until C-FIND finds the last instance."""

import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pydicom

from benchmarks.comparison import measure_alternately, print_heading, print_row
from tests.support import dcmtk, instances
from tests.support.hubs import EmbeddedHub
from tests.support.peers import RawAssociation, window
from tests.support.servers import Orthanc

COUNT, STUDIES, WINDOW, PDU = 960, 4, 16, 131072
ASSOCIATIONS = (1, 4, 32)

Send = Callable[[Any, Sequence[Path]], float]  # It returns the time at which sending began.


def run(folder: Path, runs: int) -> None:
    print_heading("Ingest until findable, instances per second", "Images, associations", "Orthanc")
    warm_up = write_study(folder / "warm-up", 128, 300)
    for side in (512, 128):
        files = write_studies(folder / str(side), side)
        senders: dict[int, Send] = {n: partial(storescu, n) for n in ASSOCIATIONS}
        cells = {(kind, n): senders[n] for n in senders for kind in (Orthanc, EmbeddedHub)}
        cells[EmbeddedHub, 0] = pipelined
        measures = {c: partial(_measure, c[0], cells[c], warm_up, files) for c in cells}
        rates = measure_alternately(measures, folder, runs)
        best = max((rates[Orthanc, n] for n in ASSOCIATIONS), key=statistics.median)
        print_row(f"CT {side}², 1", rates[Orthanc, 1], rates[EmbeddedHub, 1])
        print_row(f"CT {side}², 4", rates[Orthanc, 4], rates[EmbeddedHub, 4])
        print_row(f"CT {side}², 32, against Orthanc's best", best, rates[EmbeddedHub, 32])
        print_row(f"CT {side}², 1 pipelined, against Orthanc's best", best, rates[EmbeddedHub, 0])


def write_study(folder: Path, side: int, count: int) -> Path:
    """Write a study with random pixels and a real scanner's header of 258 elements."""
    image = pydicom.dcmread(instances.PYDICOM_FILES / "CT_small.dcm")
    del image.DataSetTrailingPadding
    folder.mkdir(parents=True)
    for number, made in enumerate(instances.study(count, side=side)):
        image.update(made)
        image.save_as(folder / f"{number:05}.dcm", enforce_file_format=True)
    return folder


def write_studies(folder: Path, side: int, count: int = COUNT) -> list[Path]:
    studies = (write_study(folder / str(n), side, count // STUDIES) for n in range(STUDIES))
    return [path for study in studies for path in sorted(study.iterdir())]


def storescu(associations: int, receiver: Any, files: Sequence[Path]) -> float:
    """Send the files on several associations at once, and return the start time."""
    began, share = time.perf_counter(), len(files) // associations
    senders = [
        subprocess.Popen(
            dcmtk.command("storescu", *dcmtk.to(receiver), *files[start : start + share]),
            env=dcmtk.ENVIRONMENT,
        )
        for start in range(0, len(files), share)
    ]
    if any([sender.wait() for sender in senders]):  # noqa: C419
        raise SystemExit("storescu failed.")
    return began


def pipelined(receiver: Any, files: Sequence[Path]) -> float:
    """Send the files with an asynchronous operations window, and return the start time.

    No DCMTK tool proposes a window, so pynetdicom encodes the requests beforehand.
    """
    with RawAssociation(receiver, items=[window(WINDOW, WINDOW)]) as wire:
        requests = [
            b"".join(wire.store_pdus(header, instances.data_set_bytes(path), number, PDU))
            for number, path in enumerate(files, 1)
            for header in [pydicom.dcmread(path, specific_tags=["SOPClassUID", "SOPInstanceUID"])]
        ]
        began = time.perf_counter()
        for turn in range(len(requests) + WINDOW):
            if turn >= WINDOW:
                wire.read_pdu()  # a refusal shows when the instances are counted
            if turn < len(requests):
                wire.socket.sendall(requests[turn])
        wire.release()
    return began


def rate_until_findable(receiver: Any, send: Send, files: Sequence[Path]) -> float:
    """Send the files, and return instances per second until C-FIND finds them all."""
    studies = {
        pydicom.dcmread(path, specific_tags=["StudyInstanceUID"]).StudyInstanceUID
        for path in {path.parent: path for path in files}.values()
    }
    keys = {"StudyInstanceUID": "\\".join(studies), "NumberOfStudyRelatedInstances": ""}
    began = send(receiver, files)
    while time.perf_counter() - began < 300:
        found = dcmtk.findscu(receiver, "STUDY", **keys)
        if sum(study.NumberOfStudyRelatedInstances for study in found) == len(files):
            return len(files) / (time.perf_counter() - began)
    raise SystemExit("C-FIND did not find every instance within 300 seconds.")


def warm(receiver: Any, study: Path) -> None:
    """Store a first study, so that no server is timed with cold caches and a new journal."""
    rate_until_findable(receiver, partial(storescu, 1), sorted(study.iterdir()))


def _measure(start: Any, send: Send, warm_up: Path, files: list[Path], scratch: Path) -> float:
    with start(scratch) as receiver:
        warm(receiver, warm_up)
        return rate_until_findable(receiver, send, files)
