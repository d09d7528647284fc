"""These tests give two patients one Study Instance UID. An action must affect only one of them."""

import io
import json
import zipfile

import pydicom
import pytest

from tests.support import peers, workflow
from tests.support.audit_trail import audit_entries
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.doses import irradiation, report, total_dap
from tests.support.http_api import apply_remedy, call_api, call_single, error_message, post
from tests.support.hubs import TOKEN
from tests.support.instances import instance, new_uid, study
from tests.support.peers import StorageScp
from tests.support.print_peers import device
from tests.support.processes import wait_until
from tests.support.servers import unique_name


@pytest.fixture(scope="module")
def pacs():
    with StorageScp("PACS") as listening:
        yield listening


@pytest.fixture(scope="module")
def hub_settings(pacs):
    routes = [{"to": ["PACS"], "when": {"StationName": "ROUTED"}}]
    return {"peers": pacs.as_peer(), "routes": routes}


@pytest.fixture(scope="module")
def more_services():
    return ("worklist", "print", "media", "console")


def two_patients(hub, first_id=None):
    """Return the UID, Ann's two images and Bob's three. Their series also share a UID."""
    shared = {"StudyInstanceUID": new_uid(), "SeriesInstanceUID": new_uid()}
    first_id = unique_name() if first_id is None else first_id
    ann = study(2, PatientName="First^Ann", PatientID=first_id, **shared)
    bob = study(3, PatientName="Second^Bob", PatientID=unique_name(), **shared)
    peers.store_ok(hub, *ann, *bob)
    return shared["StudyInstanceUID"], ann, bob


def uids(images):
    return {each.SOPInstanceUID for each in images}


def held(hub, uid):
    """Return each patient's number of instances, according to C-FIND."""
    keys = {"StudyInstanceUID": uid, "PatientID": "", "NumberOfStudyRelatedInstances": ""}
    return {m.PatientID: m.NumberOfStudyRelatedInstances for m in peers.find(hub, **keys)}


def lines(hub, uid, patient_id):
    moments = call_single(hub, "console/timeline", study=uid, patient_id=patient_id)["moments"]
    return {each["stage"]: each for each in moments}


@pytest.mark.parametrize("first_id", [None, "", "*"])
def test_only_the_named_patient_is_sent_printed_and_exported(hub, pacs, first_id):
    uid, ann, bob = two_patients(hub, first_id)
    whose = ann[0].PatientID
    send = "jobs", "send", "PACS", "--study", uid

    assert "2 patients" in hub.cli(*send).stderr
    assert "for that Patient ID" in hub.cli(*send, "--patient-id", "NOBODY").stderr
    assert "--patient-id" in error_message(hub, "media/export", studies=[uid])
    assert hub.cli(*send, "--patient-id", whose).returncode == 0
    laid = call_api(hub, "print/print", studies=[uid], patient_id=whose, film_size="8INX10IN")
    medium = call_single(hub, "media/export", studies=[uid], patient_id=whose)["id"]
    call_api(hub, "media/watch", id=medium)

    packed = zipfile.ZipFile(io.BytesIO(post(hub, "media/download", id=medium).content))
    files = [name for name in packed.namelist() if packed.read(name)[128:132] == b"DICM"]
    assert uids(pydicom.dcmread(packed.open(f)) for f in files if f != "DICOMDIR") == uids(ann)
    (film,) = (each["queued"] for each in laid if each["queued"])
    assert (film["images"], film["patient_name"]) == (2, "First^Ann")
    wait_until(lambda: "Forwarded 2" in lines(hub, uid, whose)["forwarded"]["what"])
    assert {*pacs.uids()} & uids(ann + bob) == uids(ann)
    shown = json.loads(hub.cli("studies", "show", uid, "--patient-id", whose, "--json").stdout)
    assert {each["sop_instance_uid"] for each in shown["instances"]} == uids(ann)
    assert lines(hub, uid, whose).keys() == {"received", "forwarded", "printed", "burnt"}
    assert not lines(hub, uid, bob[0].PatientID).keys() & {"printed", "burnt"}
    assert "Received 3 " in lines(hub, uid, bob[0].PatientID)["received"]["what"]
    assert call_api(hub, "print/films", study=uid, patient_id=bob[0].PatientID) == []


