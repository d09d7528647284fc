"""These tests back up a running hub, and check the hub that is restored from the backup."""

import shutil
import threading

import pytest

from tests.support import peers, workflow
from tests.support.hubs import EmbeddedHub, dimsehub
from tests.support.instances import encoded, instance, study
from tests.support.peers import RawAssociation, StorageScp
from tests.support.processes import wait_until


def test_a_hub_under_load_is_restored_with_its_images_orders_queues_and_tokens(start_hub, tmp_path):
    pacs, backup, acknowledged, enough = StorageScp(), tmp_path / "backup", [], threading.Event()
    settings = {
        "peers": pacs.as_peer(),
        "routes": [{"to": [pacs.title]}],
        "jobs": {"longest_pause": 1},
    }
    hub = start_hub(settings)
    peers.store_ok(hub, *(early := study(3)))
    (order,) = workflow.place_orders(hub, workflow.order())
    hub.storage.call("console/add-token", {"name": "ris", "role": "read"})
    assert hub.cli("backup", backup).returncode == 0
    same = {keyword: early[0].get(keyword) for keyword in ("PatientID", "StudyInstanceUID")}

    def load():
        with RawAssociation(hub) as wire:
            while not enough.wait(0.01) and wire.store(image := instance(**same)).Status == 0:
                acknowledged.append(image)

    (sender := threading.Thread(target=load)).start()
    wait_until(lambda: len(acknowledged) > 20)
    owed = {each.SOPInstanceUID: encoded(each) for each in [*early, *acknowledged]}
    result = hub.cli("backup", backup)
    is_undisturbed = sender.is_alive()
    enough.set()
    sender.join()
    assert (result.returncode, is_undisturbed, len([*backup.glob("tables-*")])) == (0, True, 1)
    hub.gateway.kill()
    assert "holds a hub" in hub.cli("restore", backup).stderr
    shutil.rmtree(hub.data)

    (tmp_path / "new").mkdir()
    restored = EmbeddedHub(tmp_path / "new", settings)
    assert restored.cli("restore", backup).returncode == restored.cli("verify").returncode == 0
    with restored, pacs:
        _, received = peers.get(restored, **same)
        assert owed.items() <= {each.uid: each.data for each in received}.items()
        assert workflow.order_states(restored, AccessionNumber=order["AccessionNumber"]) == [
            "scheduled"
        ]
        assert [each["name"] for each in restored.console.call("console/tokens")] == ["ris"]
        wait_until(lambda: owed.keys() <= {*pacs.uids()})
        assert not restored.gateway.call("events/dead-letters")
        assert "nor a backup of this hub" in restored.cli("backup", backup).stderr
        restored.blob_files()[0].write_bytes(b"damaged")
        assert "failed the checksum" in restored.cli("backup", tmp_path / "other").stderr
    assert "no finished backup" in restored.cli("restore", tmp_path).stderr


def backed_up(backup):
    return {path.name: path.read_bytes() for path in backup.glob("blobs/instances/**/*.dcm")}


def held(hub):
    return {path.name: path.read_bytes() for path in hub.blob_files()}


@pytest.mark.parametrize("options", [[], ["--quick"]])
def test_a_backup_fails_until_the_damaged_original_is_repaired(start_hub, tmp_path, options):
    hub, backup = start_hub(), tmp_path / "backup"
    peers.store_ok(hub, *study(2))
    peers.find(hub)
    intact = (path := hub.blob_files()[0]).read_bytes()
    path.write_bytes(intact[:-1])

    for _ in range(2):
        result = hub.cli("backup", backup, *options)
        assert result.returncode == 1 and path.name in result.stderr
    restored = dimsehub("restore", backup, "--data", tmp_path / "new")
    assert restored.returncode == 1 and path.name in restored.stderr
    assert (tmp_path / "new" / path.relative_to(hub.data)).read_bytes() == intact[:-1]

    path.write_bytes(intact)
    assert hub.cli("backup", backup, *options).returncode == 0
    assert backed_up(backup) == held(hub) and not [*backup.glob("damaged/**/*.dcm")]
    assert dimsehub("restore", backup, "--data", tmp_path / "newer").returncode == 0


def test_a_damaged_backup_file_is_replaced_and_a_good_one_survives_its_original(
    start_hub, tmp_path
):
    hub, backup = start_hub(), tmp_path / "backup"
    peers.store_ok(hub, *study(2), deleted := instance())
    assert hub.cli("backup", backup).returncode == 0
    hub.cli("studies", "delete", deleted.StudyInstanceUID, "--force")
    intact, copies = held(hub), sorted(backup.glob("blobs/instances/**/*.dcm"))
    for path in copies[0], hub.blob_files()[1], copies[2]:
        path.write_bytes(b"damaged")

    result = hub.cli("backup", backup)

    assert result.returncode == 0 and "Replaced 1 damaged file" in result.stderr
    assert backed_up(backup) == intact


@pytest.mark.cluster
def test_a_cluster_has_no_backup_command_and_verify_fails_until_the_repair(start_hub, tmp_path):
    hub = start_hub(mode="cluster")
    peers.store_ok(hub, instance())
    peers.find(hub)
    intact = (path := hub.blob_files()[0]).read_bytes()
    path.write_bytes(intact[:-1])

    assert "holds no embedded hub" in hub.cli("backup", tmp_path / "backup").stderr
    assert [hub.cli("verify").returncode for _ in range(2)] == [1, 1]
    path.write_bytes(intact)
    assert hub.cli("verify").returncode == 0
