"""These tests check each emulated device's stated reaction to a status, timeout or missing key."""

import threading

import numpy as np
import pytest
from pydicom import uid
from pynetdicom import build_context, evt, sop_class

from dimsehub_emulator.plan import Scenario
from tests.support import workflow
from tests.support.commitment_peers import PUSH_MODEL, Archive
from tests.support.emulated_exams import EmulatedExam, FindScp, proposed_contexts, worklist_item
from tests.support.hubs import dimsehub
from tests.support.instances import dataset, new_uid
from tests.support.peers import EXPLICIT, IMPLICIT, StorageScp
from tests.support.print_peers import GREY, FilmPrinter
from tests.support.processes import wait_until
from tests.support.workflow import MPPS, WORKLIST, Ris

FIND = sop_class.StudyRootQueryRetrieveInformationModelFind
MOVE = sop_class.StudyRootQueryRetrieveInformationModelMove
COLOUR = sop_class.BasicColorPrintManagementMeta
STORING = ("storage", "commitment")
REASON = "PerformedProcedureStepDiscontinuationReasonCodeSequence"
ONE_IMAGE = {
    "series": [{"kind": "SC", "description": "One", "rows": 16, "columns": 16, "bits": 8}],
    "dose_reports": [{"kind": "TID 10001", "description": "None"}],
}
ABORT, SILENCE = "abort", "silence"


class Faulty(StorageScp):
    """This SCP stores images, and responds to one service with a status, an abort or silence."""

    def __init__(self, service, fault):
        classes = (sop_class.Verification, WORKLIST, MPPS, PUSH_MODEL, FIND, GREY)
        classes += (uid.SecondaryCaptureImageStorage,)
        super().__init__("PEER", accepts=[(each, [IMPLICIT]) for each in classes])
        self.service, self.fault, self.asked = service, fault, 0
        self.aborted, self.over = threading.Event(), threading.Event()

    def more_handlers(self):
        return [
            (evt.EVT_C_ECHO, self._fault),
            (evt.EVT_C_FIND, lambda event: iter([(self._fault(event), None)])),
            (evt.EVT_N_CREATE, self._normalised),
            (evt.EVT_N_SET, self._normalised),
            (evt.EVT_N_ACTION, self._normalised),
            (evt.EVT_N_GET, self._normalised),
            (evt.EVT_ABORTED, lambda _: self.aborted.set()),
        ]

    def _store(self, event):
        return self._fault(event) if self.service == "storage" else 0

    def _normalised(self, event):
        return self._fault(event), dataset(PrinterStatus="NORMAL", PrinterStatusInfo="NORMAL")

    def _fault(self, event):
        self.asked += 1
        if self.fault == ABORT:
            event.assoc.abort()
        if self.fault == SILENCE:
            self.over.wait(30)
        return self.fault if isinstance(self.fault, int) else 0


def played(tmp_path, device, service, fault):
    changes = dict(ONE_IMAGE) | ({service: {"response": 0.3}} if fault == SILENCE else {})
    changes |= {"print": changes.get("print", {}) | {"requests": ["N-GET Printer"]}}
    only = [service, *(["storage"] if service in ("commitment", "query") else [])]
    with Faulty(service, fault) as peer:
        run = EmulatedExam(tmp_path, device, peer, only, changes=changes, max_wait=5).play()
        peer.over.set()
        if isinstance(fault, int) and "abort" in run.finding("status").device:
            assert peer.aborted.wait(30)
    return run, peer


W, F = "warning", "failed"
# For each service: the stated outcome of a warning status and of a failure status.
STATED = {
    "artis": {"echo": (None, F), "worklist": (F, F), "mpps": (F, F), "storage": (F, F)}
    | {"commitment": (F, F), "query": (F, F), "print": (W, F)},
    "duet": {"worklist": (F, F), "mpps": (F, F), "storage": (W, F), "commitment": (F, F)}
    | {"print": (None, F)},
    "luminos": {"echo": (None, W), "worklist": (F, F), "mpps": (W, F), "storage": (W, F)}
    | {"commitment": (F, F), "query": (None, F), "print": (W, F)},
    "petsyngo": {"echo": (None, W), "worklist": (F, F), "mpps": (F, F), "storage": (W, F)}
    | {"commitment": (F, F), "query": (F, F), "print": (W, F)},
    "veradius": {"worklist": (None, F), "mpps": (W, F), "storage": (W, F), "commitment": (F, F)}
    | {"print": (F, F)},
}
CODES = {"storage": (0xB000, 0xA700), "worklist": (0xB000, 0xA700), "query": (0xB000, 0xC000)}
CASES = [(device, service) for device, services in STATED.items() for service in services]


