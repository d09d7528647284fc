"""These tests cover the cases where storing, routes, corrections and retention interact.

test_custody_rules.py combines the same actions at random.
"""

import json

import httpx
import pydicom
import pytest

from tests.support import peers
from tests.support.clocks import HOUR
from tests.support.commitment_peers import Archive, Modality, delivery_states, jobs
from tests.support.custody.instances import changed, retrieved, rival_of, store_in_order
from tests.support.instances import data_set_bytes, decoded, encoded, instance, new_uid, study
from tests.support.peers import EXPLICIT, StorageScp
from tests.support.processes import wait_until

ROUTES = [
    {"to": ["ARCHIVE"], "when": {"StudyID": ["ARCHIVED", "BOTH"]}},
    {"to": ["RETIRED"], "when": {"StudyID": "BOTH"}},
    {"to": ["VIEWER"], "calling": ["CT2"]},
    {"to": ["VIEWER"], "called": ["TOVIEWER"]},
    {"to": ["VIEWER"], "when": {"PatientID": "STUDY-*"}},
]


@pytest.fixture(scope="module")
def archive():
    with Archive(reports="new") as started:
        yield started


@pytest.fixture(scope="module")
def viewer():
    with StorageScp("VIEWER") as started:
        yield started


@pytest.fixture(scope="module")
def hub(start_shared_hub, mode, archive, viewer):
    """Start a hub whose retention deletes each study as soon as that is allowed."""
    settings = {
        "dicom": {"other_ae_titles": ["TOVIEWER"]},
        "peers": archive.as_peer(commitment=True)
        | viewer.as_peer()
        | StorageScp("RETIRED").as_peer(),
        "routes": ROUTES,
        "retention": {"days": 0, "interval": 0.2},
    }
    archive.hub = start_shared_hub(settings, mode, ["console"], clock=0)
    return archive.hub


def files_of(hub, *images):
    uids = {image.SOPInstanceUID for image in images}
    peers.find(hub, PatientID="nobody")  # it waits for the index
    return [path for path in hub.blob_files() if _uid_of(path) in uids]


def _uid_of(path):
    try:
        return pydicom.dcmread(path, stop_before_pixels=True).SOPInstanceUID
    except FileNotFoundError:  # retention has just deleted it
        return None


def sent_to(peer, image):
    return [each.data for each in peer.received if each.uid == image.SOPInstanceUID]


def committed_by_hub(hub, *images, title="MODALITY"):
    device = Modality(title)
    with device.open_association(hub) as association:
        device.request_commitment(association, images)
        return device.report()


def attention(hub, kind, image=None):
    (overview,) = hub.console.call("console/overview")
    found = [each for each in overview["attention"] if each["kind"] == kind]
    return [each for each in found if not image or each["study"] == image.StudyInstanceUID]


def kept_because(hub, image):
    listed = hub.storage.call("storage/kept-studies", {"limit": 1000})
    return next((each["reason"] for each in listed if each["study"] == image.StudyInstanceUID), "")


def wait_for_deletion(hub, image):
    wanted = {"study": image.StudyInstanceUID}
    (record,) = wait_until(lambda: hub.storage.call("storage/deletions", wanted))
    assert (record["cause"], record["was_committed"]) == ("age", True)


def correct(hub, image, **values):
    change = {"patient_id": image.PatientID, "values": values}
    *_, ended = hub.storage.call("storage/correct-patient", change)
    assert ended["state"] == "applied"
    return ended["id"]


def conflict_of(hub, image):
    (item,) = attention(hub, "conflict", image)
    return item["conflict"]


