"""These tests check that the emulator reports each fault of a worklist, archive or printer."""

import socket
import threading
from contextlib import contextmanager, suppress
from io import BytesIO
from types import SimpleNamespace

import pytest
from pynetdicom import evt, pdu, sop_class
from pynetdicom.dimse_messages import C_FIND_RSP, N_ACTION_RSP, N_CREATE_RSP, N_EVENT_REPORT_RQ
from pynetdicom.dimse_primitives import C_FIND, N_ACTION, N_CREATE, N_EVENT_REPORT

from dimsehub_emulator.plan import Scenario
from tests.support import peers, workflow
from tests.support.commitment_peers import PUSH_MODEL, Archive
from tests.support.emulated_exams import EmulatedExam, FindScp, proposed_contexts, worklist_item
from tests.support.instances import dataset, decoded, encoded
from tests.support.peers import EXPLICIT, IMPLICIT, StorageScp
from tests.support.print_peers import FILM, GREY, PRINTER, FilmPrinter
from tests.support.workflow import STEP_SEQUENCE, Ris

STORING = ("storage", "commitment")
MOVE = sop_class.StudyRootQueryRetrieveInformationModelMove


CT_STEP, UTF8 = {"Modality": "CT"}, "Müller".encode()


@pytest.mark.parametrize(
    ("device", "answer", "expected"),
    [
        ("artis", worklist_item(), set()),
        ("artis", worklist_item(RequestedProcedureID=""), {("type-1-key", "warning")}),
        (
            "artis",
            worklist_item({"ScheduledProcedureStepDescription": ""}),
            {("type-1-key", "warning")},
        ),
        (
            "petsyngo",
            worklist_item(CT_STEP, RequestedProcedureID=""),
            {("type-1-key", "failed"), ("no-order", "warning")},
        ),
        (
            "petsyngo",
            worklist_item(CT_STEP | {workflow.TIME: "10:15"}),
            {("invalid-value", "failed"), ("no-order", "warning")},
        ),
        ("artis", worklist_item({workflow.DATE: "20010101"}), {("wrong-match", "warning")}),
        (
            "luminos",
            worklist_item(SpecificCharacterSet="ISO_IR 192"),
            {("character-set", "warning")},
        ),
        (
            "luminos",
            worklist_item(SpecificCharacterSet="ISO_IR 192", PatientName="Müller"),
            {("character-set", "failed")},
        ),
        (
            "artis",
            worklist_item(SpecificCharacterSet="ISO_IR 100", PatientName=UTF8),
            {("character-set", "failed")},
        ),
        (
            "artis",
            worklist_item(SpecificCharacterSet="ISO_IR 192", PatientComments=b"\xfcber"),
            {("character-set", "failed")},
        ),
        ("artis", worklist_item(PatientName="Müller"), {("character-set", "warning")}),
    ],
)
def test_each_fault_of_a_worklist_item_is_reported(tmp_path, device, answer, expected):
    with FindScp(lambda _: [answer]) as ris:
        run = EmulatedExam(tmp_path, device, ris, only=["worklist"]).play()

    assert run.findings == expected


def test_one_device_cancels_a_long_worklist_and_another_disconnects(tmp_path):
    with FindScp(lambda _: [worklist_item()] * 70) as ris:
        luminos = EmulatedExam(tmp_path, "luminos", ris, only=["worklist"]).play()
    with FindScp(lambda _: [worklist_item({"Modality": "OT"})] * 9) as other:
        changes = {"worklist": {"limit": 5}}
        veradius = EmulatedExam(tmp_path, "veradius", other, ["worklist"], changes=changes).play()

    assert ris.was_cancelled and luminos.steps("worklist")[0].summary.startswith("50 items")
    assert not other.was_cancelled and veradius.steps("worklist")[0].summary.startswith("5 items")
    assert luminos.findings == veradius.findings == {("limit", "warning")}
    assert other.queries[0][STEP_SEQUENCE][0].Modality == "OT"
    assert "SpecificCharacterSet" not in other.queries[0]