def test_deleting_one_patient_leaves_the_others_images_rejections_and_doses(hub):
    uid, ann, bob = two_patients(hub)
    ann_id, bob_id = ann[0].PatientID, bob[0].PatientID
    for each in (ann[0], bob[0]):
        own = {"StudyInstanceUID": uid, "PatientID": each.PatientID}
        peers.store_ok(hub, report(total_dap(0.001), irradiation(0.001), **own))
    call_api(hub, "storage/reject", instances=[ann[0].SOPInstanceUID])
    rejection = call_api(hub, "storage/reject", instances=[bob[0].SOPInstanceUID])[-1]["id"]
    assert len(call_api(hub, "storage/doses", study=uid)) == 2
    delete = "studies", "delete", uid

    assert "--patient-id" in hub.cli(*delete).stderr
    assert hub.cli(*delete, "--patient-id", "NOBODY", "--force").returncode == 2
    assert "Deleted 3 instances" in hub.cli(*delete, "--patient-id", ann_id, "--force").stdout

    assert [each["patient_id"] for each in call_api(hub, "storage/doses", study=uid)] == [bob_id]
    assert lines(hub, uid, ann_id).keys() == {"corrected", "deleted"}
    assert "deleted" not in lines(hub, uid, bob_id) | lines(hub, uid, None)
    assert lines(hub, uid, bob_id)["corrected"]["remedies"][0]["question"]["id"] == rejection
    apply_remedy(hub, lines(hub, uid, bob_id)["corrected"], "Undo")
    assert held(hub, uid) == {bob_id: 4}
    wait_until(lambda: len(audit_entries(hub, study=uid, kinds=["study-deleted"])) == 2)
    assert {r["patient_id"] for r in audit_entries(hub, study=uid, kinds=["study-deleted"])} == {
        ann_id
    }


def test_a_corrected_patient_keeps_their_films_and_loses_their_mpps_dose_on_deletion(embedded):
    uid, ann, bob = two_patients(embedded)
    for each in (ann[0], bob[0]):
        creation = workflow.mpps_start({"StudyInstanceUID": uid, "PatientID": each.PatientID})
        dose = workflow.mpps_end(ImageAndFluoroscopyAreaDoseProduct=100)
        workflow.n_set(embedded, workflow.n_create(embedded, creation), dose)
    wait_until(lambda: len(call_api(embedded, "storage/doses", study=uid, with_steps=True)) == 2)
    call_api(
        embedded, "print/print", studies=[uid], patient_id=ann[0].PatientID, film_size="8INX10IN"
    )
    values = {"PatientID": (new_id := unique_name())}
    call_api(embedded, "storage/correct-patient", patient_id=ann[0].PatientID, values=values)

    assert lines(embedded, uid, new_id).keys() >= {"printed", "corrected"}
    assert not lines(embedded, uid, bob[0].PatientID).keys() & {"printed", "corrected"}
    call_api(embedded, "storage/delete-study", study=uid, patient_id=new_id, force=True)
    left = call_api(embedded, "storage/doses", study=uid, with_steps=True)
    assert [each["patient_id"] for each in left] == [bob[0].PatientID]


def test_a_timelines_remedy_sends_only_its_own_patient(embedded, pacs):
    uid, ann, bob = two_patients(embedded)

    unrouted = wait_until(lambda: lines(embedded, uid, bob[0].PatientID).get("forwarded"))
    apply_remedy(embedded, unrouted, "Send to PACS")

    wait_until(lambda: uids(bob) <= {*pacs.uids()})
    assert not uids(ann) & {*pacs.uids()}


