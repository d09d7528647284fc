"""Data folders as a release left them. `python -m tests.support.old_folders NAME [PYTHON]`.

PYTHON is one that has the release installed. Its hub is killed with a send queued and with events
unhandled. Beside the folder goes what that release itself answers once it has opened it again.
"""

import hashlib
import json
import shutil
import sqlite3
import sys
import tarfile
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import httpx

from dimsehub_emulator.plan import Scenario
from tests.support import ordering, peers, printing
from tests.support.committing import Archive, jobs, states
from tests.support.emulating import Run
from tests.support.hubs import EmbeddedHub
from tests.support.instances import encoded, instance, study
from tests.support.processes import free_port, wait_until

FOLDER = Path(__file__).parents[1] / "compatibility/folders"
FOR_EVER = 10**9

_KEYS = ("PatientName", "PatientID", "StudyInstanceUID", "AccessionNumber", "ModalitiesInStudy")
_QUESTIONS = {
    "storage/find": {"level": "IMAGE", "keys": dict.fromkeys((*_KEYS, "SOPInstanceUID"), "")},
    "console/audit": {"kinds": ["received", "study-deleted"]},
}
_LISTS = (
    "storage/deletions storage/corrections storage/doses commitment/transactions worklist/orders "
    "worklist/steps print/films media/list console/tokens"
)
_QUESTIONS |= {route: {} for route in _LISTS.split()}
# Prose may be reworded, and a print's outputs are jobs, which go a month after they have ended.
_PASSING = {"reason", "notes", "message", "detail", "summary", "outputs"}


def hub_on(folder, pacs_port, settings=None, **options):
    addresses = {"PACS": pacs_port, "CT1": free_port()}
    usual = {
        "peers": {title: {"host": "127.0.0.1", "port": port} for title, port in addresses.items()},
        "routes": [{"to": ["PACS"], "when": {"StudyID": "ONWARD"}}],
        "commitment": {"expiry": FOR_EVER},
        "printers": {"DIMSEHUB": {"dpi": 72}},
    }
    return EmbeddedHub(folder, usual | (settings or {}), **options)


def unhandled(data):
    behind = """SELECT DISTINCT name FROM groups JOIN records USING (topic)
        WHERE records.position > groups.position"""
    with closing(sqlite3.connect(data / "events.db")) as db:
        return {name for (name,) in db.execute(behind)}


def answers(hub, routes):
    return {route: _ask(hub, route, _QUESTIONS[route]) for route in routes}


