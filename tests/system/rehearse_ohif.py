"""Whole exams of the emulator in OHIF. `make rehearse` runs these, because they render slowly."""

import re

import highdicom
import numpy as np
import pydicom
import pytest
from playwright.sync_api import expect
from pydicom.sr.codedict import codes

from tests.support import dcmtk, peers
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.http_api import new_token
from tests.support.instances import new_uid
from tests.support.ohif_viewer import TIMEOUT, wait_for_pixels
from tests.support.programs import OHIF_TARBALL, need

pytestmark = pytest.mark.browser


@pytest.fixture(scope="module")
def hub(embedded, tmp_path_factory):
    need(OHIF_TARBALL.exists(), "OHIF's package")
    assert embedded.cli("ohif", "install", "--tarball", OHIF_TARBALL).returncode == 0
    for device in ("petsyngo", "artis"):
        options = ["--to", embedded.address, "--only", "storage", "--scenario", "unscheduled"]
        options += ["--patient-id", device]
        result = embedded.cli("emulate", device, *options, "--out", tmp_path_factory.mktemp(device))
        assert result.returncode == 0, result.stdout + result.stderr
    return embedded


@pytest.fixture(scope="module")
def ct_images(hub):
    stored = map(pydicom.dcmread, hub.blob_files())
    return [each for each in stored if each.get("SeriesDescription") == "CT"]


@pytest.fixture
def user(hub):
    with chromium(webgl=True) as browser, ConsoleTab(browser, hub.console.url) as visitor:
        visitor.page.set_default_timeout(TIMEOUT * 1000)
        yield visitor


def open_link(hub, user, patient_id, role="clinician"):
    """Follow an EHR's link before signing in."""
    user.page.goto(f"{user.url}/ohif/open?PatientID={patient_id}")
    user.page.get_by_label("Token").fill(new_token(hub, role)[1])
    user.press("Sign in")
    user.page.get_by_text("Confirm and hide").click()


def show_series(user, text):
    user.page.locator('[data-cy^="study-browser-thumbnail"]').filter(has_text=text).first.dblclick()


def shows_a_body(values):
    return (values.max(axis=2) > 40).mean() > 0.1


def has_red(values):
    return (values[..., 0] - values[..., 2] > 60).mean() > 0.01


def test_a_ct_stack_scrolls(hub, user):
    open_link(hub, user, "petsyngo")
    show_series(user, "S:2")
    user.expect_text("(1/40)")
    for _ in range(20):
        user.page.keyboard.press("ArrowDown")

    user.expect_text("(21/40)")
    wait_for_pixels(user.page, shows_a_body)
    user.screenshot("ohif-ct")


def test_a_cine_run_plays(hub, user):
    open_link(hub, user, "artis")
    show_series(user, "Acquisition run")
    first_frame = wait_for_pixels(user.page, shows_a_body)

    user.page.keyboard.press("c")
    user.page.locator('[data-cy*="cine-player-play"]').click()

    wait_for_pixels(
        user.page, lambda now: shows_a_body(now) and not np.array_equal(now, first_frame)
    )
    user.screenshot("ohif-cine")


def test_pet_and_ct_are_fused(hub, user, ct_images):
    open_link(hub, user, "petsyngo")
    user.page.goto(f"{user.url}/ohif/tmtv?StudyInstanceUIDs={ct_images[0].StudyInstanceUID}")

    wait_for_pixels(user.page, shows_a_body)
    wait_for_pixels(user.page, has_red, viewport=7)  # The third row has the fused images.
    user.screenshot("ohif-pet-ct")


def test_a_segmentation_is_drawn_over_its_images(hub, user, ct_images):
    mask = np.zeros((len(ct_images), ct_images[0].Rows, ct_images[0].Columns), bool)
    mask[:, 200:300, 150:250] = True
    tissue = codes.SCT.Tissue
    segment = highdicom.seg.SegmentDescription(1, "Lesion", tissue, tissue, "MANUAL")
    identity = (new_uid(), 300, new_uid(), 1, "Maker", "Model", "1", "1")
    segmentation = highdicom.seg.Segmentation(
        ct_images, mask, "BINARY", [segment], *identity, series_description="Lesion"
    )
    peers.store_ok(hub, segmentation)
    open_link(hub, user, "petsyngo")

    show_series(user, "Lesion")

    wait_for_pixels(user.page, has_red)
    user.screenshot("ohif-segmentation")


def test_an_operator_saves_a_measurement(hub, user):
    page = user.page
    open_link(hub, user, "petsyngo", "operate")
    show_series(user, "S:2")
    user.expect_text("(1/40)")
    page.locator('[data-cy="MeasurementTools-split-button-primary"]').click()
    for x in (600, 750):
        page.mouse.click(x, 450)
    page.get_by_role("button", name="Yes").click()
    user.screenshot("ohif-measurement")

    page.get_by_role("button", name="Create SR").click()
    page.get_by_role("dialog").get_by_role("textbox").fill("Saved")
    page.get_by_role("button", name="Save").click()

    expect(page.get_by_text(re.compile("saved successfully"))).to_be_visible()
    study = re.search(r"StudyInstanceUIDs=([\d.]+)", page.url)[1]
    assert dcmtk.findscu(hub, "SERIES", StudyInstanceUID=study, SeriesDescription="Saved")
