"""This module compares what an archive acknowledged during a load with what it has now."""

import asyncio
import struct
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from contextlib import AsyncExitStack
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import uvloop
from pydicom.datadict import keyword_for_tag

from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.worklist import EXPLAIN_STEP
from dimsehub.dicom import mpps, status, uids
from dimsehub.dicom.attributes import Attributes, encode_attributes, text
from dimsehub.dicom.elements import Element, MalformedDataSet, format_tag, tag_of
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Association, DimseRequest
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.connect import request_association
from dimsehub.dicom.net.negotiation import RoleSelection
from dimsehub.dicom.query.models import LEVEL, STUDY_ROOT
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.writer import encode_data_set
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.adapters.http_calls import HttpCalls
from dimsehub.platform.peers.address import Address
from dimsehub.settings import DicomSettings, Timeouts
from dimsehub.util.tasks import back_off
from dimsehub_emulator.exam import Instance, by_series
from dimsehub_emulator.load.records import ExamRecord, read_records
from dimsehub_emulator.load.report import Audit, Fault, FaultExample
from dimsehub_emulator.load.templates import IdentityMapper

_EXAMS_PER_BATCH = 24
_CONCURRENT_EXAMS = 4  # in each process
_SETTINGS = DicomSettings(timeouts=Timeouts(response=120))
# These faults may go away, because an archive can acknowledge an instance before it indexes it.
_TRANSIENT_FAULTS = {"lost", "step lost", "unchecked"}
_INSTANCE_COUNT = "NumberOfStudyRelatedInstances"

_ANY_SEQUENCE_TAG = tag_of("ContentSequence")


@dataclass(frozen=True)
class AuditOptions:
    """These options say which run to audit, at which peers, and how thoroughly."""

    folder: Path  # the run's output folder
    archive: Address
    mpps: Address | None
    calling_ae: str
    reads_back: bool  # retrieve each instance by C-GET, and compare it with what was sent
    wait: float  # seconds for which a transient fault is checked again
    hub: Callable[[], HttpCalls] | None = None  # connects to the hub, if that is the MPPS SCP


async def check_auditable(archive: Address, calling_ae: str) -> None:
    """Check before the load that the archive accepts C-FIND, so the audit cannot fail late."""
    try:
        async with await request_association(
            archive, [scu.uncompressed_context(STUDY_ROOT.find)], _SETTINGS, calling_ae=calling_ae
        ) as association:
            scu.require_context(association, STUDY_ROOT.find)
    except DimsehubError as error:
        remedy = "Name another peer with --query, or give --audit none."
        raise DimsehubError(f"The audit needs C-FIND. {error} {remedy}") from None


def run_audit(
    options: AuditOptions,
    pool: ProcessPoolExecutor,
    processes: int,
    on_progress: Callable[[int], None],
) -> Audit:
    """Audit all recorded exams in the worker processes. `on_progress` gets the number done."""
    total = Audit()
    done = 0
    running: dict[Future[Audit], int] = {}  # with the number of exams in each batch
    records = read_records(options.folder)
    deadline = time.monotonic() + options.wait
    while True:
        while len(running) < 2 * processes and (batch := [*islice(records, _EXAMS_PER_BATCH)]):
            running[pool.submit(_audit_batch, options, batch, deadline)] = len(batch)
        if not running:
            return total
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            total.add(future.result())
            done += running.pop(future)
            on_progress(done)


def first_difference(sent: Instance, data: bytes, syntax: str) -> str:
    """Describe the first element that differs from what was sent, or return "".

    Elements that the archive has added are ignored.
    """
    outgoing = sent.outgoing
    original = outgoing.open().read()[outgoing.data_offset :]
    if data == original:
        return ""
    try:
        expected = parse_data_set(_to_implicit(original, outgoing.transfer_syntax), uids.IMPLICIT)
        actual = parse_data_set(_to_implicit(data, syntax), uids.IMPLICIT)
        changed = [
            tag for tag, element in expected.items() if not _is_same(element, actual.get(tag))
        ]
    except MalformedDataSet as error:
        return f"The retrieved instance cannot be read: {error}."
    if not changed:
        return ""
    return f"{keyword_for_tag(changed[0]) or format_tag(changed[0])} differs."


def _is_same(expected: Element, actual: Element | None) -> bool:
    if actual is None or not isinstance(expected.value, list):
        return expected == actual
    items = actual.value
    # In Implicit VR, a private sequence of defined length is parsed as bytes.
    if isinstance(items, bytes):
        header = struct.pack("<2HL", *divmod(_ANY_SEQUENCE_TAG, 0x10000), len(items))
        items = parse_data_set(header + items, uids.IMPLICIT)[_ANY_SEQUENCE_TAG].value
    if not isinstance(items, list) or len(items) != len(expected.value):
        return False
    for expected_item, item in zip(expected.value, items, strict=True):
        if expected_item.keys() != item.keys():
            return False
        if not all(_is_same(expected_item[tag], item[tag]) for tag in item):
            return False
    return True


