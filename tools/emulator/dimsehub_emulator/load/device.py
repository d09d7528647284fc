"""This module emulates one device of a load, which runs its workflow for each patient."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from dimsehub.dicom import status
from dimsehub.dicom.attributes import text
from dimsehub.dicom.commitment import COMMITMENT_PUSH_MODEL, CommitmentRequest, SopReference
from dimsehub.dicom.mpps import STATUS
from dimsehub.dicom.net.association import Association, DimseRequest
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.scu import require_context
from dimsehub.dicom.uids import new_uid
from dimsehub.util.ids import new_id
from dimsehub.util.tasks import back_off
from dimsehub_emulator.exam import Exam, Instance
from dimsehub_emulator.load.commitment_listener import receive_report
from dimsehub_emulator.load.fleet import Fleet
from dimsehub_emulator.load.measurements import Measurements
from dimsehub_emulator.load.records import (
    CommitmentRecord,
    ExamRecord,
    ReceivedReport,
    SentInstance,
)
from dimsehub_emulator.load.templates import ExamTemplate, IdentityMapper
from dimsehub_emulator.profiles.schema import service_of
from dimsehub_emulator.report import StepReport
from dimsehub_emulator.step_runner import StepRunner
from dimsehub_emulator.steps import mpps
from dimsehub_emulator.steps.echo import echo
from dimsehub_emulator.steps.printing import PrintStep
from dimsehub_emulator.steps.query import QueryStep
from dimsehub_emulator.steps.storage import store
from dimsehub_emulator.steps.worklist import fetch_order

STORE_LATENCY = "storage C-STORE"
# The status that an SCP returns for a repeated MPPS request, if the first one had in fact arrived
# (PS3.4 F.7.2).
_STATUS_IF_REPEATED = {
    Operation.N_CREATE: status.DUPLICATE_INSTANCE,
    Operation.N_SET: status.PROCESSING_FAILURE,
}


@dataclass
class WorkerUpdate:
    """A WorkerUpdate holds what a worker process has gathered since its previous update."""

    measurements: Measurements = field(default_factory=Measurements)
    records: list[ExamRecord] = field(default_factory=list)
    reports: list[ReceivedReport] = field(default_factory=list)
    is_last: bool = False


class UpdateBuffer:
    """The devices of one process add to this buffer, which is regularly sent to the parent."""

    def __init__(self) -> None:
        self.update = WorkerUpdate()

    @property
    def measurements(self) -> Measurements:
        return self.update.measurements

    def take(self) -> WorkerUpdate:
        """Return the pending update, and start a new one."""
        taken = self.update
        self.update = WorkerUpdate()
        return taken


class _Attempt(StepRunner):
    """An _Attempt is one timed attempt at a workflow step. It stops at any failure status.

    The reactions in the profiles are not used, because a device that ignores a failure would hide
    it from the report.
    """

    def __init__(self, device: "LoadDevice", service: str, is_repeat: bool) -> None:
        super().__init__(device.profile, device.plan, StepReport(service=service, title=service))
        self._buffer = device.buffer
        self._is_repeat = is_repeat
        self.acknowledged = 0  # the number of successful requests

    @asynccontextmanager
    async def association(
        self, sop_classes: Collection[str], **options: Any
    ) -> AsyncIterator[Association]:
        began = time.monotonic()
        async with super().association(sop_classes, **options) as association:
            self._buffer.measurements.latencies["association"].add_sample(time.monotonic() - began)
            yield association

    def handle_response(
        self, response: Command, about: str, began: float, remedy: str = ""
    ) -> bool:
        code = response.status or 0
        operation = response.operation
        may_have_arrived = self._is_repeat and self.step.service == "mpps" and not self.acknowledged
        is_harmless = may_have_arrived and code == _STATUS_IF_REPEATED[operation]
        if status.category(code) == "failure" and not is_harmless:
            outcome = status.explain_status(code, response.error_comment).rstrip(".")
            self.stop_step("status", f"The {operation.label} was answered with {outcome}.", remedy)
        self.record(operation.label, about, code, began)
        self.acknowledged += 1
        return True

    def record(self, operation: str, about: str, code: int, began: float) -> None:
        latencies = self._buffer.measurements.latencies[f"{self.step.service} {operation}"]
        latencies.add_sample(time.monotonic() - began)


class LoadDevice:
    """A LoadDevice performs one exam after another, and records what the peers acknowledge."""

    def __init__(
        self,
        fleet: Fleet,
        number: int,
        profile_name: str,
        template: ExamTemplate,
        buffer: UpdateBuffer,
    ) -> None:
        self.profile = fleet.profiles[profile_name]
        self.plan = replace(fleet.plan, calling_ae=fleet.peer_ae_title(number))
        self.buffer = buffer
        self._fleet = fleet
        self._template = template
        self._name = f"{profile_name} {number + 1}"
        self._random = random.Random(f"{fleet.seed} {number}")

    async def perform_exam(self, due: float) -> None:
        """Perform one exam.

        Its latency is measured from the time when it was due, so it includes any wait for the
        device.
        """
        mapper = IdentityMapper(new_id().hex)
        template = self._template
        exam = Exam(
            mapper.attributes(template.order),
            is_scheduled=True,
            step_uid=mapper.text(template.step_uid),
        )
        study = text(exam.order, "StudyInstanceUID")
        record = ExamRecord(
            device=self._name, salt=mapper.salt, study_uid=study, step_uid=exam.step_uid
        )
        self.buffer.measurements.counts["begun"] += 1
        self.buffer.measurements.latencies["waiting for the device"].add_sample(
            time.monotonic() - due
        )
        outcome = "cut off"
        try:
            has_succeeded = await self._run_workflow(mapper, exam, record)
            outcome = "completed" if has_succeeded else "failed"
            self.buffer.measurements.latencies["whole exam"].add_sample(time.monotonic() - due)
        finally:
            self.buffer.measurements.counts.update((outcome, "ended"))
            self.buffer.update.records.append(record)

    async def _run_workflow(self, mapper: IdentityMapper, exam: Exam, record: ExamRecord) -> bool:
        """Run the workflow, and return whether all of its steps have succeeded."""
        has_succeeded = True
        for position, action in enumerate(self.profile.workflow):
            acquired = self._template.acquisitions.get(position)
            service = service_of(action)
            if acquired:
                exam.irradiations += acquired.irradiations
                for instance in map(mapper.instance, acquired.files):
                    exam.add(instance)
                    uid = instance.outgoing.sop_instance_uid
                    record.instances[uid] = SentInstance(mould=instance.path.name)
            elif service in self.plan.peers and (step := self._step_function(action, exam, record)):
                has_succeeded &= await self._run_with_retries(service, step)
        return has_succeeded

    def _step_function(
        self, action: str, exam: Exam, record: ExamRecord
    ) -> Callable[[_Attempt], Awaitable[object]] | None:
        """Return the function that performs an action, or None if the action has nothing to do."""
        profile = self.profile
        match service_of(action):
            case "echo":
                return lambda runner: echo(runner, self.plan.peers["echo"])
            case "worklist" if worklist := profile.worklist:
                return lambda runner: fetch_order(runner, worklist)
            case "mpps" if profile.mpps and (exam.has_mpps or action in mpps.CREATE_ACTIONS):
                station = self.plan.calling_ae or ""
                messages = mpps.build_messages(profile, action, exam, station)
                return lambda runner: self._send_mpps(runner, exam, record, messages)
            case "storage" if exam.unsent:
                return lambda runner: self._store(runner, exam, record)
            case "commitment" if exam.uncommitted:
                return lambda runner: self._commit(runner, exam, record)
            case "query" if (query := profile.query) and exam.stored:
                return lambda runner: QueryStep(runner, query, exam).find_study()
            case "print" if film := profile.print:
                return lambda runner: PrintStep(runner, film, exam).print_films(in_colour_too=False)
        return None

    async def _run_with_retries(
        self, service: str, step: Callable[[_Attempt], Awaitable[object]]
    ) -> bool:
        """Repeat a step until it succeeds or the retry time is over.

        Return whether it succeeded.
        """
        pauses = back_off(longest=4)
        failed_at = None
        while True:
            runner = _Attempt(self, service, is_repeat=failed_at is not None)
            with runner.recording():
                await step(runner)
            causes = [f.what for f in runner.step.findings if f.severity in ("failed", "lacking")]
            if not causes:
                self.buffer.measurements.counts[f"{service} steps"] += 1
                return True
            self.buffer.measurements.errors[service, causes[0]] += 1
            failed_at = failed_at or time.monotonic()
            if time.monotonic() - failed_at >= self._fleet.retry:
                return False
            await asyncio.sleep(next(pauses) * self._random.uniform(0.5, 1.5))

    async def _send_mpps(
        self, runner: _Attempt, exam: Exam, record: ExamRecord, messages: list[mpps.Message]
    ) -> None:
        """Send MPPS messages.

        Acknowledged ones are removed, so that a retry sends only the rest.
        """
        assert self.profile.mpps
        try:
            await mpps.send(runner, self.profile.mpps, exam, messages)
        finally:
            for _ in range(runner.acknowledged):
                _, attributes = messages.pop(0)
                record.step_status = text(attributes, STATUS) or record.step_status

    async def _store(self, runner: _Attempt, exam: Exam, record: ExamRecord) -> None:
        def stored(reference: SopReference, instance: Instance) -> None:
            exam.stored[reference] = instance
            exam.uncommitted.append(reference)
            record.instances[instance.outgoing.sop_instance_uid].is_acknowledged = True
            self.buffer.measurements.counts.update(instances=1, bytes=instance.path.stat().st_size)

        assert self.profile.storage
        try:
            unwrapped = self.profile.storage.model_copy(update={"wraps_in": None})
            await store(runner, unwrapped, exam.unsent, stored)
        finally:
            exam.unsent = [
                each
                for each in exam.unsent
                if not record.instances[each.outgoing.sop_instance_uid].is_acknowledged
            ]

    async def _commit(self, runner: _Attempt, exam: Exam, record: ExamRecord) -> None:
        """Request commitment, and wait as long as the device keeps its association open.

        A later report arrives at the fleet's common port.
        """
        behaviour = self.profile.commitment
        assert behaviour
        while exam.uncommitted:
            batch_size = None if behaviour.for_each == "job" else 1
            await self._request_commitment(runner, exam, record, batch_size, behaviour.hold)

    async def _request_commitment(
        self,
        runner: _Attempt,
        exam: Exam,
        record: ExamRecord,
        batch_size: int | None,
        hold_seconds: float,
    ) -> None:
        references = exam.uncommitted[:batch_size]
        arrived = asyncio.Event()
        if self._random.random() < self._fleet.decoys:
            # A decoy is an instance that was never sent. The archive must not commit it.
            references.append(SopReference(references[0].sop_class_uid, new_uid()))

        async def provide(request: DimseRequest) -> None:
            if not (hold_seconds and request.association.is_open):
                return await request.data.skip()
            await receive_report(request, lambda report: self.buffer.update.reports.append(report))
            return arrived.set()

        commitment_request = CommitmentRequest(transaction_uid=new_uid(), references=references)
        async with runner.association([COMMITMENT_PUSH_MODEL], provider=provide) as association:
            began = time.monotonic()
            response = await commitment_request.send(
                association, require_context(association, COMMITMENT_PUSH_MODEL)
            )
            runner.handle_response(response.command, "", began)
            uids = [each.sop_instance_uid for each in references]
            pending = CommitmentRecord(
                transaction_uid=commitment_request.transaction_uid, at=began, instances=uids
            )
            record.commitments.append(pending)
            del exam.uncommitted[:batch_size]
            with suppress(TimeoutError):
                await asyncio.wait_for(arrived.wait(), hold_seconds)