def test_a_film_goes_only_to_the_patient_who_is_named(hub):
    uid, ann, bob = two_patients(hub)
    with device(hub) as own:
        own.print_one(FilmSizeID="8INX10IN")
    own.until("done")
    assign = "films", "assign", own.prints()[0]["id"], "--study", uid

    assert "--patient-id" in hub.cli(*assign).stderr
    assert "That patient has no study" in hub.cli(*assign, "--patient-id", "NOBODY").stderr
    assert "Second^Bob" in hub.cli(*assign, "--patient-id", bob[0].PatientID).stdout

    own.until("done")
    assert held(hub, uid) == {ann[0].PatientID: 2, bob[0].PatientID: 4}


@pytest.fixture(scope="module")
def admin(embedded):
    with chromium() as browser, ConsoleTab(browser, f"{embedded.console.url}/") as visitor:
        visitor.sign_in(TOKEN)
        visitor.expect_text("Needs attention")
        yield visitor


@pytest.mark.browser
def test_each_patient_has_a_page_whose_buttons_touch_nobody_else(admin, embedded, pacs):
    uid, ann, bob = two_patients(embedded)
    admin.page.goto(f"{admin.url}#/viewer?study={uid}")
    admin.follow("Choose a patient")
    admin.expect_text("2 patients have a study")
    admin.screenshot("shared-uid-choice")

    admin.follow("First, Ann")
    admin.expect_text("Another patient has the same study UID")
    admin.screenshot("shared-uid-exam")
    assert "Bob" not in admin.top.inner_text()
    admin.follow("View")
    admin.expect_text("Instance 1 of 2")
    admin.page.go_back()
    admin.press("Send")
    admin.expect_text("Cancel")
    admin.press("Send")
    admin.expect_text("Forwarded 2 instances")
    admin.press("Delete")
    admin.fill({"Reason": "A test", "Delete them even if no archive has committed them": True})
    admin.press("Delete")
    admin.expect_text("Deleted 2 instances by hand")

    admin.screenshot("shared-uid-deleted")
    assert "Bob" not in admin.top.inner_text()
    assert ann[0].PatientID in admin.top.get_by_role("link", name="Dose").get_attribute("href")
    assert {*pacs.uids()} & uids(ann + bob) == uids(ann)
    assert held(embedded, uid) == {bob[0].PatientID: 3}


@pytest.mark.browser
def test_a_film_is_put_in_a_study_after_a_search_and_a_confirmation(admin, embedded):
    family = unique_name()
    right = instance(PatientName=f"{family}^Right", PatientBirthDate="19700203")
    peers.store_ok(embedded, right, wrong := instance(PatientName=f"{family}^Wrong"))
    with device(embedded) as own:
        own.print_one(FilmSizeID="8INX10IN")
    own.until("done")
    admin.open("Films")
    admin.press("Put in a study", admin.row(own.title))
    admin.fill({"Name, ID or accession number": family})
    admin.press("Search")
    admin.expect_text(f"{family}, Wrong")
    admin.screenshot("film-search")

    admin.press("Choose", admin.top.get_by_role("row").filter(has_text="Right"))
    admin.expect_text("born 1970-02-03")
    admin.press("Film 1")
    admin.press("Close")
    admin.press("Store")
    admin.screenshot("film-confirmation")
    assert not own.prints()[0]["study"]
    admin.fill({"The film shows this patient's name": True})
    admin.press("Store")

    admin.expect_text("The films will be stored in the study.")
    admin.expect_text(f"{family}, Right · {right.PatientID}")
    admin.screenshot("film-assigned")
    own.until("done")
    assert held(embedded, right.StudyInstanceUID) == {right.PatientID: 2}
    assert held(embedded, wrong.StudyInstanceUID) == {wrong.PatientID: 1}
