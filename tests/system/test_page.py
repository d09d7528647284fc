"""These tests use the console's pages in a real browser, on the hub of `make demo`."""

import csv
import io
import json
import re
import zipfile

import pydicom
import pypdfium2
import pytest
from playwright.sync_api import expect
from pynetdicom.sop_class import Verification

from tests.support import dcmtk, demo_hub
from tests.support.console_browser import ConsoleTab
from tests.support.demo_hub import PAGES
from tests.support.instances import instance, study, write
from tests.support.peers import StorageScp
from tests.support.processes import wait_until
from tests.support.servers import Orthanc

# These fixtures are shared with related test modules.
browser = demo_hub.browser
demo = demo_hub.demo
tab = demo_hub.tab
admin = demo_hub.admin
stored = demo_hub.stored


MARKUP = "<img src onerror><b>Bold</b>^<script>f()</script>"
SHOWN_MARKUP = MARKUP.replace("^", ", ")


def add_peer(admin, peer, more=None):
    admin.open("Peers")
    admin.press("Add a peer")
    admin.fill({"AE title": peer.title, "Host": peer.host, "Port": peer.port} | (more or {}))
    admin.press("Save")
    admin.expect_text(f"{peer.title} is saved")


def test_the_demo_plays_five_whole_exams_and_the_keyboard_reaches_a_timeline(admin, demo):
    steps = json.loads(demo.cli("steps", "--json"))
    assert [each["findings"] for each in steps] == [["complete"]] * 5
    wait_until(lambda: len(list(demo.data.glob("films/*.pdf"))) >= 5)

    admin.page.keyboard.type("/phantom ada\n")
    expect(admin.row("Phantom, Ada")).to_have_count(1)
    while admin.page.evaluate("!document.activeElement.closest('tbody')"):
        admin.page.keyboard.press("Tab")
    admin.page.keyboard.press("Enter")

    for stage in ("Ordered", "Started on", "Received", "Completed on", "Committed"):
        admin.expect_text(stage)
    admin.screenshot("exam")
    for name in PAGES:
        admin.open(name)
        admin.screenshot(f"full-{name}")
        expect(admin.page.get_by_role("alert")).to_have_count(0)


def test_a_failed_forward_is_found_with_its_cause_and_retried(admin, stored):
    (pacs := StorageScp("PACS", answer=lambda event: 0xC000)).ae.add_supported_context(Verification)
    with pacs:
        add_peer(admin, pacs, {"Forward every new instance to it": True})
        admin.press("Echo", admin.row("PACS"))
        admin.expect_text("PACS responded to the C-ECHO in")
        first = stored(study(3, PatientName="Stuck^Sam"))

        admin.open("Overview")
        expect(admin.row("Sending a study to PACS failed")).to_contain_text("C000")
        admin.screenshot("attention")
        admin.open("Queues")
        expect(admin.row("send · PACS").first).to_contain_text("failed")
        admin.screenshot("queues-failed")
        admin.open_exam(first.AccessionNumber)
        expect(admin.row("did not reach PACS").first).to_contain_text("C000")
        admin.screenshot("exam-failed")

        pacs.answer = lambda event: 0
        pacs.received.clear()
        while admin.row("did not reach PACS").count():  # the instances may be in several jobs
            before = admin.row("did not reach PACS").count()
            admin.press("Retry", admin.row("did not reach PACS").first)
            expect(admin.row("did not reach PACS")).to_have_count(before - 1)
        admin.expect_text(re.compile("Forwarded .* to PACS"))
        wait_until(lambda: len(set(pacs.uids())) == 3)

        admin.open("Queues")
        queue = admin.row("PACS").filter(has_text="storage")
        admin.press("Pause", queue)
        expect(queue).to_contain_text("paused")
        admin.open_exam(first.PatientID)
        admin.press("Send")
        admin.fill({"To": "PACS"})
        admin.press("Send")
        admin.press("Resume", admin.row("The job's queue is paused."))
        wait_until(lambda: len(pacs.received) >= 6)

    admin.open("Peers")
    admin.press("Remove", admin.row("PACS"))
    admin.press("Remove")
    admin.expect_text("PACS has been removed.")


def test_a_name_that_is_markup_stays_text_on_every_page(admin, demo, tmp_path):
    made = instance(PatientName=MARKUP, StudyDescription=MARKUP, SeriesDescription=MARKUP)
    with zipfile.ZipFile(archive := tmp_path / "upload.zip", "w") as packing:
        packing.write(write(tmp_path, [made])[0], "image")
    (note := tmp_path / "<b>note.txt").write_text("No image")

    def is_text():
        admin.expect_text(SHOWN_MARKUP)
        expect(admin.page.locator("body b, body script, img[onerror]")).to_have_count(0)

    admin.open("Exams")
    admin.press("Upload")
    admin.fill({"DICOM files, ZIPs or ISO images": [archive, note]})
    admin.press("Upload")
    admin.expect_text("Stored 1 instance.")
    admin.expect_text(note.name)
    admin.press("Close")
    assert dcmtk.findscu(demo, "STUDY", PatientID=made.PatientID)

    admin.search("<img")
    is_text()
    admin.open_exam(made.PatientID)
    is_text()
    admin.screenshot("markup")
    admin.press("Download")
    name, content = admin.download(lambda: admin.press("Download"))
    assert re.fullmatch(r"[\w.\-]+\.zip", name) and MARKUP in names_in(content)
    admin.follow("View")
    admin.press("Header")
    admin.expect_text("Patient's Name")
    is_text()
    admin.open("Media")
    admin.expect_text("<b>Bold</b>")


