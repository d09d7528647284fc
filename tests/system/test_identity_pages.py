"""These tests use the console's pages for reviews, corrections and rejections in a browser."""

import pytest
from playwright.sync_api import expect

from tests.support import peers
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.hubs import TOKEN
from tests.support.instances import instance
from tests.support.patient_identity import BO, owner, send_adt, stored
from tests.support.peers import StorageScp
from tests.support.processes import free_port, wait_until

pytestmark = pytest.mark.browser


@pytest.fixture(scope="module")
def pacs():
    with StorageScp() as destination:
        yield destination


@pytest.fixture(scope="module")
def hub(start_shared_hub, pacs):
    return start_shared_hub(
        {
            "hl7": {"port": free_port()},
            "peers": {pacs.title: {"host": pacs.host, "port": pacs.port}},
            "routes": [{"to": [pacs.title], "calling": ["CT1"]}],
        }
    )


@pytest.fixture(scope="module")
def admin(hub):
    with chromium() as browser, ConsoleTab(browser, hub.console.url) as visitor:
        visitor.sign_in(TOKEN)
        visitor.expect_text("Needs attention")
        yield visitor


def test_a_doubtful_adt_message_is_applied_only_after_a_review(hub, admin):
    image = stored(hub)
    send_adt(hub, image.PatientID, BO)
    admin.open("Overview")

    admin.press("Review…")
    expect(admin.top).to_contain_text("Birch, Bo")
    admin.screenshot("review-dialog")
    assert owner(hub, image)[1] == "Ash^Ann"
    admin.fill({"Decision": "same"})
    admin.press("Decide")

    wait_until(lambda: owner(hub, image)[1] == "Birch^Bo")


def test_a_rejected_study_is_found_and_restored(hub, admin):
    image = stored(hub)
    admin.open_exam(image.PatientID)
    admin.press("Correct")
    admin.fill({"What is wrong": "Reject the study", "Reason": "Motion"})
    admin.press("Preview")
    admin.press("Apply")
    wait_until(lambda: not peers.find(hub, StudyInstanceUID=image.StudyInstanceUID))

    admin.open("Exams")
    admin.follow("Rejected studies")
    expect(admin.row(image.PatientID)).to_contain_text("Motion")
    admin.screenshot("rejected-studies")
    admin.press("Restore", admin.row(image.PatientID))

    wait_until(lambda: peers.find(hub, StudyInstanceUID=image.StudyInstanceUID))


def test_the_laterality_of_a_series_is_corrected(hub, admin):
    image = instance(Laterality="L")
    peers.store_ok(hub, image)
    admin.open_exam(image.PatientID)

    admin.press("Correct series")
    admin.fill({"What is wrong": "The series' details are wrong", "Laterality": "R"})
    admin.screenshot("series-dialog")
    admin.press("Preview")
    admin.expect_text("Laterality: L → R")
    admin.press("Apply")

    keys = {"StudyInstanceUID": image.StudyInstanceUID, "Laterality": ""}
    wait_until(lambda: [each.Laterality for each in peers.find(hub, "SERIES", **keys)] == ["R"])


def test_the_timeline_names_a_peer_that_has_the_old_identity(hub, admin, pacs):
    image = stored(hub, calling="CT1")
    admin.open_exam(image.PatientID)
    admin.expect_text(f"to {pacs.title}")
    wait_until(lambda: hub.storage.call("storage/jobs", {"states": ["done"]}))
    admin.press("Correct")
    admin.fill({"Name": "Right^Name"})
    admin.press("Preview")
    admin.press("Apply")

    admin.expect_text(f"{pacs.title} has the patient's old identity")
    admin.screenshot("old-identity")
    admin.press(f"Mark as corrected at {pacs.title}")

    expect(admin.page.get_by_text("has the patient's old identity")).to_have_count(0)