@pytest.mark.parametrize(
    ("device", "statuses", "associations"),
    [
        ("artis", ["IN PROGRESS", "IN PROGRESS", "COMPLETED"], 3),
        ("veradius", ["IN PROGRESS", "COMPLETED"], 1),
    ],
)
def test_mpps_messages_reach_a_ris_as_the_statement_lists_them(
    tmp_path, device, statuses, associations
):
    with Ris() as ris:
        run = EmulatedExam(tmp_path, device, ris, only=["mpps"], scenario=Scenario.NON_LATIN).play()

    first, *_, last = (data for _, data, _ in ris.messages)
    assert (ris.statuses(ris.messages[0][0]), ris.associations) == (statuses, associations)
    assert first.PatientName == "Yamada^Tarou=山田^太郎" and not first.PerformedProcedureStepEndDate
    assert len(first.PerformedSeriesSequence) == (device == "artis")
    assert len(last.PerformedProcedureStepEndTime) == (4 if device == "veradius" else 6)
    listed = {
        i.ReferencedSOPInstanceUID
        for s in last.PerformedSeriesSequence
        for i in s.ReferencedImageSequence
    }
    assert listed == {each.SOPInstanceUID for each in run.objects() if "PixelData" in each}
    assert last.ImageAndFluoroscopyAreaDoseProduct > 0


def test_a_warning_from_the_ris_fails_one_device_and_not_another(tmp_path):
    with Ris(answer=lambda _: 0x0116) as ris:
        runs = [
            EmulatedExam(tmp_path, device, ris, only=["mpps"]).play()
            for device in ("artis", "veradius")
        ]

    assert [each.outcomes["mpps"] for each in runs] == ["failed", "warning"]


class Careless(Archive):
    """This archive sends its report without role selection."""

    def report_on_new_association(self, request):
        with peers.associated(self.hub, [PUSH_MODEL], self.title) as association:
            return self._report(association, request)


def committing(tmp_path, device, kind=Archive, title=None, run=None, **options):
    with kind(accepts=proposed_contexts(device), **options) as archive:
        made = EmulatedExam(tmp_path, device, archive, STORING, **run or {})
        own = made.profile.ae_title_for("commitment")
        archive.hub = StorageScp(title or own, made.plan.port)
        return made.play(), archive


SHORT = {"max_wait": 1.5}


@pytest.mark.parametrize(
    ("device", "options", "expected"),
    [
        ("artis", {"reports": "same"}, set()),
        ("veradius", {"reports": "new"}, set()),
        ("veradius", {"reports": "new", "kind": Careless}, {("role-selection", "failed")}),
        ("duet", {"reports": "new", "kind": Careless}, {("role-selection", "warning")}),
        ("veradius", {"reports": "never", "run": SHORT}, {("no-report", "failed")}),
        (
            "veradius",
            {"reports": "new", "run": {"changes": {"commitment": {"expiry": 0.1}}}},
            {("late-report", "failed")},
        ),
        ("veradius", {"reports": "new", "verdict": lambda _: None}, {("not-committed", "failed")}),
    ],
)
def test_each_fault_of_a_commitment_is_reported(tmp_path, device, options, expected):
    run, _ = committing(tmp_path, device, **options)

    assert run.findings == expected


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_report_to_a_wrong_ae_title_is_rejected(tmp_path):
    run, _ = committing(tmp_path, "veradius", title="WRONG", reports="new", run=SHORT)

    assert run.findings == {("called-title", "failed"), ("no-report", "failed")}
    assert f"port = {run.plan.port}" in run.finding("no-report").remedy


def test_an_association_is_held_for_three_seconds_and_failed_images_are_sent_again(tmp_path):
    verdicts = iter([0x0112, 0, 0, 0, 0])
    resent, archive = committing(tmp_path, "artis", verdict=lambda _: next(verdicts))
    held, _ = committing(tmp_path, "petsyngo", reports="never", run={"max_wait": 1})

    assert resent.findings == {("not-committed", "warning")} and resent.report.passed
    assert archive.uids()[4:] == archive.uids()[:1]
    assert held.steps("commitment")[0].seconds > 3 + 1