def test_another_patients_image_under_the_same_uid_is_held_until_a_person_decides(hub, archive):
    first = instance(StudyID="ARCHIVED")
    second, both = rival_of(first, StudyID="ARCHIVED"), {"queue": "ARCHIVE", "is_paused": True}
    hub.storage.call("storage/pause-queue", both)
    for image in (first, second):
        peers.store_ok(hub, image)
        assert committed_by_hub(hub, image).committed == [image.SOPInstanceUID]
    hub.storage.call("storage/pause-queue", both | {"is_paused": False})
    wait_until(lambda: delivery_states(hub, first) == {"ARCHIVE": "committed"})
    wait_until(lambda: "different image" in kept_because(hub, first))

    assert sent_to(archive, first) == retrieved(hub, first) == [encoded(first)]
    assert peers.find(hub, PatientID=second.PatientID) == []
    assert [*map(data_set_bytes, files_of(hub, first))] == [encoded(first), encoded(second)]
    listing = hub.cli("conflicts").stdout
    assert first.PatientID in listing and second.PatientID in listing

    result = hub.cli("conflicts", "keep-both", conflict_of(hub, first), "--reason", "two exams")

    assert result.stdout == "Kept 1 hidden instance under new SOP Instance UIDs.\n"
    wait_for_deletion(hub, first), wait_for_deletion(hub, second)
    archived = (decoded(each.data, EXPLICIT) for each in archive.received)
    (renamed,) = (each for each in archived if each.PatientID == second.PatientID)
    (history,) = renamed.OriginalAttributesSequence
    assert renamed.SOPInstanceUID != history.ModifiedAttributesSequence[0].SOPInstanceUID
    assert history.ModifiedAttributesSequence[0].SOPInstanceUID == first.SOPInstanceUID
    assert renamed.PixelData == second.PixelData
    wait_until(lambda: files_of(hub, first, renamed) == [])
    assert attention(hub, "conflict", first) == []
    assert "two exams" in json.dumps(hub.console.call("console/audit", {"kinds": ["updated"]}))


@pytest.mark.parametrize("resolution", ["replace", "discard"])
def test_one_decision_resolves_a_whole_study_and_deletes_only_the_loser(hub, resolution):
    images, elsewhere = study(3), {"StudyInstanceUID": new_uid()}
    moved = [changed(each, **elsewhere) for each in images]
    store_in_order(hub, images, moved)

    assert hub.cli("conflicts", resolution, conflict_of(hub, images[0])).returncode == 0

    winners, losers = (moved, images) if resolution == "replace" else (images, moved)
    assert sorted(retrieved(hub, winners[0])) == sorted(map(encoded, winners))
    assert retrieved(hub, losers[0]) == []
    assert sorted(map(data_set_bytes, files_of(hub, *images))) == sorted(map(encoded, winners))


def test_deleting_a_study_by_force_spares_the_other_patients_hidden_image(hub):
    second = rival_of(first := instance())
    store_in_order(hub, [first], [second])
    conflict = conflict_of(hub, first)
    assert "conflict" in hub.cli("studies", "delete", first.StudyInstanceUID).stderr

    assert hub.cli("studies", "delete", first.StudyInstanceUID, "--force").returncode == 0

    assert [*map(data_set_bytes, files_of(hub, first))] == [encoded(second)]
    assert hub.cli("conflicts", "replace", conflict).returncode == 0
    assert retrieved(hub, second) == [encoded(second)]


def test_the_later_store_wins_although_the_clock_was_fast_before(hub, viewer):
    wrong = instance()
    fixed = changed(wrong, ImageLaterality="L")
    hub.clock.set(HOUR)
    try:
        peers.store_ok(hub, wrong, calling="CT2")
        wait_until(lambda: sent_to(viewer, wrong))
    finally:
        with hub.gateway.down():
            hub.clock.set(0)

    peers.store_ok(hub, fixed, calling="CT2")

    assert retrieved(hub, wrong) == [encoded(fixed)]
    wait_until(lambda: sent_to(viewer, wrong) == [encoded(wrong), encoded(fixed)])
    assert [*map(data_set_bytes, files_of(hub, wrong))] == [encoded(fixed), encoded(wrong)]