def _to_implicit(data: bytes, syntax: str) -> bytes:
    """Convert to Implicit VR, which holds only what every transfer syntax preserves."""
    if syntax == uids.IMPLICIT:
        return data
    return encode_data_set(parse_data_set(data, syntax), uids.IMPLICIT)


def _audit_batch(options: AuditOptions, batch: list[ExamRecord], deadline: float) -> Audit:
    """Audit some exams. This runs in a worker process."""
    total = Audit()
    records = iter(batch)

    async def audit_remaining(hub: HttpCalls | None) -> None:
        for record in records:
            total.add(await _audit_until_stable(options, record, hub, deadline))

    async def audit_all() -> None:
        async with AsyncExitStack() as stack:
            hub = options.hub() if options.hub else None
            if hub:
                stack.push_async_callback(hub.close)
            await asyncio.gather(*(audit_remaining(hub) for _ in range(_CONCURRENT_EXAMS)))

    uvloop.run(audit_all())
    return total


async def _audit_until_stable(
    options: AuditOptions, record: ExamRecord, hub: HttpCalls | None, deadline: float
) -> Audit:
    """Audit one exam, and repeat that until the deadline while it has transient faults."""
    pauses = back_off(longest=4)
    is_first_attempt = True
    while True:
        result = await _ExamAudit(options, record, hub).run()
        # An audit that met an error gets a second attempt even after the deadline.
        may_retry = time.monotonic() < deadline or (
            is_first_attempt and "unchecked" in result.faults
        )
        if not (may_retry and result.faults.keys() & _TRANSIENT_FAULTS):
            return result
        is_first_attempt = False
        await asyncio.sleep(next(pauses))