class Forgetful(FindScp):
    """This archive stores images, but reports success for a C-MOVE without sending any."""

    def __init__(self, changes):
        accepts = [*proposed_contexts("artis"), (MOVE, [EXPLICIT, IMPLICIT])]
        super().__init__(self._matches, accepts)
        self.changes, self.headers = changes, []

    def more_handlers(self):
        return [*super().more_handlers(), (evt.EVT_C_MOVE, lambda _: iter([("127.0.0.1", 1), 0]))]

    def _store(self, event):
        self.headers.append(event.dataset)
        return 0

    def _matches(self, query):
        for header in self.headers[: 1 if query.QueryRetrieveLevel == "STUDY" else None]:
            found = {e.keyword: header.get(e.keyword) for e in query if e.VR != "SQ"}
            yield dataset(**found | self.changes)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, {("incomplete", "failed")}),
        ({"PatientName": "Other^A"}, {("value-differs", "warning"), ("incomplete", "failed")}),
        ({"StudyInstanceUID": ""}, {("type-1-key", "failed"), ("not-found", "failed")}),
    ],
)
def test_each_fault_of_a_query_or_retrieve_is_reported(tmp_path, changes, expected):
    with Forgetful(changes) as archive:
        run = EmulatedExam(
            tmp_path, "artis", archive, ["storage", "query", "retrieve"], max_wait=1
        ).play()

    assert run.findings == expected


class OddPrinter(FilmPrinter):
    def __init__(self, fault):
        super().__init__("PRINTER", None, [GREY], films=0 if fault == "empty" else 9)
        self.fault = fault
        self.answers = {"N-SET": 0xC603} if fault == "large" else {}

    def _create(self, event):
        status, answer = super()._create(event)
        if event.request.AffectedSOPClassUID == FILM and self.fault == "boxes":
            answer.ReferencedImageBoxSequence = []
        return status, answer


@pytest.mark.parametrize(
    ("device", "fault", "expected"),
    [
        ("veradius", None, set()),
        ("duet", None, {("printer-keys", "warning")}),
        ("artis", "empty", {("printer", "failed")}),
        ("artis", "boxes", {("image-boxes", "failed")}),
        ("luminos", "large", {("status", "failed")}),
    ],
)
def test_each_fault_of_a_printer_is_reported(tmp_path, device, fault, expected):
    with OddPrinter(fault) as printer:
        run = EmulatedExam(tmp_path, device, printer, only=["print"]).play()

    assert (run.findings, len(printer.printed)) == (expected, 0 if fault else 1)


class Failing(OddPrinter):
    """This printer reports a failure while the image boxes are being set."""

    def _set(self, event):
        info = dataset(PrinterStatusInfo="FILM JAM")
        request = N_EVENT_REPORT()
        request.MessageID, request.EventTypeID = 1, 3
        request.AffectedSOPClassUID, request.AffectedSOPInstanceUID = PRINTER, f"{PRINTER[:-2]}17"
        request.EventInformation = BytesIO(encoded(info, IMPLICIT))
        event.assoc.dimse.send_msg(request, event.context.context_id)
        return super()._set(event)


def test_a_printers_failure_event_stops_a_device_that_handles_such_events(tmp_path):
    with Failing(None) as printer:
        luminos, duet = (
            EmulatedExam(tmp_path, d, printer, ["print"]).play() for d in ("luminos", "duet")
        )

    assert "FILM JAM" in luminos.finding("printer").what and not luminos.report.passed
    assert duet.report.passed and len(printer.printed) == 1


