"""These tests send films to DICOM printers, CUPS and studies, and run `dimsehub print`."""

import json
import subprocess

import numpy as np
import pydicom
import pytest
from PIL import Image
from pynetdicom import evt

from tests.support import peers, print_hub, print_peers, programs
from tests.support.instances import PYDICOM_FILES, dataset, decoded, instance, study, write
from tests.support.presentation_states import dsa_run, presentation_state_for
from tests.support.print_hub import NOISE, RGB
from tests.support.print_peers import (
    COLOUR,
    FILM,
    GREY,
    JOB,
    JOBS_TAG,
    PRINTER,
    PRINTER_INSTANCE,
    SESSION,
    FilmPrinter,
    device,
    page_sizes,
    ramp,
    rendered,
)
from tests.support.processes import wait_until

# These fixtures are shared with related test modules.
more_services = print_hub.more_services
hub_settings = print_hub.hub_settings


def port_of(hub, title):
    return hub.settings["peers"][title]["port"]


def test_the_hub_prints_to_dcmtk_box_by_box_and_as_a_composed_film(hub, tmp_path):
    with print_peers.Dcmprscp(tmp_path, port=port_of(hub, "DCMPRSCP")) as theirs:
        for called in ("PASS", "COMPOSE"):
            with device(hub, called=called) as own:
                uid, film = own.film("STANDARD\\2,2", MaxDensity=280, SmoothingType="140")
                own.fill(film, 1, NOISE, item={"PixelAspectRatio": [2, 3]}, Polarity="REVERSE")
                own.fill(film, 4, ramp())
                own.print(FILM, uid)
            notes = own.until("done")["notes"]
            assert any("SmoothingType" in note for note in notes) == (called == "PASS")
        (passed, [(first, noise), (fourth, grey)]), (composed, [(_, page)]) = theirs.films()

    assert (passed.ImageDisplayFormat, passed.FilmSizeID) == ("STANDARD\\2,2", "8INX10IN")
    assert (first.Polarity, noise.PixelAspectRatio, fourth.ImageBoxPosition) == (
        "REVERSE",
        [2, 3],
        4,
    )
    assert np.array_equal(noise.pixel_array, NOISE) and np.array_equal(grey.pixel_array, ramp())
    assert (composed.ImageDisplayFormat, composed.MaxDensity) == ("STANDARD\\1,1", 280)
    assert page.pixel_array.shape == (1000, 800)
    assert page.pixel_array[750, [100, 402, 601, 799]].tolist() == pytest.approx(
        [0, 0, 2048, 4095], abs=20
    )


def test_a_job_waits_while_its_printer_is_out_of_film_and_the_device_is_notified(hub):
    heard = []

    def hear(event):
        found = event.event_information
        heard.append(
            (event.request.AffectedSOPClassUID, event.event_type, found.get("PrinterStatusInfo"))
        )
        return 0, None

    options = {"called": "FILM", "handlers": [(evt.EVT_N_EVENT_REPORT, hear)]}
    with (
        FilmPrinter("DRY", port_of(hub, "DRY"), films=1) as dry,
        device(hub, [GREY, JOB], **options) as own,
    ):
        own.session, _ = own.create(SESSION, NumberOfCopies=3, PrintPriority="HIGH")
        for grey in (1, 2):
            own.fill(own.film()[1], 1, np.full((4, 4), grey, "u1"))
        job = own.print(SESSION, own.session)[JOBS_TAG][0].ReferencedSOPInstanceUID
        assert "SUPPLY EMPTY" in own.until("held")["outputs"][0]["reason"]
        wait_until(lambda: (PRINTER, 2, "SUPPLY EMPTY") in heard)
        status = own.get(JOB, job)
        assert (status.ExecutionStatus, status.PrintPriority, status.Originator) == (
            "PENDING",
            "HIGH",
            own.title,
        )

        dry.answers, dry.films = {"job": "FILM JAM", "N-SET": 0xB604}, 5
        wait_until(lambda: {(JOB, 3, None), (PRINTER, 1, None)} <= {*heard})
        assert own.get(JOB, job).ExecutionStatus == "DONE"

    assert dry.requests[0] == "N-GET" and "B604" in own.until("done")["notes"][0]
    assert [
        film["images"][0].BasicGrayscaleImageSequence[0].PixelData[0] for film in dry.printed
    ] == [1, 2]
    assert (dry.printed[0][SESSION].NumberOfCopies, dry.printed[0][SESSION].PrintPriority) == (
        3,
        "HIGH",
    )


