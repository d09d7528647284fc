"""One station's list for today, beside Orthanc's worklist plugin and DCMTK's wlmscpfs."""

import csv
import statistics
import time
from contextlib import ExitStack
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from tests.support import dcmtk, programs
from tests.support.hubs import EmbeddedHub
from tests.support.ordering import (
    DATE,
    STATION,
    STEP_ID,
    STEPS,
    TIME,
    Wlmscpfs,
    write_worklist_file,
)
from tests.support.servers import Orthanc

FEW, MANY = 10_000, 100_000
STATIONS, EACH_DAY = 20, 50  # so more orders are more days, and the list stays as long
TODAY = datetime.now().astimezone()


def run(folder: Path, runs: int) -> None:
    with ExitStack() as stack:
        dcmtks = Wlmscpfs(folder / "files" / "WORKLIST")
        for number in range(FEW):
            write_worklist_file(dcmtks.folder / f"{number}.wl", _order(number))
        plugin = programs.need(programs.orthanc_worklist_plugin(), "Orthanc's worklist plugin")
        options = {
            "Plugins": [str(plugin)],
            "Worklists": {"Enable": True, "Database": str(dcmtks.folder)},
        }
        servers = {
            ("Orthanc", FEW): stack.enter_context(Orthanc(folder, {"FINDSCU": 1}, **options)),
            ("wlmscpfs", FEW): stack.enter_context(dcmtks),
            ("dimsehub", FEW): _hub(stack, folder, FEW),
            ("dimsehub", MANY): _hub(stack, folder, MANY),
        }
        times: dict[tuple[str, int], list[float]] = {name: [] for name in servers}
        for _ in range(2 * runs + 1):
            for name, server in servers.items():
                times[name].append(_timed(server))

    print(f"\nA list of {EACH_DAY} by findscu, milliseconds: median (lowest to highest)\n")
    print("| Program | Orders | Time |\n|---|---|---|")
    medians = {name: statistics.median(each[1:]) for name, each in times.items()}
    for (program, count), (_, *warm) in times.items():
        spread = f"{min(warm):.0f} to {max(warm):.0f}"
        print(f"| {program} | {count:,} | {medians[program, count]:.0f} ({spread}) |")
    ours, theirs = medians["dimsehub", FEW], min(medians["Orthanc", FEW], medians["wlmscpfs", FEW])
    print(f"\nTimes as fast as the faster peer: {theirs / ours:.1f}")
    print(f"Times as long with {MANY:,} orders: {medians['dimsehub', MANY] / ours:.2f}")


def _order(number: int) -> dict[str, str]:
    days, slot = divmod(number // STATIONS, EACH_DAY)
    day = TODAY + timedelta(days=(days + 1) // 2 * (-1) ** days)  # today, and either side of it
    return {
        "PatientID": f"P{number}",
        "PatientName": f"Phantom{number}^Water",
        "PatientBirthDate": "19700101",
        "PatientSex": "O",
        "AccessionNumber": f"A{number}",
        "StudyInstanceUID": f"2.25.{number + 1}",
        "RequestedProcedureID": f"R{number}",
        "RequestedProcedureDescription": "CT chest",
        "Modality": "CT",
        STATION: f"ROOM{number % STATIONS:02}",
        DATE: f"{day:%Y%m%d}",
        TIME: f"{7 + slot // 4:02}{slot % 4 * 15:02}00",
        STEP_ID: f"S{number}",
        "ScheduledProcedureStepDescription": "CT chest",
    }


def _hub(stack: ExitStack, folder: Path, count: int) -> EmbeddedHub:
    (home := folder / f"hub-{count}").mkdir()
    with (table := home / "orders.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(_order(0)))
        writer.writeheader()
        writer.writerows(map(_order, range(count)))
    hub, began = stack.enter_context(EmbeddedHub(home)), time.perf_counter()
    result = hub.cli("orders", "import", table)
    print(f"{result.stdout.strip()}{result.stderr} It took {time.perf_counter() - began:.1f} s.")
    return hub


def _timed(server: Any) -> float:
    """The whole run of findscu, its start included."""
    own = {STATION: "ROOM07", DATE: f"{TODAY:%Y%m%d}"}
    own = dict.fromkeys(("Modality", TIME, STEP_ID, "ScheduledProcedureStepDescription"), "") | own
    keys = [keyword for keyword in _order(0) if keyword not in own]
    keys += [f"{STEPS}[0].{keyword}={key}" for keyword, key in own.items()]
    began = time.perf_counter()
    result = dcmtk.run(
        "findscu", "-W", *(part for key in keys for part in ("-k", key)), *dcmtk.to(server)
    )
    took = time.perf_counter() - began
    if result.stdout.count("(Pending") != EACH_DAY or result.stdout.count("ROOM07") != EACH_DAY:
        raise SystemExit(f"{server.title} gave another list:\n{result.stdout[-2000:]}")
    return took * 1000