def test_a_prior_is_committed_by_the_archive_that_sent_it_without_being_sent_back(hub, archive):
    prior = study(2, StudyID="ARCHIVED")

    peers.store_ok(hub, *prior, calling="ARCHIVE")

    wait_until(lambda: files_of(hub, *prior) == [])
    asked = {i.ReferencedSOPInstanceUID for r in archive.requests for i in r.ReferencedSOPSequence}
    assert {each.SOPInstanceUID for each in prior} <= asked - set(archive.uids())


def test_a_prior_that_its_archive_will_not_commit_stays_and_needs_attention(
    hub, archive, monkeypatch
):
    prior = instance()
    monkeypatch.setattr(archive, "verdict", lambda uid: 0x0112 * (uid == prior.SOPInstanceUID))

    peers.store_ok(hub, prior, calling="ARCHIVE")

    wait_until(lambda: "No archive has committed" in kept_because(hub, prior))
    assert prior.StudyInstanceUID in hub.cli("studies", "kept").stdout
    assert attention(hub, "retention")
    assert (sent_to(archive, prior), retrieved(hub, prior)) == ([], [encoded(prior)])


def test_an_archive_that_requests_commitment_of_an_instance_is_not_relied_on_to_keep_it(
    hub, archive, monkeypatch
):
    image = instance()
    monkeypatch.setattr(archive, "reports", "never")
    peers.store_ok(hub, image, calling="ARCHIVE")
    wait_until(lambda: "has not yet committed" in kept_because(hub, image))

    assert committed_by_hub(hub, image, title="ARCHIVE").committed == [image.SOPInstanceUID]
    archive.report_on_new_association(wait_until(lambda: _request_for(archive, image)))

    wait_until(lambda: "No archive has committed" in kept_because(hub, image))
    assert delivery_states(hub, image) == {"ARCHIVE": "waived"}


def _request_for(archive, image):
    naming = (r for r in archive.requests if image.SOPInstanceUID in r.to_json())
    return next(naming, None)


def test_cancelling_the_job_for_a_retired_peer_allows_the_study_to_be_deleted(hub):
    peers.store_ok(hub, image := instance(StudyID="BOTH"))
    wait_until(lambda: delivery_states(hub, image) == {"ARCHIVE": "committed", "RETIRED": "queued"})
    wait_until(lambda: "still owed" in kept_because(hub, image))

    (job,) = jobs(hub, queue="RETIRED", subject=image.StudyInstanceUID)
    assert hub.cli("jobs", "cancel", job["id"]).returncode == 0

    wait_for_deletion(hub, image)


def test_cancelling_a_commitment_request_ends_the_wait_for_its_report(hub, archive, monkeypatch):
    monkeypatch.setattr(archive, "reports", "never")
    peers.store_ok(hub, image := instance(StudyID="ARCHIVED"))
    request = wait_until(lambda: _request_for(archive, image))

    assert hub.cli("commitments", "cancel", request.TransactionUID).returncode == 0

    wait_until(lambda: delivery_states(hub, image) == {"ARCHIVE": "waived"})
    monkeypatch.undo()
    assert hub.cli("commitments", "retry", request.TransactionUID).returncode == 0
    wait_for_deletion(hub, image)


@pytest.mark.parametrize("selected", [{"calling": "CT2"}, {"called": "TOVIEWER"}])
def test_a_duplicate_that_a_route_selects_goes_to_each_peer_that_lacks_it(hub, viewer, selected):
    image, marker = study(2)
    peers.store_ok(hub, image)
    assert delivery_states(hub, image) == {}

    peers.store_ok(hub, image, **selected)
    wait_until(lambda: delivery_states(hub, image) == {"VIEWER": "sent"})
    peers.store_ok(hub, image, marker, **selected)
    wait_until(lambda: sent_to(viewer, marker))

    assert sent_to(viewer, image) == [encoded(image)]
    assert len(files_of(hub, image)) == 1


def test_a_correction_that_makes_a_route_match_forwards_the_study(hub, viewer):
    peers.store_ok(hub, image := instance())

    correct(hub, image, PatientID=(new_id := f"STUDY-{image.PatientID}"))

    (data,) = wait_until(lambda: sent_to(viewer, image))
    assert decoded(data, EXPLICIT).PatientID == new_id