@pytest.mark.parametrize(("device", "service"), CASES)
def test_a_warning_and_a_failure_end_as_the_statement_says(tmp_path, device, service):
    codes = CODES.get(service, (0x0107, 0x0110))

    for code, expected in zip(codes, STATED[device][service], strict=True):
        if expected:
            run, _ = played(tmp_path, device, service, code)
            assert (code, run.finding("status").severity) == (code, expected)


@pytest.mark.parametrize("fault", [ABORT, SILENCE])
@pytest.mark.parametrize(("device", "service"), CASES)
def test_an_abort_or_a_timeout_fails_and_only_one_request_is_repeated(
    tmp_path, device, service, fault
):
    run, peer = played(tmp_path, device, service, fault)

    assert run.finding("association").severity == "failed" and not run.report.passed
    assert peer.asked == (3 if (device, service) == ("artis", "commitment") else 1)


@pytest.mark.parametrize(("accession", "is_taken"), [("", False), ("A1", True)])
def test_veradius_ignores_a_worklist_item_without_identifiers(tmp_path, accession, is_taken):
    step = {"Modality": "OT", workflow.STEP_ID: ""}
    entry = worklist_item(step, RequestedProcedureID="", AccessionNumber=accession)

    with FindScp(lambda _: [entry]) as ris:
        run = EmulatedExam(tmp_path, "veradius", ris, ["worklist"], changes=ONE_IMAGE).play()

    assert run.report.passed == is_taken == (run.objects()[0].PatientID == "1")


class AbortsOnce(Archive):
    def _asked(self, event):
        if self.associations == 2:
            event.assoc.abort()
            return 0, None
        return super()._asked(event)


def test_artis_repeats_a_commitment_request_after_an_abort(tmp_path):
    with AbortsOnce(accepts=proposed_contexts("artis")) as archive:
        run = EmulatedExam(tmp_path, "artis", archive, STORING, changes=ONE_IMAGE).play()

    assert run.findings == {("repeated", "warning")} and run.report.passed
    assert len(archive.requests) == 1


def test_petsyngo_wraps_a_refused_class_and_has_the_wrapper_committed(tmp_path):
    with Archive(accepts=[(uid.BasicTextSRStorage, [EXPLICIT])]) as archive:
        run = EmulatedExam(tmp_path, "petsyngo", archive, STORING, changes=ONE_IMAGE).play()
    with StorageScp(accepts=[(uid.CTImageStorage, [EXPLICIT])]) as other:
        refused = EmulatedExam(tmp_path, "petsyngo", other, ["storage"], changes=ONE_IMAGE).play()

    assert run.findings == {("wrapped", "warning")} and run.report.passed
    (asked,) = archive.requests[0].ReferencedSOPSequence
    assert asked.ReferencedSOPClassUID == uid.BasicTextSRStorage
    assert archive.uids() == [asked.ReferencedSOPInstanceUID] != [run.objects()[0].SOPInstanceUID]
    assert refused.findings == {("not-offered", "lacking")}


@pytest.mark.parametrize(("bits", "expected"), [(12, set()), (16, {("syntax", "failed")})])
def test_artis_compresses_only_the_pixels_that_its_statement_allows(tmp_path, bits, expected):
    changes = {"series": [ONE_IMAGE["series"][0] | {"bits": bits}]}
    with StorageScp(accepts=proposed_contexts("artis", [uid.JPEGLosslessSV1])) as peer:
        run = EmulatedExam(tmp_path, "artis", peer, ["storage"], changes=changes).play()

    assert run.findings == expected


