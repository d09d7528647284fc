"""These tests cover deleting studies by age, by disk space and by hand."""

import json
import time

from pydicom import uid

from tests.support import peers
from tests.support.commitment_peers import Archive, delivery_states
from tests.support.instances import instance, study
from tests.support.peers import CT, EXPLICIT, StorageScp
from tests.support.processes import small_disk, wait_until


def held(hub):
    return {match.StudyID for match in peers.find(hub, StudyID="")}


def test_age_deletes_only_studies_that_are_committed_and_not_queued_for_a_peer(start_hub, mode):
    safe, partly = study(2, StudyID="SAFE"), study(2, StudyID="PARTLY")
    unrouted, owed = instance(StudyID="UNROUTED", Modality="MR"), instance(StudyID="OWED")
    lossy = instance(StudyID="LOSSY", BitsAllocated=8, BitsStored=8, HighBit=7, PixelData=bytes(64))
    verdict = lambda sop_instance: 0x0110 * (sop_instance == partly[1].SOPInstanceUID)  # noqa: E731
    options = {
        "transfer_syntaxes": ["JPEGBaseline8Bit"],
        "lossy_quality": 90,
        "commitment_resends": 0,
    }
    with Archive(
        reports="new", verdict=verdict, accepts=[(CT, [EXPLICIT, uid.JPEGBaseline8Bit])]
    ) as archive:
        routes = [
            {"to": ["ARCHIVE"], "when": {"Modality": "CT"}},
            {"to": ["DOWN"], "when": {"StudyID": "OWED"}},
        ]
        known = archive.as_peer(commitment=True, **options) | StorageScp("DOWN").as_peer()
        retention = {"days": 0, "interval": 0.2}
        archive.hub = hub = start_hub(
            {"peers": known, "routes": routes, "retention": retention}, mode
        )
        hub.storage.call("storage/pause-queue", {"queue": "ARCHIVE"})
        peers.store_ok(hub, *partly, unrouted, owed, lossy, *safe)
        assert len(held(hub)) == 5
        hub.storage.call("storage/pause-queue", {"queue": "ARCHIVE", "is_paused": False})
        for image, state in [(partly[0], "failed"), (owed, "committed"), (lossy, "committed")]:
            wait_until(lambda: delivery_states(hub, image).get("ARCHIVE") == state)  # noqa: B023
        wait_until(lambda: "SAFE" not in held(hub))
    time.sleep(1)  # several more passes

    assert held(hub) == {"PARTLY", "UNROUTED", "OWED", "LOSSY"}
    assert len(hub.blob_files()) == 5
    (record,) = json.loads(hub.cli("studies", "deleted", "--json").stdout)
    assert (record["study"], record["instances"], record["cause"]) == (
        safe[0].StudyInstanceUID,
        2,
        "age",
    )
    assert hub.cli("verify").returncode == 0


def test_a_deidentified_copy_does_not_count_as_archived_even_under_the_same_uid(start_hub):
    with Archive(reports="new") as archive:
        known = archive.as_peer(commitment=True, deidentify="low")
        archive.hub = hub = start_hub({"peers": known, "routes": [{"to": ["ARCHIVE"]}]})
        peers.store_ok(hub, image := instance())
        wait_until(lambda: delivery_states(hub, image).get("ARCHIVE") == "committed")

    assert archive.uids() == [image.SOPInstanceUID]
    assert "--force" in hub.cli("studies", "delete", image.StudyInstanceUID).stderr


def test_low_disk_space_deletes_the_oldest_studies_until_there_is_room(start_hub, tmp_path):
    images = [instance(side=724, StudyID=str(number)) for number in range(7)]  # a tenth of it each
    with Archive(reports="new") as archive:
        archive.hub = hub = start_hub(
            {
                "blobs": {"folder": str(tmp_path)},
                "peers": archive.as_peer(commitment=True),
                "routes": [{"to": ["ARCHIVE"]}],
                "retention": {"days": 1, "disk_high": 65, "disk_low": 45, "interval": 0.2},
            },
            wrapper=small_disk(tmp_path, "10m"),
        )
        peers.store_ok(hub, *images[:6])
        wait_until(
            lambda: all(
                delivery_states(hub, each) == {"ARCHIVE": "committed"} for each in images[:6]
            )
        )
        assert len(held(hub)) == 6

        peers.store_ok(hub, images[6])
        wait_until(lambda: len(held(hub)) <= 4)
        time.sleep(1)

    assert held(hub) == {"3", "4", "5", "6"}


def test_deleting_by_hand_needs_force_without_an_archive_and_is_recorded_and_lasts(start_hub):
    hub, images = start_hub(), study(2)
    study_uid = images[0].StudyInstanceUID
    peers.store_ok(hub, *images, other := instance(StudyID="OTHER"))

    refused = hub.cli("studies", "delete", study_uid)
    assert (refused.returncode, "--force" in refused.stderr, len(hub.blob_files())) == (2, True, 3)

    assert hub.cli("studies", "delete", study_uid, "--force", "--reason", "a test").returncode == 0
    hub.storage.call("storage/reindex")
    assert (held(hub), len(hub.blob_files())) == ({other.StudyID}, 1)
    (record,) = hub.storage.call("storage/deletions")
    assert (record["cause"], record["reason"], record["was_committed"]) == (
        "by hand",
        "a test",
        False,
    )

    peers.store_ok(hub, *images)
    assert len(peers.find(hub, "IMAGE", StudyInstanceUID=study_uid)) == 2
