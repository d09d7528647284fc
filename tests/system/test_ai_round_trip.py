"""Make the AI round trip through whole hubs, with DCMTK, DICOMweb, the commands and the console."""

import json

import pytest

from tests.support import dcmtk, demo_hub, instances, peers
from tests.support.ai_service import Receiver, ct_series, report, segmentation, values_of
from tests.support.audit_trail import audit_entries
from tests.support.console_browser import ConsoleTab
from tests.support.dicomweb import Web
from tests.support.holding_rig import PROFILE, SECRET
from tests.support.http_api import attention_items, call_api, call_single
from tests.support.hubs import TOKEN
from tests.support.processes import wait_until

browser = demo_hub.browser


@pytest.fixture(scope="module")
def pacs():
    with Receiver("PACS") as receiver:
        yield receiver


@pytest.fixture(scope="module")
def ai():
    with Receiver("AI") as receiver:
        yield receiver


@pytest.fixture(scope="module")
def more_services():
    return ("dicomweb", "console", "worklist")


@pytest.fixture(scope="module")
def hub_settings(pacs, ai):
    round_trip = {"deidentify": PROFILE, "reidentify": True, "http_callers": ["finder"]}
    return {
        "peers": pacs.as_peer() | ai.as_peer(**round_trip, result_within=0.01),
        "routes": [{"to": ["PACS", "AI"]}],
        "deidentification": SECRET,
    }


def sent_to_ai(hub, ai, images):
    """Store the images, and return them as the AI service gets them."""
    peers.store_ok(hub, *images)
    (trip,) = wait_until(
        lambda: call_api(hub, "storage/round-trips", study=images[0].StudyInstanceUID)
    )
    wait_until(lambda: len(ai.of_study(trip["sent_study"])) == len(images))
    return ai.of_study(trip["sent_study"])


def test_results_return_by_c_store_and_stow_rs_and_a_doubtful_one_is_held(hub, ai, pacs, tmp_path):
    images = ct_series()
    study_uid, patient_id = images[0].StudyInstanceUID, images[0].PatientID
    sent = sent_to_ai(hub, ai, images)
    wait_until(lambda: attention_items(hub, kind="result", study=study_uid))
    token = call_single(hub, "console/add-token", name="finder", role="operate")["token"]
    results = [segmentation(sent), report(sent), report(sent)]

    paths = instances.write(tmp_path, results[:1])
    dcmtk.run("storescu", "-R", *dcmtk.to(hub), "-aet", "AI", *paths)
    Web(hub, token).client.store_instances([results[1]])
    peers.store_ok(hub, results[2], calling="STRANGER")

    assert len(peers.find(hub, "IMAGE", StudyInstanceUID=study_uid, SOPInstanceUID="")) == 4
    assert not peers.find(hub, PatientID=sent[0].PatientID)
    (hold,) = json.loads(hub.cli("holds", "--json").stdout)
    assert hub.cli("holds", "retry", hold["id"]).returncode == 1
    assigned = hub.cli(
        "holds", "assign", hold["id"], "--study", study_uid, "--patient-id", patient_id
    )
    assert assigned.returncode == 0 and "Indexed 1 instance." in assigned.stdout
    wait_until(lambda: len(pacs.of_study(study_uid)) == 5)
    for each in pacs.of_study(study_uid):
        assert (each.PatientName, each.PatientID) == ("Müller^Jörg", patient_id)
        references = values_of(each, "ReferencedSOPInstanceUID")
        assert each.Modality == "CT" or references == {image.SOPInstanceUID for image in images}
    assert len(ai.of_study(sent[0].StudyInstanceUID)) == 2
    timeline = call_single(hub, "console/timeline", study=study_uid)["moments"]
    assert "Re-identified 2 results from AI" in [each["what"] for each in timeline]
    assert not attention_items(hub, study=study_uid)

    def audited():
        return str(audit_entries(hub, patient_id=patient_id))

    wait_until(lambda: "re-identified" in audited() and "assigned to a study" in audited())
    assert patient_id not in hub.log and "Müller" not in hub.log


@pytest.mark.browser
@pytest.mark.parametrize("mode", ["embedded"], indirect=True)
def test_the_console_shows_an_overdue_result_and_assigns_a_held_one(hub, ai, pacs, browser):
    images = ct_series(1)
    result = report(sent_to_ai(hub, ai, images))

    with ConsoleTab(browser, hub.console.url) as tab:
        tab.sign_in(TOKEN)
        tab.expect_text("A result from AI is overdue")
        peers.store_ok(hub, result, calling="STRANGER")
        tab.open_exam(images[0].PatientID)
        tab.expect_text("Held 1 instance from STRANGER")
        tab.screenshot("round-trip-timeline")
        tab.press("Review…")
        tab.fill({"Action": "assign", "Patient ID": images[0].PatientID})
        tab.screenshot("hold-dialog")
        tab.press("Resolve")
        tab.expect_text("The hold is resolved.")

    wait_until(lambda: len(pacs.of_study(images[0].StudyInstanceUID)) == 2)