@pytest.mark.parametrize(
    ("device", "order"),
    [("duet", [0, 1, 1, 2]), ("veradius", [0, 1, 0, 1, 2]), ("artis", [0, 1, 2])],
)
def test_a_failed_job_is_kept_and_sent_again_as_each_device_does(tmp_path, device, order):
    answers = iter([0, 0xA700])
    changes = ONE_IMAGE | {"series": [ONE_IMAGE["series"][0] | {"count": 3}]}
    options = {"accepts": proposed_contexts(device), "answer": lambda _: next(answers, 0)}

    with Archive(**options) as archive:
        changes |= {"commitment": {"hold": 30}}
        run = EmulatedExam(tmp_path, device, archive, STORING, changes=changes, resends=True).play()

    uids = [each.SOPInstanceUID for each in run.objects()]
    assert [uids.index(each) for each in archive.uids()] == order
    asked = [i.ReferencedSOPInstanceUID for r in archive.requests for i in r.ReferencedSOPSequence]
    assert asked == (uids[::2] if device == "artis" else uids)
    assert not run.report.passed  # An operator had to step in.


@pytest.mark.parametrize("failing", [0, 1])
@pytest.mark.parametrize("device", ["duet", "veradius"])
def test_mpps_messages_wait_in_the_queue_and_go_in_order(tmp_path, device, failing):
    answers = iter([0] * failing + [0x0110])
    with Ris(answer=lambda _: next(answers, 0)) as ris:
        EmulatedExam(tmp_path, device, ris, ["mpps"], changes=ONE_IMAGE, resends=True).play()

    assert ris.statuses(ris.messages[0][0]) == ["IN PROGRESS", "COMPLETED"]


def test_luminos_creates_its_mpps_after_the_first_image(tmp_path):
    with Ris() as ris:
        run = EmulatedExam(tmp_path, "luminos", ris, ["mpps"]).play()

    titles = [step.title for step in run.report.steps if not step.is_skipped]
    assert titles[:3] == ["Acquisition", "MPPS N-CREATE", "Acquisition"]
    assert ris.messages[0][1].TotalNumberOfExposures is None


def test_an_mpps_is_discontinued_with_a_reason_that_the_device_supports(tmp_path):
    with Ris() as ris:
        emulate = ["--mpps", ris.address, "--only", "mpps", "--small", "--out", tmp_path]
        emulate += ["--scenario", Scenario.DISCONTINUED, "--reason"]
        results = [
            dimsehub("emulate", d, *emulate, "110501") for d in ("artis", "petsyngo", "duet")
        ]
        results.append(dimsehub("emulate", "luminos", *emulate, "1"))

    assert [each.returncode for each in results] == [0, 2, 2, 2]
    (reason,) = ris.messages[-1][1][REASON]
    assert (reason.CodeValue, reason.CodeMeaning) == ("110501", "Equipment failure")
    assert "are 110500" in results[1].stderr and "CID 9300" in results[3].stderr


class Moving(FindScp):
    """This archive has one study of three images, which it moves to the device's port."""

    def __init__(self, heeds_cancel=True, lost=0):
        image = uid.SecondaryCaptureImageStorage
        super().__init__(self._matches, [(MOVE, [IMPLICIT]), (image, [IMPLICIT])])
        self.heeds_cancel, self.lost, self.images, self.device_port = heeds_cancel, lost, [], 0

    def more_handlers(self):
        return [*super().more_handlers(), (evt.EVT_C_MOVE, self._move)]

    def _store(self, event):
        self.images.append(image := event.dataset)
        image.file_meta = event.file_meta
        return 0

    def _matches(self, query):
        for image in self.images[:1]:
            yield dataset(**{e.keyword: image.get(e.keyword) for e in query if e.VR != "SQ"})

    def _move(self, event):
        contexts = [build_context(uid.SecondaryCaptureImageStorage, IMPLICIT)]
        yield "127.0.0.1", self.device_port, {"contexts": contexts}
        yield len(self.images)
        for number, image in enumerate(self.images):
            if number and self.heeds_cancel:
                wait_until(lambda: event.is_cancelled)
                yield 0xFE00, None
            unsendable = dataset(SOPClassUID=uid.CTImageStorage, SOPInstanceUID=new_uid())
            yield 0xFF00, unsendable if number < self.lost else image


