"""This benchmark measures what an instance hook adds to the processor time of each instance."""

import statistics
from pathlib import Path
from typing import Any

import psutil

from benchmarks.ingest import write_study
from tests.support import dcmtk
from tests.support.hubs import EmbeddedHub

INSTANCES = 200
HOOKS = {
    "No hook": None,
    "A hook that reads a value": "dataset.Modality",
    "A hook that changes a value": "dataset.StationName = 'CHANGED'",
}


def run(folder: Path, runs: int) -> None:
    print(f"\nStoring and indexing {INSTANCES} CT 512², milliseconds of processor time for each")
    # The first study starts the hook's process, and is not measured.
    studies = [
        write_study(folder / f"study-{n}", 512, INSTANCES if n else 5) for n in range(runs + 1)
    ]
    for number, (label, code) in enumerate(HOOKS.items()):
        (home := folder / f"hub-{number}").mkdir()
        settings: dict[str, Any] = {"storage": {"index_wait": 600}}
        if code:
            (file := home / "site_hook.py").write_text(f"def hook(dataset, context):\n    {code}\n")
            settings["hooks"] = {"hook": {"on": "instance", "file": str(file)}}
        with EmbeddedHub(home, settings) as hub:
            _, *times = (
                _processor_time_to_index(hub, study) / INSTANCES * 1000 for study in studies
            )
        print(
            f"| {label} | {statistics.median(times):.1f} ({min(times):.1f} to {max(times):.1f}) |"
        )


def _processor_time_to_index(hub: Any, study: Path) -> float:
    def used() -> float:
        process = psutil.Process(hub.storage.popen.pid)
        return sum(sum(each.cpu_times()[:2]) for each in (process, *process.children(True)))

    before = used()
    dcmtk.run("storescu", "+sd", *dcmtk.to(hub), study)
    if hub.storage.call("storage/holds"):  # this call waits for the index
        raise SystemExit("The hook did not pass every instance.")
    return used() - before
