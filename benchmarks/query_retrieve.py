"""These benchmarks compare C-FIND, C-MOVE and C-GET with Orthanc."""

import time
from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.comparison import compare, print_heading
from benchmarks.ingest import storescu, write_study
from tests.support import dcmtk, instances
from tests.support.hubs import EmbeddedHub
from tests.support.servers import Orthanc

STUDIES, MANY, RETRIEVED = 20_000, 500, 1000
REPEATS = {1: 200, MANY: 5}  # on one association, so that findscu's own start counts for little
RETURNED = """PatientName PatientID PatientBirthDate StudyDate StudyTime AccessionNumber
    StudyDescription StudyInstanceUID ModalitiesInStudy NumberOfStudyRelatedInstances"""
# The keys of each query, by its label and its number of matches in an archive of any size.
QUERIES = {
    ("Patient ID", 1): {"PatientID": "P0000777"},
    ("Patient ID", MANY): {"PatientID": "FREQUENT"},
    ("Name prefix", 1): {"PatientName": "Family0000777*"},
    ("Name prefix", MANY): {"PatientName": "Frequent*"},
    ("Accession number", 1): {"AccessionNumber": "A0000777"},
    ("Accession number", MANY): {"AccessionNumber": "F*"},
    ("Date range", 1): {"StudyDate": "19890101-19891231"},
    ("Date range", MANY): {"StudyDate": "19900101-19900110"},
}


def values_of(number: int) -> dict[str, str]:
    """Return a study's attributes. There are 50 studies a day, and the first 500 share a patient.

    Study 777 is older than all the others.
    """
    day = date(1989, 6, 1) if number == 777 else date(1990, 1, 1) + timedelta(number // 50)
    is_frequent = number < MANY
    return {
        "PatientID": "FREQUENT" if is_frequent else f"P{number:07}",
        "PatientName": "Frequent^Flyer" if is_frequent else f"Family{number:07}^Given",
        "AccessionNumber": f"{'F' if is_frequent else 'A'}{number:07}",
        "StudyDate": f"{day:%Y%m%d}",
        "StudyDescription": "CT chest",
        "PatientBirthDate": "19500101",
    }


def find(folder: Path, runs: int) -> None:
    with Orthanc(folder) as orthanc, EmbeddedHub(folder) as hub:
        for files in _batches(folder):
            storescu(4, orthanc, files)
            storescu(4, hub, files)
        print_heading(
            f"C-FIND in {STUDIES:,} studies, queries per second", "Key, matches", "Orthanc"
        )
        for name, matches in QUERIES:
            theirs, ours = (query_measure(archive, name, matches) for archive in (orthanc, hub))
            compare(f"{name}, {matches}", theirs, ours, folder, runs)


def _batches(folder: Path) -> Iterator[list[Path]]:
    for start in range(0, STUDIES, 4000):
        made = [instances.instance(**values_of(n)) for n in range(start, start + 4000)]
        yield instances.write(folder / f"files-{start}", made)


def query_measure(archive: Any, name: str, matches: int) -> Any:
    """Check a query's number of matches, and return a function that measures its rate."""
    keys = dict.fromkeys(RETURNED.split(), "") | QUERIES[name, matches]
    if (found := len(dcmtk.findscu(archive, "STUDY", **keys))) != matches:
        raise SystemExit(f"{archive.title} found {found} studies by {name}, not {matches}.")
    options = ["-q", "-S", "--repeat", REPEATS[matches], *dcmtk.keys("STUDY", **keys)]
    return partial(_rate, REPEATS[matches], "findscu", *options, *dcmtk.to(archive))


def retrieve(folder: Path, runs: int) -> None:
    print_heading(f"Retrieving {RETRIEVED:,} instances, instances per second", "Images", "Orthanc")
    for side in (512, 128):
        files = sorted(write_study(folder / str(side), side, RETRIEVED).iterdir())
        (home := folder / f"servers-{side}").mkdir()
        with (
            dcmtk.StoreScp(home / "ignored", "--ignore") as sink,
            Orthanc(home, {sink.title: sink.port}) as orthanc,
            EmbeddedHub(
                home, {"peers": {sink.title: {"host": sink.host, "port": sink.port}}}
            ) as hub,
        ):
            for archive in (orthanc, hub):
                storescu(4, archive, files)
            (study,) = dcmtk.findscu(hub, "STUDY", StudyInstanceUID="")
            keys = ["-S", *dcmtk.keys("STUDY", StudyInstanceUID=study.StudyInstanceUID)]
            tools = {"C-MOVE": ["movescu", "-aem", sink.title], "C-GET": ["getscu", "--ignore"]}
            for name, tool in tools.items():
                commands = [[*tool, *keys, *dcmtk.to(archive)] for archive in (orthanc, hub)]
                for command in commands:
                    _check_all_retrieved(dcmtk.run(*command, "-d").stdout)
                theirs, ours = (partial(_rate, RETRIEVED, *command) for command in commands)
                compare(f"{name}, CT {side}²", theirs, ours, folder, runs)


def _check_all_retrieved(output: str) -> None:
    last = output.rpartition("Completed Suboperations")[2].split()
    if last[1] != str(RETRIEVED):
        raise SystemExit(f"Only {last[1]} instances were retrieved.")


def _rate(count: int, *command_and_folder: Any) -> float:
    """Run a DCMTK tool, and return `count` per second. The unused last argument is a folder."""
    began = time.perf_counter()
    dcmtk.run(*command_and_folder[:-1])
    return count / (time.perf_counter() - began)