def retrieving(tmp_path, device, archive, **options):
    changes = ONE_IMAGE | {"series": [ONE_IMAGE["series"][0] | {"count": 3}]}
    with archive:
        only = ["storage", "query", "retrieve"]
        run = EmulatedExam(tmp_path, device, archive, only, changes=changes, **options)
        archive.device_port = run.plan.port
        return run.play()


@pytest.mark.parametrize("device", ["luminos", "petsyngo"])
def test_a_retrieve_is_cancelled_and_a_peer_that_ignores_the_cancel_is_reported(tmp_path, device):
    heeded = retrieving(tmp_path, device, Moving(), cancels_retrieve=True)
    ignored = retrieving(tmp_path, device, Moving(heeds_cancel=False), cancels_retrieve=True)

    assert heeded.steps("retrieve")[0].summary == "1 instance arrived. The rest was cancelled."
    assert (heeded.findings, ignored.findings) == (set(), {("cancel", "warning")})


@pytest.mark.parametrize(
    ("device", "expected"),
    [
        ("artis", {("status", "failed")}),
        ("petsyngo", {("status", "failed")}),
        ("luminos", {("status", "warning"), ("incomplete", "failed")}),
    ],
)
def test_a_retrieve_that_loses_an_image_never_passes(tmp_path, device, expected):
    assert retrieving(tmp_path, device, Moving(heeds_cancel=False, lost=1)).findings == expected


def test_artis_composes_its_sheets_and_prints_a_photo_in_colour(tmp_path):
    with FilmPrinter("PRINTER", None, [GREY, COLOUR]) as printer:
        run = EmulatedExam(tmp_path, "artis", printer, ["print"]).play()

    ((grey,), (colour,)) = (film["images"] for film in printer.printed)
    (page,), (photo,) = grey.BasicGrayscaleImageSequence, colour.BasicColorImageSequence
    levels = np.frombuffer(page.PixelData, "<u2")[: page.Rows * page.Columns].reshape(page.Rows, -1)
    top = levels[: page.Rows // 4]
    assert all(half.max() > 1000 for half in np.array_split(top, 2, axis=1))
    assert (photo.PhotometricInterpretation, photo.BitsStored) == ("RGB", 8)
    samples = np.frombuffer(photo.PixelData, "u1")[: photo.Rows * photo.Columns * 3].reshape(-1, 3)
    assert (samples[:, 0] != samples[:, 2]).any() and run.report.passed


def test_a_printer_with_only_colour_serves_the_devices_that_have_it(tmp_path):
    with FilmPrinter("PRINTER", None, [COLOUR]) as printer:
        runs = [
            EmulatedExam(tmp_path, d, printer, ["print"], changes=ONE_IMAGE).play()
            for d in ("petsyngo", "luminos")
        ]

    assert [each.outcomes["print"] for each in runs] == ["passed", "lacking"]


def test_veradius_sends_every_film_attribute_of_its_table(tmp_path):
    with FilmPrinter("PRINTER", None, [GREY]) as printer:
        EmulatedExam(tmp_path, "veradius", printer, ["print"], changes=ONE_IMAGE).play()

    film = printer.printed[0][sop_class.BasicFilmBox]
    elements = [0x10, 0x40, 0x50, 0x60, 0x80, 0x100, 0x110, 0x120, 0x130, 0x140, 0x150, 0x500]
    assert [each.tag.element for each in film if not each.is_empty] == elements  # Table 29


def test_duet_aborts_when_its_printer_has_failed(tmp_path):
    aborted = threading.Event()

    class Empty(FilmPrinter):
        def more_handlers(self):
            return [*super().more_handlers(), (evt.EVT_ABORTED, lambda _: aborted.set())]

    with Empty("PRINTER", None, [GREY], films=0) as printer:
        run = EmulatedExam(
            tmp_path, "duet", printer, ["print"], changes=ONE_IMAGE, resends=True
        ).play()
        assert aborted.wait(30)

    assert [each.title for each in run.steps("print")] == ["Print", "Print, again"]
