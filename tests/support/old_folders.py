"""This script archives a data directory as a release leaves it, for the compatibility tests.

Run `python -m tests.support.old_folders NAME [PYTHON]`. PYTHON is an interpreter that has the
release installed. The hub is killed with a queued send job and with unhandled events. The archive
also holds the responses that the same release gives after it reopens the directory.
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
from tests.support import peers, print_peers, workflow
from tests.support.commitment_peers import Archive, delivery_states, jobs
from tests.support.emulated_exams import EmulatedExam
from tests.support.hubs import EmbeddedHub
from tests.support.instances import encoded, instance, study
from tests.support.processes import free_port, wait_until

FOLDER = Path(__file__).parents[1] / "compatibility/folders"
FOR_EVER = 10**9

_KEYS = ("PatientName", "PatientID", "StudyInstanceUID", "AccessionNumber", "ModalitiesInStudy")
_REQUESTS = {
    "storage/find": {"level": "IMAGE", "keys": dict.fromkeys((*_KEYS, "SOPInstanceUID"), "")},
    "console/audit": {"kinds": ["received", "study-deleted"]},
}
_LISTS = (
    "storage/deletions storage/corrections storage/doses commitment/transactions worklist/orders "
    "worklist/steps print/films media/list console/tokens"
)
_REQUESTS |= {route: {} for route in _LISTS.split()}
# These fields are not compared. Text may be reworded, and a print's outputs expire after a month.
_IGNORED_FIELDS = {"reason", "notes", "message", "detail", "summary", "outputs"}


def hub_on(folder, pacs_port, settings=None, **options):
    """Return a hub with the settings that the archived data directories were written with."""
    addresses = {"PACS": pacs_port, "CT1": free_port()}
    defaults = {
        "peers": {title: {"host": "127.0.0.1", "port": port} for title, port in addresses.items()},
        "routes": [{"to": ["PACS"], "when": {"StudyID": "ONWARD"}}],
        "commitment": {"expiry": FOR_EVER},
        "printers": {"DIMSEHUB": {"dpi": 72}},
    }
    return EmbeddedHub(folder, defaults | (settings or {}), **options)


def unhandled(data):
    """Return the consumer groups that have unhandled events in a data directory."""
    behind = """SELECT DISTINCT name FROM groups JOIN records USING (topic)
        WHERE records.position > groups.position"""
    with closing(sqlite3.connect(data / "events.db")) as db:
        return {name for (name,) in db.execute(behind)}


def api_responses(hub, routes):
    """Return the hub's responses to the recorded requests, by route."""
    return {route: _call_if_present(hub, route, _REQUESTS[route]) for route in routes}


def common(ours, theirs):
    """Return the parts in which two responses agree. In a list, None replaces a differing item."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        shared = {
            key: common(ours[key], theirs[key]) for key in ours.keys() - _IGNORED_FIELDS & {*theirs}
        }
        return {key: value for key, value in shared.items() if value is not None}
    if isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        return list(map(common, ours, theirs))
    return ours if ours == theirs else None


def digest(data):
    return hashlib.sha256(data).hexdigest()


def _call_if_present(hub, route, request):
    """Make a call. Return None if the release lacks the route."""
    try:
        return hub.gateway.call(route, request)
    except httpx.HTTPStatusError as error:
        if error.response.status_code != 404:
            raise


def _exam(hub, **options):
    with print_peers.device(hub, title="CT1") as device:
        device.print_one(FilmSizeID="8INX10IN")
    port = hub.settings["peers"]["CT1"]["port"]
    return EmulatedExam(hub.folder, "petsyngo", hub, calling_ae="CT1", port=port, **options).play()


def _custody_cases(hub):
    """Store studies with different custody histories. Return each one's UID and digest."""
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
        known = archive.as_peer(commitment=True) | peers.StorageScp("RETIRED").as_peer()
        hub.reconfigure({"peers": known, "routes": routes})
        peers.store_ok(hub, waived, renamed, first, second)
        peers.store_ok(hub, prior, calling="ARCHIVE")
        for each in (waived, second):
            wait_until(lambda: delivery_states(hub, each).get("ARCHIVE") == "committed")  # noqa: B023
    (job,) = jobs(hub, queue="RETIRED")
    hub.gateway.call("storage/cancel-job", {"id": job["id"]})
    for name in ("One", "Two", "Three"):
        change = {"patient_id": renamed.PatientID, "values": {"PatientName": f"Phantom^{name}"}}
        hub.gateway.call("storage/correct-patient", change)
    cases = waived, prior, renamed, first, second
    return {each.StudyID: [each.StudyInstanceUID, digest(encoded(each))] for each in cases}