class ReportingPrinter(FilmPrinter):
    """This printer reports problems only through events, and forgets each job at once."""

    def _set(self, event):
        if info := self.answers.pop("printer event", None):
            self._report(event, PRINTER, PRINTER_INSTANCE, 3, PrinterStatusInfo=info)
        return super()._set(event)

    def _get(self, event):
        if (uid := event.request.RequestedSOPInstanceUID) not in self._jobs:
            return super()._get(event)
        if (job := self._jobs[uid]).ExecutionStatus == "FAILURE":
            self._report(event, JOB, uid, 4, ExecutionStatusInfo=job.ExecutionStatusInfo)
        return 0x0112, None

    def _report(self, event, kind, uid, number, **values):
        meta = GREY if kind == PRINTER else JOB
        answer, _ = event.assoc.send_n_event_report(dataset(**values), number, kind, uid, 1, meta)
        self.requests.append((kind, answer.Status))


def test_a_printers_events_hold_a_film_back_and_have_it_printed_again(hub):
    with ReportingPrinter("DRY", port_of(hub, "DRY")) as dry:
        dry.answers = {"printer event": "COVER OPEN", "job": "FILM JAM"}
        with device(hub, called="OLD") as own:
            own.print_one(NOISE)
        own.until("done")

    assert [each for each in dry.requests if isinstance(each, tuple)] == [(PRINTER, 0), (JOB, 0)]
    assert dry.associations == 3
    ((box,),) = [film["images"] for film in dry.printed]
    image = box.BasicGrayscaleImageSequence[0]
    assert (image.BitsAllocated, image.BitsStored, image.HighBit) == (8, 8, 7)
    assert image.PixelData == np.rint(NOISE / 4095 * 255).astype("u1").tobytes()


def test_print_jobs_can_be_prioritised_cancelled_failed_and_reprinted(hub):
    ids = {}
    hub.printing.call("print/pause-queue", {"queue": "DRY"})
    for label, priority in ("low", "LOW"), ("unwanted", "HIGH"), ("high", "HIGH"):
        with device(hub, [COLOUR], called="FILM") as own:
            own.session, _ = own.create(SESSION, PrintPriority=priority, FilmSessionLabel=label)
            own.print_one(RGB)
        ids[label] = own.until("held")["id"]
    assert "cancelled" in hub.cli("films", "cancel", ids["unwanted"]).stdout

    with FilmPrinter("DRY", port_of(hub, "DRY"), [GREY]) as dry:
        hub.printing.call("print/pause-queue", {"queue": "DRY", "is_paused": False})
        wait_until(lambda: len(dry.printed) == 2)
        dry.answers["N-ACTION"] = 0xC603
        hub.printing.call("print/reprint", {"id": ids["high"]})
        assert "larger than its box" in own.until("failed")["outputs"][-1]["reason"]
        dry.answers = {"N-GET": ("WARNING", "EMPTY 8X10 BLUE")}
        assert hub.cli("films", "reprint", ids["high"], "--copies", 2).returncode == 0
        assert "EMPTY 8X10" in own.until("held")["outputs"][-1]["reason"]
        dry.answers = {"N-GET": ("WARNING", "EMPTY 14X17")}
        notes = " ".join(own.until("done")["notes"])
        assert "printed grey" in notes and "warns: EMPTY 14X17" in notes

    sessions = [film[SESSION] for film in dry.printed]
    assert [(each.FilmSessionLabel, each.NumberOfCopies) for each in sessions] == [
        ("high", 1),
        ("low", 1),
        ("high", 2),
    ]
    assert "unwanted" not in hub.log


def test_a_job_reaches_cups_and_one_that_is_stuck_there_can_be_cancelled(hub):
    with device(hub, called="OFFICE") as own:
        own.session, _ = own.create(SESSION, NumberOfCopies=2)
        own.print_one()
    assert "No response from ipp://" in own.until("held")["outputs"][1]["reason"]

    port = int(hub.settings["printers"]["OFFICE"]["ipp"].split(":")[2].partition("/")[0])
    with print_peers.Cups(port) as cups:
        assert own.pdf().read_bytes() == cups.documents()[0].read_bytes()
        wait_until(lambda: b"\x00\x06copies\x00\x04\x00\x00\x00\x02" in cups.control(1))

        with device(hub, called="JAMMED") as own:
            own.print_one()
            stuck = own.until("held")
            assert own.get(PRINTER, PRINTER_INSTANCE).PrinterStatusInfo == "SUPPLY EMPTY"
        hub.printing.call("print/cancel", {"id": stuck["id"]})
        wait_until(lambda: b"\x00\x09job-state\x00\x04\x00\x00\x00\x07" in cups.control(2))
        assert len(cups.documents()) == 2