def names_in(content):
    with zipfile.ZipFile(io.BytesIO(content)) as packed:
        images = [n for n in packed.namelist() if n.startswith("DICOM/") and not n.endswith("/")]
        return [str(pydicom.dcmread(packed.open(name)).PatientName) for name in images]


def test_an_exam_is_printed_burnt_downloaded_corrected_and_deleted(admin, demo, stored):
    first = stored(study(2, side=64, PatientName="Wrong^Name"))
    admin.open_exam(first.PatientID)

    admin.press("Print")
    admin.fill({"Layout": "many"})
    admin.press("Print")
    expect(admin.top.get_by_role("alert")).to_contain_text("many")
    admin.screenshot("print-dialog")
    admin.fill({"Layout": "1x1"})
    admin.press("Print")
    admin.expect_text("Printed 2 films")

    admin.press("Burn")
    admin.press("Burn")
    admin.expect_text("Burnt 1 volume on DISCS")
    assert len(list(demo.data.glob("discs/*.iso"))) == 1

    admin.press("Download")
    admin.fill({"De-identify": "basic", "Pseudonym": "Case7"})
    assert names_in(admin.download(lambda: admin.press("Download"))[1]) == ["Case7"] * 2

    def name_by_dcmtk():
        (found,) = dcmtk.findscu(demo, "STUDY", PatientID=first.PatientID, PatientName="")
        return found.PatientName

    admin.press("Correct")
    admin.fill({"Name": "Right^Name"})
    admin.press("Preview")
    admin.expect_text("PatientName: Wrong^Name → Right^Name")
    admin.screenshot("correction")
    assert name_by_dcmtk() == "Wrong^Name"
    admin.press("Apply")
    expect(admin.page.get_by_role("heading", level=1)).to_have_text("Right, Name")
    assert name_by_dcmtk() == "Right^Name"

    admin.follow("Films")
    admin.top.get_by_role("button", name="Film 1").click()
    film = admin.top.get_by_role("img", name="Film 2")
    wait_until(lambda: film.evaluate("image => image.naturalWidth"))
    admin.press("Close")
    assert len(pypdfium2.PdfDocument(admin.download(lambda: admin.follow("PDF"))[1])) == 2
    admin.follow("Exam")

    admin.press("Delete")
    admin.fill({"Reason": "A test"})
    admin.press("Delete")
    expect(admin.top.get_by_role("alert")).to_contain_text("committed")
    admin.fill({"Delete them even if no archive has committed them": True})
    admin.press("Delete")
    admin.expect_text("Deleted 2 instances by hand")
    assert not dcmtk.findscu(demo, "STUDY", PatientID=first.PatientID)

    admin.follow("Audit trail")
    admin.fill({"Event": "study-deleted"})
    wait_until(lambda: admin.press("Search") or admin.row("study-deleted").count() == 1)
    admin.press("Message", admin.row("study-deleted"))
    admin.expect_text("<AuditMessage")


def test_the_api_reference_is_linked_and_needs_no_token(browser, admin):
    admin.follow("API", admin.page)
    admin.expect_text("HTTP API of dimsehub")
    admin.screenshot("api-reference")

    with ConsoleTab(browser, admin.url) as stranger:
        stranger.page.goto(f"{admin.url}docs")
        stranger.follow("media/export")
        stranger.expect_text("POST /api/v1/media/export")
        stranger.screenshot("api-operation")


