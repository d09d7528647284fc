"""`dimsehub routes test` and the console predict what the routes really forward."""

import json

import pytest

from tests.support import peers
from tests.support.audit_trail import audit_entries
from tests.support.commitment_peers import delivery_states
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.hubs import TOKEN, dimsehub
from tests.support.instances import instance, study, write
from tests.support.peers import StorageScp
from tests.support.processes import wait_until


@pytest.fixture(scope="module")
def ai():
    with StorageScp("AI") as started:
        yield started


@pytest.fixture(scope="module")
def hub_settings(ai):
    route = {
        "name": "Thin CT",
        "to": ["AI"],
        "not_calling": ["LAB"],
        "when": {"Modality": "CT", "SliceThickness": {"max": 1.5}},
        "unless": {"ImageType": "LOCALIZER"},
    }
    old = {"rules_in": [{"copy": "StudyID", "to": "SliceThickness"}]}
    return {"peers": ai.as_peer() | {"LAB": {"calls_as": ["LAB2"]}, "OLD": old}, "routes": [route]}


def test_the_test_of_a_study_agrees_with_what_was_forwarded(embedded, ai):
    thin, thick, localizer, from_lab = study(4, SliceThickness=1)
    thick.SliceThickness = 5
    localizer.ImageType = ["ORIGINAL", "PRIMARY", "LOCALIZER"]
    peers.store_ok(embedded, from_lab, calling="LAB2")
    peers.store_ok(embedded, thick, localizer, thin)
    wait_until(lambda: delivery_states(embedded, thin) == {"AI": "sent"})

    result = embedded.cli("routes", "test", "--study", thin.StudyInstanceUID)

    assert ai.uids() == [thin.SOPInstanceUID]
    assert sorted(result.stdout.splitlines()) == [
        "    `not_calling` excludes the sender, LAB. (1 of 4 instances)",
        '    `unless` excludes it, because ImageType matches "LOCALIZER". (1 of 4 instances)',
        '    `when` requires that SliceThickness is at most 1.5, but it is "5.0". '
        "(1 of 4 instances)",
        "The hub would forward to AI (1 of 4 instances).",
        "routes.0 (Thin CT) to AI: matches (1 of 4 instances)",
    ]
    assert audit_entries(embedded, kinds=["viewed"], study=thin.StudyInstanceUID)


def test_a_file_is_tested_with_or_without_a_hub_and_is_not_stored(embedded, tmp_path):
    (path,) = write(tmp_path, [image := instance(StudyID="1")])

    def destinations(run, *options):
        return json.loads(run("routes", "test", path, "--json", *options).stdout)["destinations"]

    assert destinations(embedded.cli) == {}
    assert destinations(embedded.cli, "--calling-ae", "OLD") == {"AI": 1}
    assert destinations(dimsehub, "--calling-ae", "OLD", "--config", embedded.config) == {"AI": 1}
    assert peers.find(embedded, PatientID=image.PatientID) == []
    refused = embedded.cli("routes", "test", embedded.config)
    assert (refused.returncode, "cannot be read as DICOM" in refused.stderr) == (2, True)


@pytest.mark.browser
def test_the_console_lists_and_tests_the_routes(embedded, tmp_path):
    image = instance(SliceThickness=3)
    peers.store_ok(embedded, image)
    with chromium() as browser, ConsoleTab(browser, embedded.console.url) as tab:
        tab.sign_in(TOKEN)
        tab.open("Peers")
        tab.follow("Routes")
        tab.expect_text("SliceThickness is at most 1.5.")
        tab.screenshot("routes")
        tab.press("Test a file")
        tab.fill({"DICOM file": write(tmp_path, [image]), "Calling AE title": "OLD"})
        tab.press("Test")
        tab.expect_text("the hub would forward to AI.")
        tab.press("Close")

        tab.open_exam(image.PatientID)
        tab.press("Test routes")
        tab.expect_text('but it is "3.0".')
        tab.screenshot("route-test")