def _fill(hub):
    """Give the hub data of every kind, and kill it. Return the values that the tests expect."""
    services = ("mpps", "storage", "commitment")
    today = {workflow.DATE: time.strftime("%Y%m%d"), "ScheduledStationAETitle": "CT1"}
    workflow.place_orders(hub, workflow.order(**today))
    assert _exam(hub, only=("worklist", *services)).report.passed
    workflow.place_orders(hub, workflow.order(PatientName="Yamada^Tarou=山田^太郎"))
    onward = study(3, StudyID="ONWARD", SpecificCharacterSet="ISO_IR 100", PatientName="Ærø^Åse")
    peers.store_ok(hub, *onward[:2], misnamed := instance(), unwanted := instance())
    misnamed.InstanceNumber = 2
    peers.store_ok(hub, misnamed)
    hub.gateway.call("storage/delete-study", {"study": unwanted.StudyInstanceUID, "force": True})
    new_name = {"patient_id": misnamed.PatientID, "values": {"PatientName": "Phantom^Right"}}
    _call_if_present(hub, "storage/correct-patient", new_name)
    _call_if_present(
        hub, "media/export", {"studies": [misnamed.StudyInstanceUID], "previews": False}
    )
    added = _call_if_present(hub, "console/add-token", {"name": "viewer", "role": "read"})
    custody = _custody_cases(hub)
    time.sleep(10)  # Let the film, the medium and the audit trail be written.
    wait_until(lambda: not unhandled(hub.data))

    with ExitStack() as locks:  # Lock the databases, so that no service handles events.
        for path in {*hub.data.glob("*.db")} - {hub.data / "events.db"}:
            locks.enter_context(closing(sqlite3.connect(path))).execute("BEGIN IMMEDIATE")
        peers.store_ok(hub, onward[2])
        _exam(hub, scenario=Scenario.UNSCHEDULED, only=services, max_wait=2)
        hub.gateway.kill()
    return {
        "onward": {each.SOPInstanceUID: digest(encoded(each)) for each in onward},
        "custody": custody,
        "token": added and added[0]["token"],
    }


def _reopened(data, folder, **options):
    """Start a hub on a copy of the data directory, and return its responses."""
    shutil.copytree(data, folder / "data")
    with hub_on(folder, free_port(), **options) as hub:
        wait_until(lambda: not unhandled(hub.data))
        time.sleep(10)
        return api_responses(hub, _REQUESTS)


def _without_owner(member):
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def write(name, scratch, **options):
    """Create the archive for a release."""
    with hub_on(scratch, free_port(), **options) as hub:
        known = _fill(hub)
    (hub.data / "hub.json").unlink()  # it has this machine's paths
    for path in hub.data.glob("*.db"):  # A checkpoint makes the files much smaller.
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    # Open it twice, to leave out the times and IDs that differ with each opening.
    known["answers"] = common(*(_reopened(hub.data, scratch / n, **options) for n in "ab"))
    (scratch / "known.json").write_text(json.dumps(known, indent=1, sort_keys=True))
    with tarfile.open(FOLDER / f"{name}.tar.xz", "x:xz") as archive:
        for part in ("known.json", "data"):
            archive.add(scratch / part, part, filter=_without_owner)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        write(sys.argv[1], Path(temporary), wrapper=sys.argv[2:])
