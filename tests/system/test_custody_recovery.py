"""These tests check custody after a failed transaction, and while a lost index is rebuilt."""

import json
import os
import sqlite3
from contextlib import closing

import sqlalchemy as sa

from tests.support import peers
from tests.support.commitment_peers import Modality
from tests.support.custody.instances import retrieved, rival_of, store_in_order
from tests.support.instances import encoded, instance, study
from tests.support.processes import wait_until


def test_a_correction_whose_row_was_not_committed_is_never_applied(start_hub, mode):
    hub = start_hub(mode=mode)
    peers.store_ok(hub, image := instance())
    peers.find(hub)
    rename = "ALTER TABLE {} RENAME TO {}".format

    execute(hub, rename("corrected_uids", "elsewhere"))
    failed = hub.cli("correct", "patient", image.PatientID, "PatientName=Never^Applied")
    execute(hub, rename("elsewhere", "corrected_uids"))
    with hub.storage.down():
        assert failed.returncode == 1

    assert (hub.storage.call("storage/corrections"), [*hub.blobs.glob("corrections/*")]) == ([], [])
    assert retrieved(hub, image) == [encoded(image)]


def execute(hub, statement):
    if "postgres" not in hub.settings:
        with closing(sqlite3.connect(hub.data / "storage.db", 30)) as db, db:
            db.execute(statement)
        return
    url = sa.make_url(hub.settings["postgres"]["url"]).set(drivername="postgresql+psycopg")
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as db:
        db.execute(sa.text(statement))


def lose_index(hub, request):
    if "postgres" in hub.settings:
        hub.configure({"postgres": {"url": request.getfixturevalue("postgres").new_database()}})
    for path in hub.folder.glob("data/storage.db*"):
        path.unlink()


def test_while_a_lost_index_is_rebuilt_no_partial_result_is_reported_as_complete(
    start_hub, mode, request
):
    hub = start_hub({"storage": {"index_wait": 0.2}}, mode)
    first, hidden = (images := study(20))[0], rival_of(images[0])
    store_in_order(hub, images, [hidden])
    wait_until(lambda: hub.storage.call("storage/conflicts"))
    # Reading a pipe blocks, which holds the rebuild at a file that is later than the images.
    last = hub.blob_files()[-1]
    pipe = last.with_name(f"{last.name[:9]}235959.999999Z-{'0' * 64}.dcm")

    with hub.storage.down():
        lose_index(hub, request)
        os.mkfifo(pipe)

    *_, (found, _) = peers.find_responses(hub, "STUDY", PatientID=first.PatientID)
    (got, _), _ = peers.get(hub, StudyInstanceUID=first.StudyInstanceUID)
    assert (found.Status, got.Status) == (0xA700, 0xA701)
    assert "index is behind" in found.ErrorComment
    assert "being compared" in json.dumps(hub.storage.call("storage/attention"))
    with Modality() as device:
        hub.reconfigure({"peers": device.as_peer()})
        device.request_and_release(hub, images)
        waiting = {"states": ["checking"]}
        wait_until(lambda: "behind" in str(hub.commitment.call("commitment/transactions", waiting)))
        with pipe.open("wb"):
            pipe.unlink()
        assert (len((report := device.report()).committed), report.failed) == (20, {})
    assert sorted(retrieved(hub, first)) == sorted(map(encoded, images))
    assert len(hub.storage.call("storage/conflicts")) == 1
