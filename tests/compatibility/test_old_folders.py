"""These tests open the data directory and the event log that each earlier release wrote."""

import json
import sqlite3
import tarfile
from contextlib import closing, suppress
from importlib import import_module

import pydicom
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from dimsehub.contracts.calls.catalogue import SERVICES_WITH_JOBS
from dimsehub.events import PUBLIC_EVENTS
from tests.support import old_folders
from tests.support.commitment_peers import Archive
from tests.support.instances import data_set_bytes
from tests.support.old_folders import FOR_EVER, api_responses, common, digest, hub_on, unhandled
from tests.support.peers import StorageScp
from tests.support.processes import free_port, wait_until
from tests.support.servers import http

RELEASES = [path.name.removesuffix(".tar.xz") for path in sorted(old_folders.FOLDER.iterdir())]


@pytest.fixture(params=RELEASES)
def known(request, tmp_path):
    with tarfile.open(old_folders.FOLDER / f"{request.param}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    return json.loads((tmp_path / "known.json").read_text())


@pytest.mark.hub
def test_an_old_data_directory_gives_the_same_responses_and_its_queued_work_finishes(
    known, tmp_path
):
    wanted = known["answers"]
    behind = unhandled(tmp_path / "data")
    assert {name.partition(".")[0] for name in behind} >= {"storage", "worklist", "print"}

    with (
        StorageScp("PACS") as pacs,
        hub_on(tmp_path, pacs.port, {"media": {"keep_days": FOR_EVER}}) as hub,
    ):
        wait_until(lambda: len(pacs.received) >= len(known["onward"]) and not unhandled(hub.data))
        # Jobs may still be running. The next line shows any difference.
        with suppress(AssertionError):
            wait_until(lambda: common(api_responses(hub, wanted), wanted) == wanted)
        assert common(api_responses(hub, wanted), wanted) == wanted

        assert {each.uid: digest(each.data) for each in pacs.received} == known["onward"]
        assert hub.gateway.call("events/dead-letters") == []
        checked = hub.storage.call("storage/verify")
        assert sum(step["blobs"] for step in checked) >= len(wanted["storage/find"][0]["matches"])
        assert [problem for step in checked for problem in step["problems"]] == []
        assert len(list(hub.films.rglob("*.pdf"))) == len(wanted["print/films"])
        if token := known["token"]:
            headers = {"Authorization": f"Bearer {token}"}
            assert http.post(f"{hub.gateway.url}/api/v1/print/films", headers=headers).is_success

    # A fresh database cannot reveal a change in a helper that migrations call. This one can.
    for name in SERVICES_WITH_JOBS:
        engine = sa.create_engine(f"sqlite:///{hub.data / name}.db", poolclass=sa.NullPool)
        with engine.connect() as db:
            context = MigrationContext.configure(db, opts={"version_table": f"{name}_schema"})
            declared = import_module(f"dimsehub_{name}.tables").metadata
            assert compare_metadata(context, declared) == [], "add a migration"


@pytest.mark.parametrize("known", ["0.1.0-144cecb"], indirect=True)
@pytest.mark.hub
def test_retention_uses_the_custody_records_of_the_earlier_release(known, tmp_path):
    studies = {case: uid for case, (uid, _) in known["custody"].items()}

    def on_disk():
        found = {digest(data_set_bytes(path)) for path in hub.blob_files()}
        return {case for case, (_, checksum) in known["custody"].items() if checksum in found}

    def reasons():
        kept = {each["study"]: each["reason"] for each in hub.storage.call("storage/kept-studies")}
        return {case: kept[uid] for case, uid in studies.items() if uid in kept}

    with Archive(reports="new") as archive:
        archive.hub = hub = hub_on(
            tmp_path, free_port(), {"retention": {"days": 0, "interval": 0.2}}
        )
        hub.configure({"peers": archive.as_peer(commitment=True)})
        with hub:
            wait_until(lambda: len(hub.storage.call("storage/deletions")) == 3)
            wait_until(lambda: reasons().keys() == {"SECOND", "RENAMED"})
            (conflict,) = hub.storage.call("storage/conflicts")

    assert on_disk() == {"FIRST", "SECOND", "RENAMED"}
    assert (conflict["hidden"]["StudyInstanceUID"], archive.received) == (studies["FIRST"], [])
    held = [pydicom.dcmread(path) for path in hub.blob_files()]
    names = sorted(str(each.PatientName) for each in held if each.get("StudyID") == "RENAMED")
    assert names == ["Phantom^Three", "Phantom^Water"]


def test_old_events_are_read_and_written_again_without_loss(known, tmp_path):
    kinds = {kind.topic: kind for kind in PUBLIC_EVENTS}
    with closing(sqlite3.connect(tmp_path / "data/events.db")) as db:
        records = [row for row in db.execute("SELECT topic, value FROM records") if row[0] in kinds]

    for topic, value in records:
        again = json.loads(kinds[topic].model_validate_json(value).model_dump_json())
        assert json.loads(value).items() <= again.items()
    assert len({topic for topic, _ in records}) >= 7
