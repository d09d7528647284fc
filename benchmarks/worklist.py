"""This benchmark compares a worklist query with Orthanc's plugin and with DCMTK's wlmscpfs."""

import csv
import statistics
import time
from contextlib import ExitStack
from datetime import datetime, timedelta
from io import BytesIO
from pathlib import Path
from typing import Any

from pynetdicom.dimse_messages import C_FIND_RQ
from pynetdicom.dimse_primitives import C_FIND

from tests.support import dcmtk, programs
from tests.support.hubs import EmbeddedHub
from tests.support.instances import dataset, encoded
from tests.support.peers import EXPLICIT, RawAssociation, association_request
from tests.support.servers import Orthanc
from tests.support.workflow import (
    DATE,
    STATION,
    STEP_ID,
    STEP_SEQUENCE,
    TIME,
    WORKLIST,
    Wlmscpfs,
    write_worklist_file,
)

FEW, MANY = 10_000, 100_000
STATIONS, EACH_DAY = 20, 50  # More orders cover more days, so today's list stays the same.
TODAY = datetime.now().astimezone()
STEP_KEYS = dict.fromkeys(("Modality", TIME, STEP_ID, "ScheduledProcedureStepDescription"), "")
STEP_KEYS |= {STATION: "ROOM07", DATE: f"{TODAY:%Y%m%d}"}
REQUEST_KEYS = ["PatientID", "PatientName", "PatientBirthDate", "PatientSex", "AccessionNumber"]
REQUEST_KEYS += ["StudyInstanceUID", "RequestedProcedureID", "RequestedProcedureDescription"]
SUCCESS = bytes.fromhex("0000 0009 02000000 0000")  # the element Status, with 0000


def run(folder: Path, runs: int) -> None:
    with ExitStack() as stack:
        wlmscpfs = Wlmscpfs(folder / "files" / "WORKLIST")
        for number in range(FEW):
            write_worklist_file(wlmscpfs.folder / f"{number}.wl", _order(number))
        plugin = programs.need(programs.orthanc_worklist_plugin(), "Orthanc's worklist plugin")
        options = {
            "Plugins": [str(plugin)],
            "Worklists": {"Enable": True, "Database": str(wlmscpfs.folder)},
        }
        servers = {
            ("Orthanc", FEW): stack.enter_context(Orthanc(folder, {"FINDSCU": 1}, **options)),
            ("wlmscpfs", FEW): stack.enter_context(wlmscpfs),
            ("dimsehub", FEW): _hub(stack, folder, FEW),
            ("dimsehub", MANY): _hub(stack, folder, MANY),
        }
        for title, measure in (
            ("The whole run of findscu", _findscu),
            ("Network time", _network_time),
        ):
            _compare(title, measure, servers, 2 * runs)


def _compare(title: str, measure: Any, servers: dict[tuple[str, int], Any], runs: int) -> None:
    times: dict[tuple[str, int], list[float]] = {name: [] for name in servers}
    for _ in range(runs + 1):  # the first warms the page cache
        for name, server in servers.items():
            times[name].append(measure(server) * 1000)

    print(f"\n{title}, milliseconds for a list of {EACH_DAY}: median (lowest to highest)\n")
    print("| Program | Orders | Time |\n|---|---|---|")
    medians = {name: statistics.median(each[1:]) for name, each in times.items()}
    for (program, count), (_, *warm) in times.items():
        spread = f"{min(warm):.1f} to {max(warm):.1f}"
        print(f"| {program} | {count:,} | {medians[program, count]:.1f} ({spread}) |")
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


def _findscu(server: Any) -> float:
    keys = [
        *REQUEST_KEYS,
        *(f"{STEP_SEQUENCE}[0].{keyword}={key}" for keyword, key in STEP_KEYS.items()),
    ]
    options = [part for key in keys for part in ("-k", key)]
    began = time.perf_counter()
    result = dcmtk.run("findscu", "-W", *options, *dcmtk.to(server))
    seconds = time.perf_counter() - began
    _check(server, result.stdout.count("ROOM07"))
    return seconds


def _network_time(server: Any) -> float:
    """Return the seconds from connecting until the final response, with no decoding."""
    request = C_FIND()
    request.MessageID, request.Priority, request.AffectedSOPClassUID = 1, 0, WORKLIST
    identifier = dataset(**dict.fromkeys(REQUEST_KEYS, ""), **{STEP_SEQUENCE: [STEP_KEYS]})
    request.Identifier = BytesIO(encoded(identifier, EXPLICIT))
    contexts, received = [(WORKLIST, [EXPLICIT])], b""
    opening = association_request(contexts, "FINDSCU", server.title)
    pdus = RawAssociation.pdus(None, C_FIND_RQ(), request)
    began = time.perf_counter()
    with RawAssociation(server, contexts, opening) as wire:
        wire.send(*pdus)
        while SUCCESS not in received and (piece := wire.socket.recv(1 << 20)):
            received += piece
        seconds = time.perf_counter() - began
        wire.release()
    _check(server, received.count(b"ROOM07"))
    return seconds


def _check(server: Any, count: int) -> None:
    if count != EACH_DAY:
        raise SystemExit(f"{server.title} returned {count} items, not {EACH_DAY}.")
