"""These tests check forwarding after an outage, a kill, or the loss of the index."""

import os

from tests.support import dcmtk, peers
from tests.support.commitment_peers import delivery_states, jobs
from tests.support.deliveries import reaches
from tests.support.instances import instance, study
from tests.support.peers import StorageScp
from tests.support.processes import wait_until


def test_an_index_rebuilt_from_nothing_forwards_only_the_last_day(start_hub):
    old, recent, hub = instance(), instance(), start_hub()
    peers.store_ok(hub, old, recent)
    peers.find(hub)
    hub.gateway.stop()
    path = hub.blob_files()[0]
    os.renames(path, hub.blobs / "instances/2020/01/01/00" / f"20200101T00{path.name[11:]}")
    (hub.data / "storage.db").unlink()

    with StorageScp() as peer:
        hub.configure({"peers": peer.as_peer(), "routes": [{"to": [peer.title]}]})
        assert hub.cli("reindex").stdout == "Indexed 2 blobs.\n"
        peers.store_ok(hub.start(), marker := instance())
        reaches(hub, marker, peer, "sent")
        reaches(hub, recent, peer, "sent")

    assert (delivery_states(hub, old), delivery_states(hub, recent)) == ({}, {peer.title: "sent"})


def test_with_the_destination_down_and_the_hub_killed_everything_arrives(start_hub, mode, tmp_path):
    images, alive = study(150), StorageScp("ALIVE")
    pacs = dcmtk.StoreScp(tmp_path / "in")
    known = alive.as_peer() | {"PACS": {"host": pacs.host, "port": pacs.port}}
    settings = {
        "peers": known,
        "routes": [{"to": ["PACS", "ALIVE"]}],
        "jobs": {"lease": 2, "longest_pause": 2},
    }
    hub = start_hub(settings, mode)

    with alive:
        peers.store_ok(hub, *images)
        wait_until(lambda: len(alive.received) > 20)  # a dead peer holds up no other
        wait_until(lambda: "Cannot reach PACS" in jobs(hub, queue="PACS")[0]["reason"])
        hub.storage.kill()
        hub.storage.start()
        with pacs:
            wait_until(lambda: len(list(pacs.folder.iterdir())) > 20)
            hub.storage.kill()
            hub.storage.start()
            wait_until(
                lambda: not jobs(hub, states=["queued", "running"]) and len(pacs.files()) == 150
            )

    assert pacs.files().keys() == set(alive.uids()) == {each.SOPInstanceUID for each in images}
    assert delivery_states(hub, images[0]) == {"ALIVE": "sent", "PACS": "sent"}