class _ExamAudit:
    """An _ExamAudit checks the instances, the MPPS and the commitments of one exam, once."""

    def __init__(self, options: AuditOptions, record: ExamRecord, hub: HttpCalls | None) -> None:
        self._options = options
        self._record = record
        self._hub = hub
        self._result = Audit()
        mapper = IdentityMapper(record.salt)
        template_folder = options.folder / "objects"
        # The instances as they were sent, by SOP Instance UID.
        self._sent = {
            uid: mapper.instance(template_folder / sent.mould)
            for uid, sent in record.instances.items()
        }
        self._study: Attributes = {"StudyInstanceUID": record.study_uid}
        self._copies = Counter[str]()  # how often the archive has returned each instance
        self._altered: dict[str, str] = {}  # the first difference of each altered instance

    async def run(self) -> Audit:
        try:
            await self._check_instances()
            if self._record.step_status:
                await (self._check_mpps_in_hub(self._hub) if self._hub else self._probe_mpps())
            self._check_commitments()
        except DimsehubError as error:
            self._result = Audit()
            self._add_fault("unchecked", self._record.study_uid, str(error))
        return self._result

    async def _check_instances(self) -> None:
        options = self._options
        classes = {each.outgoing.sop_class_uid for each in self._sent.values()}
        proposed_contexts = [
            *map(scu.uncompressed_context, (STUDY_ROOT.find, STUDY_ROOT.get, *sorted(classes)))
        ]
        roles = dict.fromkeys(classes, RoleSelection(scu=False, scp=True))
        association = await request_association(
            options.archive,
            proposed_contexts if options.reads_back else proposed_contexts[:1],
            _SETTINGS,
            calling_ae=options.calling_ae,
            roles=roles if options.reads_back else None,
            provider=self._compare,
        )
        async with association:
            keys = self._study | {LEVEL: "STUDY", _INSTANCE_COUNT: ""}
            studies = [each async for each in scu.find(association, STUDY_ROOT.find, keys)]
            if studies and association.context_for(STUDY_ROOT.get):
                await self._read_back(association)
            elif studies:
                await self._count_instances(association)
        acknowledged = [uid for uid, each in self._record.instances.items() if each.is_acknowledged]
        self._result.instances = len(acknowledged)
        for uid in acknowledged:
            if not self._copies[uid]:
                self._add_fault("lost", uid)
        for uid, copies in self._copies.items():
            was_sent = uid in self._sent
            expected_copies = 1 if was_sent else 0
            # A study that is listed twice doubles each of its instances.
            if copies * len(studies) > expected_copies:
                self._add_fault("doubled", uid, "" if was_sent else "This instance was never sent.")
        if sum(int(text(each, _INSTANCE_COUNT) or 0) for each in studies) > len(self._sent):
            self._add_fault(
                "doubled", self._record.study_uid, "The study has more instances than were sent."
            )
        for uid, difference in self._altered.items():
            self._add_fault("altered", uid, difference)

    async def _read_back(self, association: Association) -> None:
        keys = self._study | {LEVEL: "STUDY"}
        *_, final = [each async for each in scu.retrieve(association, STUDY_ROOT.get, keys)]
        if final.status != status.SUCCESS and not (final.command.failed or self._copies):
            outcome = status.explain_status(final.status, final.command.error_comment)
            raise DimsehubError(f"The C-GET ended with {outcome}.")

    async def _compare(self, request: DimseRequest) -> None:
        """Handle a C-STORE sub-operation of the C-GET."""
        uid = request.command.sop_instance_uid or ""
        data = b"".join([piece async for piece, _ in request.data.pieces()])
        self._copies[uid] += 1
        if sent := self._sent.get(uid):
            if self._record.instances[uid].is_acknowledged:
                self._result.compared += 1
            if difference := first_difference(sent, data, request.context.transfer_syntax):
                self._altered[uid] = difference
        await request.respond(status.SUCCESS)

    async def _count_instances(self, association: Association) -> None:
        """Count the instances with C-FIND, when they are not retrieved."""
        for first, *_ in by_series(self._sent.values()):
            keys = self._study | {LEVEL: "IMAGE", "SOPInstanceUID": ""}
            keys["SeriesInstanceUID"] = first.header["SeriesInstanceUID"]
            async for match in scu.find(association, STUDY_ROOT.find, keys):
                self._copies[text(match, "SOPInstanceUID")] += 1

    async def _check_mpps_in_hub(self, hub: HttpCalls) -> None:
        """Look up the MPPS through the hub's API."""
        record = self._record
        self._result.steps = 1
        try:
            views = [
                each async for each in hub.request(EXPLAIN_STEP, IdRequest(id=record.study_uid))
            ]
        except UsageError:  # the hub has no MPPS for this study
            views = []
        view = next((each for each in views if each.uid == record.step_uid), None)
        if not view:
            self._add_fault("step lost", record.step_uid, "The hub does not have this MPPS.")
        elif record.step_status in mpps.FINAL_STATUSES and view.status != record.step_status:
            self._add_fault("step lost", record.step_uid, f"Its status is {view.status}.")
        elif len(views) > 1:
            self._add_fault("step doubled", record.step_uid)

    async def _probe_mpps(self) -> None:
        """Check the MPPS with an N-SET, because the MPPS service has no query.

        An SCP must refuse to update an MPPS that has ended (PS3.4 F.7.2.2).
        """
        record = self._record
        options = self._options
        self._result.steps = 1
        assert options.mpps
        command = Command(
            Operation.N_SET,
            requested_sop_class_uid=mpps.MPPS,
            requested_sop_instance_uid=record.step_uid,
        )
        async with await request_association(
            options.mpps,
            [scu.uncompressed_context(mpps.MPPS)],
            _SETTINGS,
            calling_ae=options.calling_ae,
        ) as association:
            context = scu.require_context(association, mpps.MPPS)
            data = encode_attributes({mpps.STATUS: record.step_status}, context.transfer_syntax)
            response = await (await association.request(context, command, data)).response()
        has_ended = record.step_status in mpps.FINAL_STATUSES
        if response.status == status.NO_SUCH_INSTANCE:
            self._add_fault("step lost", record.step_uid, "The peer does not have this MPPS.")
        elif response.status != (status.PROCESSING_FAILURE if has_ended else status.SUCCESS):
            self._result.unproven_steps = 1

    def _check_commitments(self) -> None:
        for commitment in self._record.commitments:
            self._result.commitments += 1
            if commitment.committed is None:
                self._add_fault("unreported", commitment.transaction_uid)
                continue
            self._result.decoys += sum(uid not in self._sent for uid in commitment.instances)
            for uid in commitment.committed:
                if not self._copies[uid] or uid in self._altered:
                    detail = "" if uid in self._sent else "This is a decoy, which was never sent."
                    self._add_fault("falsely committed", uid, detail)
            requested = {*commitment.instances} & self._sent.keys()
            for uid in requested - {*commitment.committed}:
                self._add_fault("not committed", uid)

    def _add_fault(self, fault: Fault, uid: str, detail: str = "") -> None:
        study = self._record.study_uid
        self._result.add_fault(FaultExample(fault=fault, uid=uid, study_uid=study, detail=detail))
