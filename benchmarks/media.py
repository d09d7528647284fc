"""This benchmark compares exporting an ISO image with running dcmmkdir and xorriso."""

import os
import shutil
import statistics
import subprocess
import time
from pathlib import Path

from tests.support import dcmtk
from tests.support.hubs import DIMSEHUB, EmbeddedHub, environment
from tests.support.instances import study

STUDIES = ((200, 512), (2000, 512), (2000, 128), (20_000, 128))  # instances, and their side


def run(folder: Path, runs: int) -> None:
    print("\nA CT study to an ISO image, seconds: median (lowest to highest)\n")
    print("| Instances | dcmmkdir and xorriso | dimsehub | Time ratio | Peak MB: hub, command |")
    print("|---|---|---|---|---|")
    for count, side in STUDIES:
        (files := folder / f"{count}-{side}" / "files").mkdir(parents=True)
        study_uid = _write_study(files / "DICOM", count, side)
        with EmbeddedHub(files.parent) as hub:
            dcmtk.run("storescu", *dcmtk.to(hub), "+sd", "+r", files / "DICOM")
            dcmtk.findscu(hub, "STUDY", StudyInstanceUID=study_uid)  # waits for the index
            image = files.parent / "disc.iso"
            theirs = [
                dcmtk.command("dcmmkdir", "--recurse", "--no-backup", "DICOM"),
                ["xorriso", "-as", "mkisofs", "-J", "-o", image, "."],
            ]
            ours = [DIMSEHUB, "media", "export", "--study", study_uid, "--out", image]
            ours += ["--no-previews", "--no-icons", "--data", hub.data]
            pairs = [
                (_timed(theirs, files, image), _timed([ours], files, image)) for _ in range(runs)
            ]
            peaks = hub.gateway.memory("VmHWM") >> 20, max(each[1] for _, each in pairs)
        series = [[each[0] for each in column] for column in zip(*pairs, strict=True)]
        cells = [f"{statistics.median(s):.2f} ({min(s):.2f} to {max(s):.2f})" for s in series]
        ratio = statistics.median(series[1]) / statistics.median(series[0])
        cells += [f"{ratio:.2f}", "{}, {}".format(*peaks)]
        print(f"| {count:,} of {side} x {side} | {' | '.join(cells)} |", flush=True)
        shutil.rmtree(files.parent)


def _write_study(folder: Path, count: int, side: int) -> str:
    """Write a study in series of 200 instances, and return its UID."""
    same: dict[str, str] = {}
    for number in range(count // 200):
        (series := folder / f"S{number}").mkdir(parents=True)
        for each in study(200, side=side, SeriesNumber=number + 1, **same):
            each.save_as(series / f"I{each.InstanceNumber}", enforce_file_format=True)
        same = {key: each.get(key) for key in ("PatientID", "StudyInstanceUID", "AccessionNumber")}
    return same["StudyInstanceUID"]


def _timed(commands: list[list], folder: Path, image: Path) -> tuple[float, int]:
    """Return the seconds until the image is flushed, and the last command's peak memory in MB."""
    for old in (image, folder / "DICOMDIR"):
        old.unlink(missing_ok=True)
    os.sync()
    began = time.perf_counter()
    for command in commands:
        # A child of this large process would start with its peak memory.
        timed = ["time", "--format", "%M", *command]
        result = subprocess.run(
            timed, cwd=folder, env=environment(), capture_output=True, text=True
        )
        if result.returncode:
            raise SystemExit(result.stderr)
    with image.open("rb") as file:
        os.fsync(file.fileno())
    return time.perf_counter() - began, int(result.stderr.split()[-1]) >> 10