@contextmanager
def scripted(answer):
    """Yield a peer on a bare socket. It calls `answer` with the association and first request."""

    def serve():
        with peers.RawAssociation.accepted_on(listener) as wire, suppress(ConnectionError):
            answer(wire, wire.message())
            while isinstance(wire.read_pdu(), pdu.P_DATA_TF):
                pass
            wire.send(pdu.A_RELEASE_RP().encode())

    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=serve, daemon=True)).start()
        yield SimpleNamespace(title="WIRE", host="127.0.0.1", port=listener.getsockname()[1])
        thread.join(20)


def respond(wire, request, message, primitive, status=0, **values):
    primitive.MessageIDBeingRespondedTo, primitive.Status = request.command_set.MessageID, status
    for name, value in values.items():
        setattr(primitive, name, value)
    wire.send(*wire.pdus(message, primitive, request.context_id))


def cut_off_match(wire, request):
    respond(
        wire,
        request,
        C_FIND_RSP(),
        C_FIND(),
        0xFF00,
        Identifier=BytesIO(b"\x10\0\x10\0\x40\0\0\0Doe^"),
    )


def another_step(wire, request):
    respond(wire, request, N_CREATE_RSP(), N_CREATE(), AffectedSOPInstanceUID="1.2.3")


def no_uid(wire, request):
    respond(wire, request, N_CREATE_RSP(), N_CREATE())


@pytest.mark.parametrize(
    ("service", "answer", "changes", "expected"),
    [
        ("worklist", cut_off_match, {}, ("malformed", "failed")),
        ("mpps", another_step, {"workflow": "acquire mpps-start"}, ("wrong-uid", "warning")),
        ("print", no_uid, {"print": {"requests": ["N-CREATE FilmSession"]}}, ("no-uid", "failed")),
    ],
)
def test_a_response_that_violates_the_protocol_is_reported(
    tmp_path, service, answer, changes, expected
):
    with scripted(answer) as peer:
        run = EmulatedExam(tmp_path, "artis", peer, [service], changes=changes).play()

    assert run.findings == {expected}


def reporting(event_type, **changes):
    """Return a script that reports on the same association, straight after the response."""

    def answer(wire, request):
        report = decoded(request.data_set.getvalue(), IMPLICIT)
        report.update(dataset(**changes))
        event = N_EVENT_REPORT()
        event.MessageID, event.EventTypeID = 1, event_type
        event.AffectedSOPClassUID, event.AffectedSOPInstanceUID = PUSH_MODEL, f"{PUSH_MODEL}.1"
        event.EventInformation = BytesIO(encoded(report, IMPLICIT))
        respond(wire, request, N_ACTION_RSP(), N_ACTION())
        wire.send(*wire.pdus(N_EVENT_REPORT_RQ(), event, request.context_id))

    return answer


@pytest.mark.parametrize(
    ("hold", "answer", "expected"),
    [
        (1, reporting(1), set()),
        (0, reporting(1), {"late-report"}),
        (1, reporting(2), {"event-type"}),
        (1, reporting(1, TransactionUID="1.2.3"), {"unknown-transaction", "no-report"}),
        (1, reporting(1, TransactionUID=""), {"malformed", "no-report"}),
    ],
)
def test_a_wrong_or_misplaced_commitment_report_is_detected(tmp_path, hold, answer, expected):
    options = {"changes": {"commitment": {"hold": hold}}, "max_wait": 1}
    with StorageScp(accepts=proposed_contexts("veradius")) as archive, scripted(answer) as node:
        run = EmulatedExam(
            tmp_path, "veradius", archive, STORING, {"commitment": node}, **options
        ).play()

    assert {check for check, _ in run.findings} == expected


def test_a_separate_commitment_scp_gets_a_request_for_each_instance(tmp_path):
    changes = {"commitment": {"for_each": "instance"}}
    with StorageScp(accepts=proposed_contexts("artis")) as archive, Archive() as node:
        run = EmulatedExam(
            tmp_path, "artis", archive, STORING, {"commitment": node}, changes
        ).play()

    asked = [[i.ReferencedSOPInstanceUID for i in r.ReferencedSOPSequence] for r in node.requests]
    assert asked == [[each] for each in archive.uids()] and run.report.passed
