"""These tests cover `dimsehub verify`, `dimsehub reindex` and the sweep of stray blobs."""

import copy
import hashlib
import json
import os
import sqlite3
from contextlib import closing

import pytest

from tests.support import peers
from tests.support.instances import encoded, instance, study
from tests.support.peers import RawAssociation
from tests.support.processes import wait_until


def flip_last_byte(path):
    data = path.read_bytes()
    path.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))


def problems(hub):
    result = hub.cli("verify", "--json")
    found = {p["sop_instance_uid"]: p["reason"] for p in json.loads(result.stdout)["problems"]}
    assert result.returncode == bool(found)
    return found


def everything(hub):
    keys = ["PatientName", "PatientID", "StudyDescription", "NumberOfStudyRelatedInstances"]
    found = peers.find(hub, "IMAGE", SOPInstanceUID="", ContentDate="", **dict.fromkeys(keys))
    return sorted(match.to_json() for match in found)


def test_a_damaged_or_missing_blob_is_reported_never_sent_and_repaired_by_a_resend(start_hub, mode):
    hub = start_hub(mode=mode)
    images = damaged, large, missing, intact = study(4)
    large.PixelData = bytes(3 << 20)
    peers.store_ok(hub, *images)
    peers.find(hub)
    assert problems(hub) == {}
    paths = hub.blob_files()
    assert hashlib.sha256(paths[0].read_bytes()).hexdigest() in paths[0].name
    flip_last_byte(paths[0]), flip_last_byte(paths[1]), paths[2].unlink()

    found = problems(hub)
    assert found.keys() == {each.SOPInstanceUID for each in (damaged, large, missing)}
    assert (
        "checksum" in found[damaged.SOPInstanceUID] and "missing" in found[missing.SOPInstanceUID]
    )
    with peers.StorageScp() as viewer:
        hub.configure({"peers": {"VIEWER": {"host": viewer.host, "port": viewer.port}}})
        wait_until(lambda: "peers reloaded" in hub.gateway.log)
        *_, (final, _) = peers.move(hub, "VIEWER", StudyInstanceUID=intact.StudyInstanceUID)
    assert final.NumberOfFailedSuboperations == 3
    assert [each.uid for each in viewer.received] == [intact.SOPInstanceUID]
    hub.cli("reindex")
    assert problems(hub) == found  # a rebuild hides no loss

    peers.store_ok(hub, *images)
    _, got = peers.get(hub, StudyInstanceUID=intact.StudyInstanceUID)
    assert [each.data for each in got] == [encoded(each) for each in images]
    assert (problems(hub), len(hub.blob_files())) == ({}, 4)


@pytest.fixture
def archive():
    images = [*study(3, StudyDescription="First"), instance()]
    corrected = copy.deepcopy(images[0])
    corrected.PatientName, corrected.ContentDate = "Corrected^Name", "20260303"
    return [*images, corrected, images[1]]


def test_reindex_of_a_running_hub_changes_no_query_result(start_hub, mode, archive):
    hub = start_hub(mode=mode)
    peers.store_ok(hub, *archive)
    before = everything(hub)

    result = hub.cli("reindex")

    assert (result.returncode, result.stdout) == (0, "Indexed 5 blobs.\n")
    assert everything(hub) == before
    assert len(before) == 4


def test_reindex_of_a_stopped_hub_repairs_wrong_rows_and_replaces_a_destroyed_index(
    start_hub, archive
):
    hub = start_hub()
    peers.store_ok(hub, *archive)
    before = everything(hub)
    hub.gateway.stop()

    with closing(sqlite3.connect(hub.data / "storage.db")) as db, db:
        db.execute("""UPDATE studies SET attributes = '{"StudyDescription": "Wrong"}'""")
        db.execute("DELETE FROM instances WHERE id IN (1, 2)")
    assert hub.cli("reindex").returncode == 0
    assert everything(hub.start()) == before
    hub.gateway.stop()

    (hub.data / "storage.db").write_bytes(os.urandom(9000))
    assert "move that file" in hub.cli("reindex").stderr
    (hub.data / "storage.db").unlink()
    assert hub.cli("reindex").stdout == "Indexed 5 blobs.\n"
    assert everything(hub.start()) == before


def test_the_sweep_cleans_up_after_unacknowledged_stores_and_never_drops_an_only_copy(
    start_hub, mode, tmp_path
):
    resent, never_resent = study(2)
    elsewhere = start_hub()  # A gateway that dies before it publishes the event leaves such blobs.
    peers.store_ok(elsewhere, resent, never_resent)
    hub = start_hub({"storage": {"sweep_interval": 1}}, mode)
    peers.store_ok(hub, resent)
    peers.find(hub)

    with RawAssociation(hub) as wire:
        wire.send(*wire.store_pdus(instance(side=1200))[:-5])
        wait_until(lambda: list((hub.blobs / "incoming").iterdir()))
        hub.gateway.kill()
    for path in elsewhere.blob_files():
        os.renames(path, hub.blobs / path.relative_to(elsewhere.blobs))
    hub.gateway.start()

    wait_until(lambda: not list((hub.blobs / "incoming").iterdir()) and len(hub.blob_files()) == 2)
    _, got = peers.get(hub, StudyInstanceUID=resent.StudyInstanceUID)
    assert [each.data for each in got] == [encoded(resent), encoded(never_resent)]


@pytest.mark.cluster
def test_an_event_whose_blob_is_missing_is_dead_lettered_and_can_be_replayed(start_hub):
    hub, (lost, other) = start_hub({"storage": {"index_wait": 60}}, "cluster"), study(2)
    hub.storage.stop()
    peers.store_ok(hub, lost, other)
    path = hub.blob_files()[0]
    hidden = path.rename(hub.folder / "hidden")
    hub.storage.start()

    assert len(peers.find(hub, "IMAGE")) == 1
    (letter,) = hub.storage.call("events/dead-letters")
    assert "is missing" in letter["reason"]
    assert hub.storage.metric("dimsehub_dead_letters_total") == 1

    hidden.rename(path)
    hub.storage.call("events/replay")
    assert len(peers.find(hub, "IMAGE")) == 2
    assert hub.storage.call("events/dead-letters") == []