def common(ours, theirs):
    """What two answers agree on. In a list, None stands for an item that they do not."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        shared = {key: common(ours[key], theirs[key]) for key in ours.keys() - _PASSING & {*theirs}}
        return {key: value for key, value in shared.items() if value is not None}
    if isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        return list(map(common, ours, theirs))
    return ours if ours == theirs else None


def digest(data):
    return hashlib.sha256(data).hexdigest()


def _ask(hub, route, question):
    """None from a release that lacks the route."""
    try:
        return hub.gateway.call(route, question)
    except httpx.HTTPStatusError as error:
        if error.response.status_code != 404:
            raise


def _exam(hub, **options):
    with printing.device(hub, title="CT1") as device:
        device.print_one(FilmSizeID="8INX10IN")
    port = hub.settings["peers"]["CT1"]["port"]
    return Run(hub.folder, "petsyngo", hub, calling_ae="CT1", port=port, **options).play()


def _custody_cases(hub):
    """Studies that an archive has committed, or sent to the hub, each with a history."""
    waived, prior, renamed = (instance(StudyID=each) for each in ("WAIVED", "PRIOR", "RENAMED"))
    first = instance(StudyID="FIRST")
    second = instance(StudyID="SECOND", SOPInstanceUID=first.SOPInstanceUID)
    with Archive(reports="new") as archive:
        archive.hub = hub
        routes = [
            *hub.settings["routes"],
            {"to": ["ARCHIVE"], "when": {"StudyID": ["WAIVED", "SECOND"]}},
            {"to": ["RETIRED"], "when": {"StudyID": "WAIVED"}},
        ]
        known = archive.as_peer(commitment=True) | peers.Destination("RETIRED").as_peer()
        hub.reconfigure({"peers": known, "routes": routes})
        peers.keep(hub, waived, renamed, first, second)
        peers.keep(hub, prior, calling="ARCHIVE")
        for each in (waived, second):
            wait_until(lambda: states(hub, each).get("ARCHIVE") == "committed")  # noqa: B023
    (job,) = jobs(hub, queue="RETIRED")
    hub.gateway.call("storage/cancel-job", {"id": job["id"]})
    for name in ("One", "Two", "Three"):
        change = {"patient_id": renamed.PatientID, "values": {"PatientName": f"Phantom^{name}"}}
        hub.gateway.call("storage/correct-patient", change)
    cases = waived, prior, renamed, first, second
    return {each.StudyID: [each.StudyInstanceUID, digest(encoded(each))] for each in cases}


def _fill(hub):
    services = ("mpps", "storage", "commitment")
    today = {ordering.DATE: time.strftime("%Y%m%d"), "ScheduledStationAETitle": "CT1"}
    ordering.place(hub, ordering.order(**today))
    assert _exam(hub, only=("worklist", *services)).report.passed
    ordering.place(hub, ordering.order(PatientName="Yamada^Tarou=山田^太郎"))
    onward = study(3, StudyID="ONWARD", SpecificCharacterSet="ISO_IR 100", PatientName="Ærø^Åse")
    peers.keep(hub, *onward[:2], misnamed := instance(), unwanted := instance())
    misnamed.InstanceNumber = 2
    peers.keep(hub, misnamed)
    hub.gateway.call("storage/delete-study", {"study": unwanted.StudyInstanceUID, "force": True})
    new_name = {"patient_id": misnamed.PatientID, "values": {"PatientName": "Phantom^Right"}}
    _ask(hub, "storage/correct-patient", new_name)
    _ask(hub, "media/export", {"studies": [misnamed.StudyInstanceUID], "previews": False})
    added = _ask(hub, "console/add-token", {"name": "viewer", "role": "read"})
    custody = _custody_cases(hub)
    time.sleep(10)  # for the film, the medium and the audit trail
    wait_until(lambda: not unhandled(hub.data))

    with ExitStack() as held:  # so that the services cannot follow the log
        for path in {*hub.data.glob("*.db")} - {hub.data / "events.db"}:
            held.enter_context(closing(sqlite3.connect(path))).execute("BEGIN IMMEDIATE")
        peers.keep(hub, onward[2])
        _exam(hub, scenario=Scenario.UNSCHEDULED, only=services, max_wait=2)
        hub.gateway.kill()
    return {
        "onward": {each.SOPInstanceUID: digest(encoded(each)) for each in onward},
        "custody": custody,
        "token": added and added[0]["token"],
    }


def _reopened(data, folder, **options):
    shutil.copytree(data, folder / "data")
    with hub_on(folder, free_port(), **options) as hub:
        wait_until(lambda: not unhandled(hub.data))
        time.sleep(10)
        return answers(hub, _QUESTIONS)


def _without_owner(member):
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def write(name, scratch, **options):
    with hub_on(scratch, free_port(), **options) as hub:
        known = _fill(hub)
    (hub.data / "hub.json").unlink()  # it has this machine's paths
    for path in hub.data.glob("*.db"):  # what a write-ahead log holds takes far less room there
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    # Opened twice, since the times and IDs that arise in opening it cannot be expected again.
    known["answers"] = common(*(_reopened(hub.data, scratch / n, **options) for n in "ab"))
    (scratch / "known.json").write_text(json.dumps(known, indent=1, sort_keys=True))
    with tarfile.open(FOLDER / f"{name}.tar.xz", "x:xz") as archive:
        for part in ("known.json", "data"):
            archive.add(scratch / part, part, filter=_without_owner)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        write(sys.argv[1], Path(temporary), wrapper=sys.argv[2:])
