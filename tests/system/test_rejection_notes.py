"""These tests check what peers hold after a correction or rejection, and the IOCM notes."""

import threading

import highdicom
import pytest
from pydicom import uid

from tests.support import peers
from tests.support.commitment_peers import Archive, delivery_states, jobs
from tests.support.http_api import apply_remedy, call_single
from tests.support.instances import decoded, encoded, instance, new_uid, study, write
from tests.support.media import dciodvfy_errors
from tests.support.peers import CT, EXPLICIT
from tests.support.processes import wait_until

NOTE = uid.KeyObjectSelectionDocumentStorage
CLASSES = [(CT, [EXPLICIT]), (NOTE, [EXPLICIT])]


@pytest.fixture(scope="module")
def archives():
    with Archive("IOCM", "new", accepts=CLASSES) as iocm, Archive("PACS", "new") as plain:
        yield iocm, plain


@pytest.fixture(scope="module")
def hub(start_shared_hub, mode, archives):
    iocm, plain = archives
    settings = {
        "peers": iocm.as_peer(commitment=True, rejection_notes=True)
        | plain.as_peer(commitment=True),
        "routes": [{"to": [each.title], "when": {"StudyID": each.title}} for each in archives],
    }
    iocm.hub = plain.hub = start_shared_hub(settings, mode, ["console"])
    return iocm.hub


@pytest.fixture
def iocm(archives):
    archives[0].received.clear()
    return archives[0]


def archived(hub, images):
    peers.store_ok(hub, *images)
    wait_for_archive(hub, images[0])
    return images


def wait_for_archive(hub, image):
    wait_until(lambda: delivery_states(hub, image) == {image.StudyID: "committed"})


def arrivals(peer, number):
    """Return the next instances that arrive, in order."""
    wait_until(lambda: len(peer.received) >= number)
    found, peer.received[:] = [decoded(each.data, EXPLICIT) for each in peer.received], []
    return found


def correct(hub, route, **request):
    *_, ended = hub.storage.call(f"storage/{route}", request)
    assert ended["state"] in ("applied", "undone")
    return ended["id"]


def rename(hub, image, **values):
    return correct(hub, "correct-patient", patient_id=image.PatientID, values=values)


def title_of(note):
    return note.ConceptNameCodeSequence[0].CodeValue


def named_by(note):
    (evidence,) = note.CurrentRequestedProcedureEvidenceSequence
    return {
        (evidence.StudyInstanceUID, series.SeriesInstanceUID, each.ReferencedSOPInstanceUID)
        for series in evidence.ReferencedSeriesSequence
        for each in series.ReferencedSOPSequence
    }


def uids_of(*images):
    return {(i.StudyInstanceUID, i.SeriesInstanceUID, i.SOPInstanceUID) for i in images}


def test_a_correction_and_its_undo_each_send_a_note_and_then_new_instances(hub, iocm, tmp_path):
    person = {"PatientName": "Müller^Zoë", "SpecificCharacterSet": "ISO_IR 100"}
    first, second = images = study(2, StudyID="IOCM", **person)
    second.ReferencedImageSequence = [peers.dataset(ReferencedSOPInstanceUID=first.SOPInstanceUID)]
    archived(hub, images), arrivals(iocm, 2)

    correction = rename(hub, first, PatientID=(new_id := f"N{first.PatientID}"))

    note, *replacements = arrivals(iocm, 3)
    assert (title_of(note), named_by(note)) == ("113037", uids_of(*images))
    assert (note.PatientID, note.PatientName) == (first.PatientID, "Müller^Zoë")
    assert dciodvfy_errors(write(tmp_path, [note])[0]) == []
    assert [(r.PatientID, r.PixelData) for r in replacements] == [
        (new_id, i.PixelData) for i in images
    ]
    assert not {*sum(uids_of(*replacements), ())} & {*sum(uids_of(*images), ())}
    reference = replacements[1].ReferencedImageSequence[0].ReferencedSOPInstanceUID
    assert reference == replacements[0].SOPInstanceUID
    wait_for_archive(hub, first)
    assert len(peers.find(hub, "IMAGE", SOPInstanceUID=first.SOPInstanceUID, PatientID=new_id)) == 1

    same = {
        k: first.get(k)
        for k in (
            "PatientID",
            "StudyInstanceUID",
            "SeriesInstanceUID",
            "StudyID",
            "AccessionNumber",
        )
    }
    peers.store_ok(hub, instance(**same, **person))
    (late,) = arrivals(iocm, 1)
    assert (late.PatientID, late.StudyInstanceUID) == (new_id, replacements[0].StudyInstanceUID)
    wait_for_archive(hub, first)

    correct(hub, "undo-correction", id=correction)

    note, *again = arrivals(iocm, 4)
    assert (note.PatientID, named_by(note)) == (new_id, uids_of(*replacements, late))
    assert {(a.PatientID, a.StudyInstanceUID) for a in again} == {
        (first.PatientID, first.StudyInstanceUID)
    }
    assert len({each.SOPInstanceUID for each in (*images, *replacements, late, *again)}) == 8


def test_a_rejection_sends_only_a_note_and_a_restore_a_new_instance(hub, iocm):
    blurred, _ = archived(hub, study(2, StudyID="IOCM"))
    arrivals(iocm, 2)

    correct(hub, "reject", instances=[blurred.SOPInstanceUID])

    (note,) = arrivals(iocm, 1)
    assert (title_of(note), named_by(note)) == ("113001", uids_of(blurred))
    wait_until(
        lambda: not hub.storage.call("storage/outdated", {"study": blurred.StudyInstanceUID})
    )
    correct(hub, "restore", study=blurred.StudyInstanceUID)
    (restored,) = arrivals(iocm, 1)
    assert restored.PixelData == blurred.PixelData
    assert restored.SOPInstanceUID != blurred.SOPInstanceUID


