"""The Print SCP and each output, on both sets of adapters."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom.datadict import dictionary_VR
from pynetdicom import evt

from tests.support import dcmtk, peers, printing, programs
from tests.support.instances import PYDICOM_FILES, dataset, decoded, instance, new_uid, study, write
from tests.support.peers import BIG_ENDIAN, IMPLICIT
from tests.support.presenting import dsa_run, state_of
from tests.support.printing import (
    ANNOTATION,
    COLOUR,
    COLOUR_BOX,
    FILM,
    GREY,
    GREY_BOX,
    JOB,
    JOBS_TAG,
    LUT,
    PRINTER,
    PRINTER_INSTANCE,
    SESSION,
    FilmPrinter,
    device,
    embedded_images,
    page_sizes,
    ramp,
    reference,
    rendered,
)
from tests.support.processes import free_port, wait_until

DEVICES = json.loads((Path(__file__).parents[1] / "data" / "device_workflows.json").read_text())
UNSTATED = {
    "MinDensity": [20],
    "MaxDensity": [310],
    "Illumination": [2000],
    "ReflectedAmbientLight": [10],
}
UNSTATED |= {"PixelAspectRatio": [[1, 1]], "Rows": [600], "Columns": [500]}
NOISE = np.random.default_rng(1).integers(0, 4096, (300, 200)).astype("u2")
RGB = np.random.default_rng(2).integers(0, 256, (33, 21, 3)).astype("u1")


@pytest.fixture(scope="module")
def more_services():
    return ("print",)


@pytest.fixture(scope="module")
def hub_settings(mode):
    cups, small = f"ipp://127.0.0.1:{free_port()}/printers", {"film_size": "8INX10IN", "dpi": 100}
    return {
        "peers": {
            "DRY": {"host": "127.0.0.1", "port": free_port()},
            "DCMPRSCP": {"host": "127.0.0.1", "port": free_port()},
            "DUET": {
                "print_optional_attributes": False,
                "print_warnings": False,
                "print_in_tenths": True,
            },
        },
        "printers": {
            "DIMSEHUB": {"dpi": 100},
            "OFFICE": {"film_size": "A4", "border": "white", "dpi": 100, "ipp": f"{cups}/paper"},
            "JAMMED": {"pdf": False, "ipp": f"{cups}/empty", **small},
            "FILM": {"pdf": False, "dicom": "DRY", **small},
            "OLD": {"pdf": False, "dicom": "DRY", "dicom_bits": 8, **small},
            "PASS": {"pdf": False, "dicom": "DCMPRSCP", **small},
            "COMPOSE": {"pdf": False, "dicom": "DCMPRSCP", "compose": True, **small},
        },
        "jobs": {"longest_pause": 0.2, "lease": 3},
    }


def port_of(hub, title):
    return hub.settings["peers"][title]["port"]


def twelve_bits(image):
    return np.rint(image / 0xFFFF * 4095)


@pytest.mark.parametrize("name", DEVICES)
def test_each_device_prints_with_every_value_that_it_can_send(hub, name):
    facts = DEVICES[name]
    tables = [facts[part] for part in ("film_session", "film_box", "image_box")]
    rounds = max(len(values or ()) for table in tables for values in table.values())

    def chosen(table, turn):
        choices = {k: v or UNSTATED.get(k, ["Its own"]) for k, v in table.items()}
        texts = {keyword: values[turn % len(values)] for keyword, values in choices.items()}
        return {k: int(v) if dictionary_VR(k) == "US" else v for k, v in texts.items()}

    with device(hub, facts["print_classes"], facts["print_syntaxes"]) as own:
        for turn in range(rounds if name != "duet" else 10):
            session_values, film_values, image = (chosen(table, turn) for table in tables)
            box = {
                k: image.pop(k)
                for k in (
                    "Polarity",
                    "MagnificationType",
                    "SmoothingType",
                    "ConfigurationInformation",
                )
                if k in image
            }
            pixels = ramp(image.pop("Rows") // 8, image.pop("Columns") // 8, image["BitsStored"])
            made = {}
            for request in facts["print_sequence"]:
                match request.split():
                    case "N-GET", _:
                        found = own.get(PRINTER, PRINTER_INSTANCE, *facts["printer_keys"])
                        assert [e.keyword for e in found if e.value] == sorted(
                            facts["printer_keys"], key=pydicom.tag.Tag
                        )
                        assert found.PrinterStatus == "NORMAL"
                    case "N-CREATE", "FilmSession":
                        own.session, _ = own.create(SESSION, **session_values)
                        made["FilmSession"] = SESSION, own.session
                    case "N-CREATE", "PresentationLUT":
                        made["PresentationLUT"] = (
                            LUT,
                            own.create(LUT, PresentationLUTShape="IDENTITY")[0],
                        )
                        film_values["ReferencedPresentationLUTSequence"] = reference(
                            *made["PresentationLUT"]
                        )
                    case "N-CREATE", _:
                        uid, film = own.film(
                            film_values.pop("ImageDisplayFormat"), None, **film_values
                        )
                        assert own.status.Status == (
                            0xB605 if film_values.get("MaxDensity") == 1000 else 0
                        )
                        made["FilmBox"] = FILM, uid
                    case "N-SET", _:
                        own.fill(film, 1, pixels, None, image, **box)
                        assert own.status.Status in (
                            (0, 0xB604) if "NONE" in str((box, film_values)) else (0,)
                        )
                    case "N-ACTION", kind:
                        own.print(*made[kind], expect=own.status.Status)
                    case "N-DELETE", kind:
                        own.delete(*made[kind])

    wait_until(lambda: [each["state"] for each in own.prints()] == ["done"] * (turn + 1))
    assert len(page_sizes(own.pdf())) == 1 and len(np.unique(rendered(own.pdf()))) > 20


@pytest.mark.parametrize("syntax", [IMPLICIT, BIG_ENDIAN])
def test_grey_and_colour_pixels_arrive_intact_and_a_session_is_one_pdf(hub, syntax):
    with device(hub, [GREY, COLOUR], [syntax]) as own:
        _, grey = own.film("STANDARD\\1,2", MagnificationType="REPLICATE", FilmSizeID="A4")
        own.fill(grey, 1, ramp())
        own.fill(grey, 1, NOISE, item={"PhotometricInterpretation": "MONOCHROME1"})
        own.fill(grey, 2, RGB[..., 0])
        own.meta = COLOUR
        _, colour = own.film("ROW\\2", MagnificationType="REPLICATE", FilmOrientation="LANDSCAPE")
        own.fill(colour, 1, RGB)
        own.fill(colour, 2, RGB, item={"PlanarConfiguration": 1})
        own.film()
        own.print(SESSION, own.session, expect=0xB602)

    kinds = [film.ReferencedImageBoxSequence[0].ReferencedSOPClassUID for film in (grey, colour)]
    assert kinds == [GREY_BOX, COLOUR_BOX]
    pdf = own.pdf()
    assert page_sizes(pdf) == [(210, 297), (431.8, 355.6)]
    deep, shallow = embedded_images(pdf)
    assert np.array_equal(twelve_bits(deep), 4095 - NOISE) and np.array_equal(shallow, RGB[..., 0])
    assert [np.array_equal(each, RGB) for each in embedded_images(pdf, 1)] == [True, True]
    previews = [Image.open(pdf.with_name(f"{pdf.stem}-{n}.png")) for n in (1, 2)]
    assert [(each.mode, each.width > each.height) for each in previews] == [
        ("L", False),
        ("RGB", True),
    ]


def test_a_lut_table_an_annotation_and_an_n_set_take_effect(hub):
    with device(hub, syntaxes=[BIG_ENDIAN]) as own:
        table = {
            "LUTDescriptor": [256, 0, 12],
            "LUTData": np.arange(4080, -1, -16).astype(">u2").tobytes(),
        }
        lut, _ = own.create(LUT, PresentationLUTSequence=[table])
        uid, film = own.film(AnnotationDisplayFormatID="LABEL", MagnificationType="REPLICATE")
        own.fill(film, 1, ramp(8, 256))
        changed = own.set(
            FILM,
            uid,
            dataset(BorderDensity="WHITE", ReferencedPresentationLUTSequence=reference(LUT, lut)),
        )
        note = film.ReferencedBasicAnnotationBoxSequence[0].ReferencedSOPInstanceUID
        own.set(ANNOTATION, note, dataset(AnnotationPosition=5, TextString="Left hip"))
        own.set(FILM, uid, dataset(FilmSizeID="A4"), expect=0x0107)
        own.print(FILM, uid)

    assert (changed.BorderDensity, changed.FilmSizeID) == ("WHITE", "14INX17IN")
    assert list(twelve_bits(embedded_images(own.pdf())[0][0])) == list(range(4080, -1, -16))
    page = rendered(own.pdf())
    assert page[:100].min() == 255 and page[-14:, 300:400].min() < 100


def test_responses_carry_the_values_in_use_unless_the_peer_has_that_turned_off(hub):
    odd = {"FilmSizeID": "CURRENT", "MagnificationType": "SHARPEST", "SmoothingType": "140"}
    with device(hub, called="OFFICE") as own:
        own.session, session = own.create(SESSION, MediumType="TRANSPARENCY", NumberOfCopies=2)
        _, film = own.film("standard/2,3", **odd)
    assert (session.NumberOfCopies, session.MediumType, session.PrintPriority) == (
        2,
        "BLUE FILM",
        "MED",
    )
    assert (film.FilmSizeID, film.MagnificationType, film.BorderDensity) == ("A4", "CUBIC", "WHITE")
    assert len(film.ReferencedImageBoxSequence) == 6

    with device(hub, title="DUET") as own:
        own.session, session = own.create(SESSION, NumberOfCopies=1)
        uid, film = own.film(BorderDensity="12", MaxDensity=999, MediumType="X", FilmSizeID="HUGE")
        answers = [
            session,
            own.fill(film, 1, ramp(8, 64), RequestedImageSize=900),
            own.print(FILM, uid),
        ]
    assert [each.keyword for each in film] == ["ReferencedImageBoxSequence"] and not any(answers)
    assert 100 < rendered(own.pdf())[5, 5, 0] < 140  # 1.2 OD, and not 0.12
    assert "FilmSizeID 'HUGE' is not supported" in own.prints()[-1]["notes"][0]


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"Rows": None}, 0x0120),
        ({"PixelData": None}, 0x0120),
        ({"Columns": 0}, 0x0106),
        ({"PixelData": bytes(100)}, 0x0106),
        ({"BitsAllocated": 12}, 0x0106),
        ({"BitsStored": 12}, 0x0106),
        ({"HighBit": 3}, 0x0106),
        ({"PixelRepresentation": 1}, 0x0106),
        ({"PhotometricInterpretation": "PALETTE COLOR"}, 0x0106),
        ({"SamplesPerPixel": 3}, 0x0106),
    ],
    ids=str,
)
def test_an_invalid_image_box_gets_an_error_that_names_the_attribute(hub, changes, status):
    with device(hub) as own:
        own.fill(own.film()[1], 1, ramp(), status, changes)

    (keyword,) = changes
    assert keyword in own.status.ErrorComment
    assert own.status.AttributeIdentifierList == pydicom.tag.Tag(keyword)


def test_print_errors_have_the_statuses_of_the_standard(hub):
    with device(hub) as own:
        own.create(FILM, 0x0117, ImageDisplayFormat="STANDARD\\1,1")
        own.session, _ = own.create(SESSION, 0xB600, MemoryAllocation=1000)
        own.create(SESSION, 0x0111)
        own.print(SESSION, own.session, 0xC600)
        own.film("STANDARD\\0,2", 0x0106)
        own.film(expect=0x0106, ReferencedPresentationLUTSequence=reference(LUT, new_uid()))
        own.create(FILM, 0x0120, Trim="NO")
        own.create(
            LUT,
            0x0106,
            PresentationLUTSequence=[{"LUTDescriptor": [256, 0, 12], "LUTData": bytes(20)}],
        )
        uid, film = own.film("STANDARD\\1,2", 0xB605, MaxDensity=900)
        assert film.MaxDensity == 400
        own.print(FILM, uid, 0xB603)
        own.print(FILM, uid, 0x0123, action=2)
        own.fill(film, 1, ramp(), 0x0106, ImageBoxPosition=2)
        for behaviour, status in ("FAIL", 0xC603), ("CROP", 0xB609), ("DECIMATE", 0xB60A):
            own.fill(
                film,
                1,
                ramp(),
                status,
                RequestedImageSize=900,
                RequestedDecimateCropBehavior=behaviour,
            )
        box = film.ReferencedImageBoxSequence[0].ReferencedSOPInstanceUID
        own.set(GREY_BOX, box, dataset(ImageBoxPosition=1, BasicGrayscaleImageSequence=[]))
        own.print(FILM, uid, 0xB603)
        own.get(PRINTER, PRINTER_INSTANCE, "PrinterName", "Rows", expect=0x0107)
        own.delete(FILM, uid)
        own.fill(film, 1, ramp(), 0x0112)
        own.print(FILM, uid, 0x0112)
        own.delete(SESSION, own.session)
        own.delete(SESSION, own.session, 0x0112)

    assert own.prints() == []


def test_an_aborted_association_leaves_nothing_behind(hub):
    def traces():
        files = hub.gateway.popen.pid
        links = [
            str(each.readlink()) for each in Path(f"/proc/{files}/fd").iterdir() if each.exists()
        ]
        blobs = [
            path for folder in ("prints", "incoming") for path in hub.blobs.glob(f"{folder}/*")
        ]
        return sum(link.endswith("(deleted)") for link in links), set(blobs)

    wait_until(lambda: not hub.gateway.metric("dimsehub_associations_open"))
    before = traces()
    with device(hub) as own:
        own.fill(own.film()[1], 1, NOISE)
        assert traces() != before
        own.association.abort()

    wait_until(lambda: traces() == before)
    assert own.prints() == []


def test_an_acknowledged_print_survives_a_kill_and_needs_no_print_service(hub, mode):
    if mode == "cluster":
        hub.printing.kill()
    with device(hub) as own:
        assert own.get(PRINTER, PRINTER_INSTANCE).PrinterStatus == "NORMAL"
        own.print_one(NOISE, MagnificationType="NONE")
        hub.gateway.kill()
    for process in dict.fromkeys((hub.gateway, hub.printing)):
        process.launch()
    for process in (hub.gateway, hub.printing):
        process.wait_until_ready()

    assert np.array_equal(twelve_bits(embedded_images(own.pdf())[0]), NOISE)


def test_dcmtk_prints_to_the_hub(hub, tmp_path):
    paths = [PYDICOM_FILES / "CT_small.dcm", PYDICOM_FILES / "MR_small.dcm"]
    options = (
        "--layout",
        1,
        2,
        "--filmsize",
        "8INX10IN",
        "--identity",
        "--magnification",
        "REPLICATE",
    )
    job = printing.dcmtk_job(tmp_path / "dcmprscu", hub, paths, *options, "--annotation", "A label")

    result = dcmtk.run("dcmprscu", "--session-print", "--label", "Hip", *job)

    assert "E:" not in result.stdout, result.stdout
    own = printing.Device(hub, None, "DCMPRSCU", None)
    assert page_sizes(own.pdf()) == [(203.2, 254)] and own.prints()[0]["label"] == "Hip"
    sent = {
        len(each): each for each in (pydicom.dcmread(p).pixel_array for p in tmp_path.rglob("HG_*"))
    }
    ct, mr, label = embedded_images(own.pdf())
    assert (
        all(np.array_equal(twelve_bits(each), sent[len(each)]) for each in (ct, mr)) and label.any()
    )


def test_the_hub_prints_to_dcmtk_box_by_box_and_as_a_composed_film(hub, tmp_path):
    with printing.Dcmprscp(tmp_path, port=port_of(hub, "DCMPRSCP")) as theirs:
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
    with printing.Cups(port) as cups:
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
    peers.keep(hub, image := instance(PatientName="Иванов^Иван", SpecificCharacterSet="ISO_IR 144"))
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
    peers.keep(hub, *images)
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
    peers.keep(
        hub, run, state_of(run, MaskSubtractionSequence=masks, PresentationLUTShape="INVERSE")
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
