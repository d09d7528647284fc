"""These tests use the console's image viewer in a real browser."""

import io
import re

import numpy as np
import pypdfium2
from playwright.sync_api import expect
from pydicom import uid

from tests.support import demo_hub
from tests.support.instances import dataset, instance, study
from tests.support.presentation_states import dsa_run, presentation_state_for
from tests.support.processes import wait_until

# These fixtures are shared with related test modules.
browser = demo_hub.browser
demo = demo_hub.demo
tab = demo_hub.tab
admin = demo_hub.admin
stored = demo_hub.stored

GREY_AT = """(canvas, across) => canvas.getContext("2d").getImageData(
    canvas.width / 2 + across * Math.min(canvas.width, canvas.height), canvas.height / 2, 1, 1
).data[0]"""


def test_the_viewer_scrolls_windows_zooms_and_plays(admin, stored):
    def halves(*pairs):
        return np.array([[[a] * 32 + [b] * 32] * 64 for a, b in pairs], "<u2").tobytes()

    shown = {"PhotometricInterpretation": "MONOCHROME1", "WindowCenter": 0, "WindowWidth": 256}
    slices = study(3, side=64, RescaleSlope=2, RescaleIntercept=-128, **shown)
    slices[0].PixelData, slices[1].PixelData = halves((0, 100)), halves((25, 100))
    slices[2].PixelData, slices[2].NumberOfFrames = halves((50, 0), (75, 0), (100, 0)), 3
    admin.open_exam(stored(slices).PatientID)
    admin.follow("View")
    admin.expect_text("Not for diagnosis")
    screen = admin.page.get_by_role("img", name="The image")

    def shows(grey, across=-0.25):
        """PS3.3 C.11.2.1.2 makes this window the identity, and MONOCHROME1 inverts it."""
        wait_until(lambda: screen.evaluate(GREY_AT, across) == grey)

    shows(255)
    shows(55, across=0.25)
    screen.press("ArrowDown")
    shows(205)
    admin.fill({"Center": 50})
    admin.page.keyboard.press("Tab")
    shows(255)
    screen.hover()
    admin.page.mouse.down()
    admin.page.mouse.move(900, 100)
    admin.page.mouse.up()
    expect(admin.top.get_by_label("Width")).not_to_have_value("256")
    admin.press("Reset")
    shows(205)
    for _ in range(4):
        screen.press("-")
    shows(0)
    shows(205, across=-0.1)
    screen.press("0")

    screen.press("ArrowDown")
    admin.expect_text("Frame 1 of 3")
    shows(155)
    screen.press(" ")
    shows(55)
    shows(155)
    admin.press("Pause")


def test_the_viewer_switches_subtraction_shutters_and_presentation_states(admin, stored):
    run = dsa_run()
    run.update(
        {
            "ShutterShape": "CIRCULAR",
            "CenterOfCircularShutter": [32, 32],
            "RadiusOfCircularShutter": 24,
        }
    )
    run.ReferencedImageSequence = [dataset(ReferencedFrameNumber=n) for n in range(201)]
    admin.open_exam(
        stored([run, presentation_state_for(run, PresentationLUTShape="INVERSE")]).PatientID
    )
    admin.follow("View")
    screen = admin.page.get_by_role("img", name="The image")

    def shows(grey, across=-0.25):
        wait_until(lambda: screen.evaluate(GREY_AT, across) == grey)

    shows(2)  # the state inverts 4064 of 4095
    admin.top.get_by_label("Presentation state").select_option(label="As stored")
    shows(128)
    shows(0, across=-0.45)
    admin.top.get_by_label("Overlays").uncheck()
    shows(128, across=-0.45)
    admin.screenshot("subtraction")
    admin.top.get_by_label("Subtract").uncheck()
    shows(255)
    admin.press("Header")
    admin.top.get_by_text("Referenced Image Sequence").click()
    admin.press("More items")
    admin.expect_text("Item 201")


def test_the_viewer_shows_a_run_a_report_a_header_and_a_pdf(admin, stored):
    admin.open_exam("Phantom^Ada")
    admin.follow("View")
    admin.press("Header")
    admin.expect_text("Photometric Interpretation")
    admin.screenshot("viewer")
    admin.top.get_by_role("button", name=re.compile("^SR")).first.click()
    admin.expect_text(re.compile("Dose Area Product Total: [\\d.]+"))
    admin.screenshot("report")

    (document := pypdfium2.PdfDocument.new()).new_page(100, 100)
    document.save(saved := io.BytesIO())
    no_image = dict.fromkeys(("Rows", "Columns", "PixelData"))
    made = instance(SOPClassUID=uid.EncapsulatedPDFStorage, Modality="DOC", **no_image)
    made.EncapsulatedDocument = saved.getvalue()
    admin.open_exam(stored([made]).PatientID)
    admin.follow("View")
    address = admin.page.get_by_title("PDF").get_attribute("src")
    assert admin.page.request.get(admin.url + address).body().startswith(saved.getvalue())
    admin.screenshot("pdf")