def test_no_replacement_is_sent_while_the_note_is_refused(hub, iocm, monkeypatch):
    (image,) = archived(hub, [instance(StudyID="IOCM")])
    arrivals(iocm, 1)
    monkeypatch.setattr(iocm, "answer", lambda event: 0xC000)

    rename(hub, image, PatientName="Right^Name")

    (job,) = wait_until(lambda: jobs(hub, subject=image.StudyInstanceUID, states=["failed"]))
    assert "rejection note" in job["reason"]
    assert [each.SOPClassUID for each in arrivals(iocm, 1)] == [NOTE]
    monkeypatch.undo()
    hub.cli("jobs", "retry", job["id"])
    assert [each.SOPClassUID for each in arrivals(iocm, 2)] == [NOTE, CT]
    wait_for_archive(hub, image)


def test_an_instance_that_is_corrected_while_being_sent_is_withdrawn_too(hub, iocm, monkeypatch):
    corrected = threading.Event()
    monkeypatch.setattr(iocm, "answer", lambda event: corrected.wait(60) and 0)
    peers.store_ok(hub, image := instance(StudyID="IOCM"))
    arrivals(iocm, 1)

    rename(hub, image, PatientName="Right^Name")
    corrected.set()

    note, replacement = arrivals(iocm, 2)
    assert (named_by(note), replacement.PatientName) == (uids_of(image), "Right^Name")
    assert replacement.SOPInstanceUID != image.SOPInstanceUID
    wait_for_archive(hub, image)


def note_about(images, patient=None):
    evidence = [decoded(encoded(each), EXPLICIT) for each in images]
    for each in evidence:
        each.PatientBirthDate = each.PatientSex = ""
        each.PatientID = patient or each.PatientID
    title = highdicom.sr.CodedConcept("113037", "DCM", "Rejected for Patient Safety Reasons")
    content = highdicom.ko.KeyObjectSelection(title, evidence)
    return highdicom.ko.KeyObjectSelectionDocument(evidence, content, new_uid(), 9, new_uid(), 1)


def test_a_permitted_peers_note_hides_its_own_patients_instances_even_later_ones(hub, iocm):
    held, late, unpermitted, other = study(4)
    peers.store_ok(hub, held, unpermitted, other)

    peers.store_ok(hub, note_about([unpermitted]), calling="PACS")
    peers.store_ok(hub, note_about([other], patient="SOMEBODY-ELSE"), calling="IOCM")
    peers.store_ok(hub, note_about([held, late]), calling="IOCM")
    (rejection,) = wait_until(
        lambda: hub.storage.call("storage/corrections", {"study": held.StudyInstanceUID})
    )
    peers.store_ok(hub, late)

    def visible():
        found = peers.find(
            hub, "IMAGE", SeriesInstanceUID=held.SeriesInstanceUID, SOPInstanceUID=""
        )
        return {each.SOPInstanceUID for each in found}

    wait_until(lambda: visible() == {unpermitted.SOPInstanceUID, other.SOPInstanceUID})
    assert (rejection["by"], iocm.received) == ("IOCM", [])
    (letter,) = wait_until(lambda: hub.storage.call("events/dead-letters"))
    assert "belongs to another patient" in letter["reason"]


def complaint_about_pacs(hub, image):
    timeline = call_single(hub, "console/timeline", study=image.StudyInstanceUID)
    return next(
        (m for m in timeline["moments"] if m["what"].startswith(("PACS has", "PACS still"))), None
    )


def test_a_pacs_with_the_old_identity_is_shown_until_that_is_resolved(hub, archives):
    (image,) = archived(hub, [instance(StudyID="PACS")])
    correct(hub, "undo-correction", id=rename(hub, image, PatientName="Briefly^So"))
    assert complaint_about_pacs(hub, image) is None

    correction = rename(hub, image, PatientName="Right^Name")

    moment = complaint_about_pacs(hub, image)
    assert (moment["what"], moment["tone"]) == ("PACS has the patient's old identity", "bad")
    assert delivery_states(hub, image) == {"PACS": "outdated"}
    assert call_single(hub, "console/exams", text=image.PatientID)["peers"] == {"PACS": "outdated"}
    assert "outdated" in [
        each["kind"] for each in call_single(hub, "console/overview")["attention"]
    ]
    apply_remedy(hub, moment, "Send the corrected instances")
    wait_for_archive(hub, image)
    assert complaint_about_pacs(hub, image) is None
    assert decoded(archives[1].received[-1].data, EXPLICIT).PatientName == "Right^Name"

    correct(hub, "undo-correction", id=correction)

    assert complaint_about_pacs(hub, image)["what"] == "PACS has the patient's old identity"
    assert image.StudyInstanceUID in hub.cli("studies", "outdated").stdout
    assert hub.cli("studies", "mark-corrected", "PACS", image.StudyInstanceUID).returncode == 0
    assert (complaint_about_pacs(hub, image), delivery_states(hub, image)) == (
        None,
        {"PACS": "committed"},
    )

    correct(hub, "reject", study=image.StudyInstanceUID)

    moment = complaint_about_pacs(hub, image)
    assert moment["what"] == "PACS still has 1 rejected instance"
    apply_remedy(hub, moment, "Mark as corrected at PACS")
    assert complaint_about_pacs(hub, image) is None