@pytest.mark.parametrize("form", ["image", "pdf"])
def test_an_assigned_film_is_a_valid_instance_of_its_study(hub, form, tmp_path):
    peers.store_ok(
        hub, image := instance(PatientName="Иванов^Иван", SpecificCharacterSet="ISO_IR 144")
    )
    with device(hub) as own:
        own.print_one(FilmSizeID="8INX10IN")
    pdf, uid = own.pdf(), image.StudyInstanceUID
    assert hub.cli("films", "assign", own.prints()[0]["id"], "--study", "1.2.3").returncode == 2

    for _ in range(2):
        hub.printing.call("print/assign", {"id": own.prints()[0]["id"], "study": uid, "form": form})
        own.until("done")

    kind = (
        pydicom.uid.SecondaryCaptureImageStorage
        if form == "image"
        else pydicom.uid.EncapsulatedPDFStorage
    )
    _, (got,) = peers.get(hub, offers=[(kind, [peers.EXPLICIT])], StudyInstanceUID=uid)
    film = decoded(got.data, got.syntax)
    assert (film.PatientName, film.PatientID) == (image.PatientName, image.PatientID)
    if form == "pdf":
        assert film.EncapsulatedDocument[: film.EncapsulatedDocumentLength] == pdf.read_bytes()
    else:
        assert film.pixel_array[500, [0, 400, 799]].tolist() == pytest.approx(
            [0, 2048, 4095], abs=20
        )
    validator = programs.need(programs.on_path("dciodvfy"), "dicom3tools")
    report = subprocess.run(
        [validator, *write(tmp_path, [film])], capture_output=True, errors="replace"
    )
    assert "Error" not in report.stderr, report.stderr


def test_the_print_command_lays_out_a_study_and_files(hub, tmp_path):
    window = {"WindowCenter": 1000, "WindowWidth": 2000, "side": 16}
    images = study(5, **window)
    for each in images:  # in reverse, so that the order on the film is not that of arrival
        each.InstanceNumber = 6 - each.InstanceNumber
        each.PixelData = np.full(256, 300 * each.InstanceNumber, "u2").tobytes()
    peers.store_ok(hub, *images)
    out, options = tmp_path / "study.pdf", ["--layout", "2x2", "--size", "20CMX30CM"]

    result = hub.cli(
        "print", "--study", images[0].StudyInstanceUID, *options, "--out", out, "--archive"
    )

    assert result.returncode == 0 and page_sizes(out) == [(200, 300)] * 2, result.stderr
    wait_until(
        lambda: len(peers.find(hub, "IMAGE", StudyInstanceUID=images[0].StudyInstanceUID)) == 7
    )
    page = rendered(out)[..., 0]
    greys = [page[y, x] for y in (150, 450) for x in (100, 300)]
    assert greys == pytest.approx([38, 76, 115, 153], abs=2)
    assert page[3:50, 3:100].max() > 128 and page[250:295, 3:100].max() > 128  # the captions

    (first, *_), text = write(tmp_path / "files", images[:1]), PYDICOM_FILES / "reportsi.dcm"
    result = hub.cli(
        "print", first, text, "--window", "1500/100", "--no-captions", "--landscape", "--json"
    )
    assert "it is not an image" in result.stderr and not list(hub.blobs.glob("uploads/*"))
    (queued,) = json.loads(result.stdout)
    assert (
        hub.cli("films", "save", queued["id"], "--out", preview := tmp_path / "a.png").returncode
        == 0
    )
    assert Image.open(preview).size == (1400, 1153) and set(np.unique(Image.open(preview))) <= {
        0,
        128,
        129,
    }
    assert hub.cli("print", first, "--to", "NOWHERE").returncode == 2


def test_a_film_has_subtraction_and_the_presentation_state_of_another_series(hub, tmp_path):
    run = dsa_run()
    masks = [{"MaskOperation": "AVG_SUB", "MaskFrameNumbers": 1}]
    peers.store_ok(
        hub,
        run,
        presentation_state_for(run, MaskSubtractionSequence=masks, PresentationLUTShape="INVERSE"),
    )

    def greys(*options):
        """Return the grey levels of soft tissue, of bone, and of the vessel."""
        film = [
            "--size",
            "20CMX30CM",
            "--no-captions",
            "--out",
            out := tmp_path / f"{len(options)}.pdf",
        ]
        result = hub.cli("print", "--series", run.SeriesInstanceUID, *film, *options)
        assert result.returncode == 0 and "no image" not in result.stderr, result.stderr
        return [rendered(out)[y, x, 0] for y, x in ((400, 100), (400, 300), (250, 100))]

    assert greys() == pytest.approx([128, 128, 171], abs=2)
    assert greys("--no-presentation-states") == pytest.approx([128, 128, 84], abs=2)
    assert greys("--no-presentation-states", "--no-subtract")[:2] == pytest.approx([255, 52], abs=2)