def test_orders_are_added_edited_imported_and_cancelled(admin, demo, tmp_path):
    def as_a_device_sees():
        keys = ["-k", "PatientID=WL*", "-k", "PatientName"]
        said = dcmtk.run("findscu", "-W", *dcmtk.to(demo), *keys).stdout
        return sorted(re.findall(r"PN \[(.*?) ?\]", said))

    admin.open("Worklist")
    admin.press("Add an order")
    admin.fill({"Name": MARKUP, "Patient ID": "WL1", "Modality": "CT", "Time": "14:30"})
    admin.screenshot("order-dialog")
    admin.press("Add")
    expect(admin.row(SHOWN_MARKUP)).to_contain_text("14:30")
    assert as_a_device_sees() == [MARKUP]

    admin.press("Edit", admin.row("WL1"))
    admin.fill({"Name": "Doe^Jane"})
    admin.press("Save")
    expect(admin.row("Doe, Jane")).to_contain_text("14:30")

    (sheet := tmp_path / "orders.csv").write_text("PatientID;PatientName;Modality\nWL2;Roe^Al;DX\n")
    admin.press("Import")
    admin.fill({"CSV, JSON, HL7 or worklist files": [sheet]})
    admin.press("Check")
    admin.expect_text("Orders: 1 new")
    assert as_a_device_sees() == ["Doe^Jane"]
    admin.press("Import")
    admin.expect_text("Roe, Al")
    admin.screenshot("worklist")

    admin.press("Edit", admin.row("WL2"))
    admin.fill({"Name": "Roe^Alan"})
    admin.press("Save")
    admin.expect_text("Roe, Alan")
    sheet.write_text("PatientID;PatientName;Modality;PatientSex\nWL2;Roe^Al;DX;M\n")
    admin.press("Import")
    admin.fill({"CSV, JSON, HL7 or worklist files": [sheet]})
    admin.press("Check")
    admin.expect_text("Sex: (empty) → M")
    admin.expect_text("Name keeps the edited value Roe^Alan.")
    admin.screenshot("import-changes")
    admin.press("Import")
    admin.expect_text("Imported: 0 new, 1 changed")

    def add_again(station):
        admin.press("Add an order")
        again = {"Name": "Doe^Jane", "Patient ID": "WL1", "Modality": "CT", "Time": "14:30"}
        admin.fill(again | {"Station AE title": station})
        admin.press("Add")
        admin.expect_text("A similar order exists")

    add_again("ROOM1")
    admin.expect_text("Station AE title: (empty) → ROOM1")
    admin.screenshot("order-like-another")
    admin.fill({"What to do": "update"})
    admin.press("Continue")
    admin.expect_text("The order was updated. It is on the worklist.")
    add_again("ROOM2")
    admin.press("Continue")
    admin.expect_text("The order was created.")
    expect(admin.row("WL1")).to_have_count(2)
    admin.press("Cancel", admin.row("ROOM2"))
    admin.press("Cancel the order")
    expect(admin.row("WL1")).to_have_count(1)

    admin.press("Cancel", admin.row("ROOM1"))
    admin.press("Cancel the order")
    expect(admin.row("WL1")).to_have_count(0)
    assert as_a_device_sees() == ["Roe^Alan"]


@pytest.mark.orthanc
def test_a_study_is_found_in_orthanc_and_retrieved(admin, demo, tmp_path):
    with Orthanc(tmp_path, {"DIMSEHUB": int(demo.port)}) as orthanc:
        dcmtk.storescu(orthanc, write(tmp_path / "sent", study(2, PatientName="Prior^Pat")))
        add_peer(admin, orthanc)
        admin.open("Exams")
        admin.follow("Search an archive")
        admin.fill({"Archive": "ORTHANC", "Name": "Prior, P"})
        admin.press("Search")
        admin.expect_text("Prior, Pat")
        admin.screenshot("remote")
        admin.press("Retrieve")
        admin.expect_text("Received 2 instances")


def test_a_uid_conflict_shows_both_patients_and_is_resolved(admin, stored):
    first = stored([instance(PatientName="Phantom^First", PatientBirthDate="19500102")])
    stored([first, instance(SOPInstanceUID=first.SOPInstanceUID, PatientName=MARKUP)])
    admin.open("Overview")
    admin.screenshot("conflict-listed")

    admin.press("Resolve…", admin.row("UID conflict: 1 instance"))
    admin.expect_text("Phantom, First"), admin.expect_text(SHOWN_MARKUP)
    admin.press("Resolve")
    admin.expect_text("Choose a resolution.")
    admin.fill({"Resolution": "discard", "Reason": "A test image"})
    admin.screenshot("conflict-dialog")
    admin.press("Resolve")

    admin.expect_text("The conflict is resolved.")
    expect(admin.row("UID conflict")).to_have_count(0)


def test_dose_is_plotted_and_exported(admin, demo):
    admin.open("Dose")
    admin.fill({"Group by": "device"})
    admin.press("Show")
    expect(admin.page.get_by_role("img", name="median and highest value")).to_be_visible()
    admin.screenshot("dose-by-device")

    _, content = admin.download(lambda: admin.follow("Export CSV"))

    rows = list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"))))
    assert len(rows) == admin.page.locator("tbody tr").count() > 2
    for each in rows:
        expect(admin.row(each["device"])).to_have_count(1)


def test_a_reader_gets_no_button_that_changes_anything(browser, admin, demo):
    admin.open("Peers")
    expect(admin.row("in the settings file").first).not_to_contain_text("Edit")
    token = re.search(r"dh_\S+", demo.cli("tokens", "add", "nurse", "--role", "read"))[0]

    with ConsoleTab(browser, admin.url) as reader:
        reader.sign_in(token)
        reader.open_exam("Phantom^Ada")
        reader.expect_text("Series")
        expect(reader.top.get_by_role("button")).to_have_text(["Test routes"])  # It only reads.
        expect(reader.page.get_by_role("link", name="Audit")).to_have_count(0)
        reader.page.goto(f"{reader.url}#/audit")
        reader.expect_text("Your role may not use this page")

        demo.cli("tokens", "revoke", "nurse")
        reader.page.goto(f"{reader.url}#/exams")
        reader.expect_text("Sign in to dimsehub")