def test_corrections_leave_only_the_original_and_the_current_version(hub):
    peers.store_ok(hub, image := instance())

    made = [correct(hub, image, PatientName=f"Phantom^{n}") for n in range(2)]
    hub.clock.step(-HOUR)  # This must not reorder the corrections.
    try:
        made.append(correct(hub, image, PatientName="Phantom^2"))
        assert decoded(*retrieved(hub, image), EXPLICIT).PatientName == "Phantom^2"
    finally:
        hub.clock.set(0)
    assert hub.cli("correct", "undo", made[-1]).returncode == 0

    names = {str(pydicom.dcmread(path).PatientName) for path in files_of(hub, image)}
    assert (len(files_of(hub, image)), names) == (2, {"Phantom^Water", "Phantom^1"})
    assert decoded(*retrieved(hub, image), EXPLICIT).PatientName == "Phantom^1"


def test_a_rejection_ends_when_its_instance_is_deleted(hub):
    peers.store_ok(hub, image := instance())
    assert hub.cli("correct", "reject", image.SOPInstanceUID).returncode == 0
    assert hub.cli("studies", "delete", image.StudyInstanceUID, "--force").returncode == 0

    peers.store_ok(hub, retaken := changed(image, PixelData=bytes(128)))

    assert retrieved(hub, image) == [encoded(retaken)]
    assert not any(image.SOPInstanceUID in p.read_text() for p in hub.blobs.glob("corrections/*"))


def view(hub, image):
    with pytest.raises(httpx.HTTPStatusError):
        hub.storage.call("storage/picture", {"instance": image.SOPInstanceUID})


READERS = {
    "C-GET": retrieved,
    "commitment": committed_by_hub,
    "verify": lambda hub, image: hub.cli("verify"),
    "a send job": lambda hub, image: hub.cli(
        "jobs", "send", "VIEWER", "--study", image.StudyInstanceUID
    ),
    "the viewer": view,
}


@pytest.mark.parametrize("reader", READERS)
def test_a_file_that_a_reader_finds_damaged_needs_attention_until_it_is_repaired(hub, reader):
    peers.store_ok(hub, image := instance())
    (path,) = files_of(hub, image)
    whole = path.read_bytes()
    path.write_bytes(whole[:-40])

    READERS[reader](hub, image)

    (item,) = wait_until(lambda: attention(hub, "damaged file", image))
    assert path.name in item["cause"] and image.SOPInstanceUID in item["what"]
    (check_again,) = item["remedies"]
    assert hub.storage.call(check_again["route"], check_again["question"])
    if reader == "C-GET":
        peers.store_ok(hub, image)
        assert retrieved(hub, image) == [encoded(image)]
    else:
        path.write_bytes(whole)
        assert hub.storage.call(check_again["route"], check_again["question"]) == []
    assert attention(hub, "damaged file", image) == []


def test_a_later_copy_that_first_copy_wins_hides_is_not_deleted_with_the_first(start_hub):
    first = instance()
    with Archive(reports="new") as archive:
        settings = {
            "storage": {"first_copy_wins": True},
            "peers": archive.as_peer(commitment=True),
            "retention": {"days": 0, "interval": 0.2},
        }
        archive.hub = hub = start_hub(settings)
        peers.store_ok(hub, first, changed(first, ImageLaterality="L"))
        hub.storage.call("storage/send", {"study": first.StudyInstanceUID, "peer": "ARCHIVE"})
        wait_until(lambda: delivery_states(hub, first) == {"ARCHIVE": "committed"})
    wait_until(lambda: "different image" in kept_because(hub, first))
    assert len(hub.blob_files()) == 2
    assert "two versions" in hub.cli("conflicts", "keep-both", conflict_of(hub, first)).stderr

    assert hub.cli("conflicts", "discard", conflict_of(hub, first)).returncode == 0

    wait_for_deletion(hub, first)
