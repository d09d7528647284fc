"""A backup of a running hub, judged by the hub that is restored from it."""

import shutil
import threading

from tests.support import ordering, peers
from tests.support.hubs import EmbeddedHub
from tests.support.instances import encoded, instance, study
from tests.support.peers import Destination, Wire
from tests.support.processes import wait_until


def test_a_hub_under_load_is_restored_with_its_images_orders_queues_and_tokens(start_hub, tmp_path):
    pacs, backup, acknowledged, enough = Destination(), tmp_path / "backup", [], threading.Event()
    settings = {
        "peers": pacs.as_peer(),
        "routes": [{"to": [pacs.title]}],
        "jobs": {"longest_pause": 1},
    }
    hub = start_hub(settings)
    peers.keep(hub, *(early := study(3)))
    (order,) = ordering.place(hub, ordering.order())
    hub.storage.call("console/add-token", {"name": "ris", "role": "read"})
    assert hub.cli("backup", backup).returncode == 0
    same = {keyword: early[0].get(keyword) for keyword in ("PatientID", "StudyInstanceUID")}

    def load():
        with Wire(hub) as wire:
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
        assert ordering.states(restored, AccessionNumber=order["AccessionNumber"]) == ["scheduled"]
        assert [each["name"] for each in restored.console.call("console/tokens")] == ["ris"]
        wait_until(lambda: owed.keys() <= {*pacs.uids()})
        assert not restored.gateway.call("events/dead-letters")
        assert "nor a backup of this hub" in restored.cli("backup", backup).stderr
        restored.blob_files()[0].write_bytes(b"damaged")
        assert "failed the checksum" in restored.cli("backup", tmp_path / "other").stderr
    assert "no finished backup" in restored.cli("restore", tmp_path).stderr
