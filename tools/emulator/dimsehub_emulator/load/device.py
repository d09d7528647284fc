"""One device of the fleet: its profile's workflow for each patient who arrives."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from dimsehub.dicom import status
from dimsehub.dicom.attributes import text
from dimsehub.dicom.commitment import PUSH_MODEL, Ask, Reference
from dimsehub.dicom.mpps import STATUS
from dimsehub.dicom.net.association import Association, Request
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.scu import context_of
from dimsehub.dicom.uids import new_uid
from dimsehub.util.ids import new_id
from dimsehub.util.tasks import back_off
from dimsehub_emulator.exam import Exam, Instance
from dimsehub_emulator.load.commitment_listener import receive_report
from dimsehub_emulator.load.fleet import Fleet
from dimsehub_emulator.load.ledger import CommitmentRecord, ExamRecord, ReceivedReport, SentInstance
from dimsehub_emulator.load.measurements import Measurements
from dimsehub_emulator.load.templates import ExamTemplate, IdentityMapper
from dimsehub_emulator.profiles.schema import service_of
from dimsehub_emulator.report import Step
from dimsehub_emulator.step_runner import StepRunner
from dimsehub_emulator.steps import mpps
from dimsehub_emulator.steps.echo import echo
from dimsehub_emulator.steps.printing import PrintStep
from dimsehub_emulator.steps.query import QueryStep
from dimsehub_emulator.steps.storage import store
from dimsehub_emulator.steps.worklist import fetch_order

STORE_LATENCY = "storage C-STORE"
# What a message that did arrive the first time is answered when it is repeated (PS3.4 F.7.2).
_STATUS_IF_REPEATED = {
    Operation.N_CREATE: status.DUPLICATE_INSTANCE,
    Operation.N_SET: status.PROCESSING_FAILURE,
}


@dataclass
class WorkerUpdate:
    """Of one process, since it last spoke."""

    measurements: Measurements = field(default_factory=Measurements)
    records: list[ExamRecord] = field(default_factory=list)
    reports: list[ReceivedReport] = field(default_factory=list)
    is_last: bool = False


class UpdateBuffer:
    def __init__(self) -> None:
        self.news = WorkerUpdate()

    def take(self) -> WorkerUpdate:
        taken, self.news = self.news, WorkerUpdate()
        return taken


class _Attempt(StepRunner):
    """One try at a step, which is timed. Every device takes a failure for one, and goes no further.

    The profiles' own reactions would let a device that ignores a refusal hide it.
    """

    def __init__(self, device: "LoadDevice", service: str, is_repeat: bool) -> None:
        super().__init__(device.profile, device.plan, Step(service=service, title=service))
        self._room, self._is_repeat, self.acknowledged = device.room, is_repeat, 0

    @asynccontextmanager
    async def association(self, needs: Collection[str], **terms: Any) -> AsyncIterator[Association]:
        began = time.monotonic()
        async with super().association(needs, **terms) as association:
            self._room.news.measurements.latencies["association"].note(time.monotonic() - began)
            yield association

    def handle_response(
        self, response: Command, about: str, began: float, remedy: str = ""
    ) -> bool:
        code, operation = response.status or 0, response.operation
        had_arrived = self._is_repeat and self.step.service == "mpps" and not self.acknowledged
        if status.category(code) == "failure" and not (
            had_arrived and code == _STATUS_IF_REPEATED[operation]
        ):
            answer = status.explain_status(code, response.error_comment).rstrip(".")
            self.stop_step("status", f"The {operation.label} was answered with {answer}.", remedy)
        self.record(operation.label, about, code, began)
        self.acknowledged += 1
        return True

    def record(self, operation: str, about: str, code: int, began: float) -> None:
        latencies = self._room.news.measurements.latencies[f"{self.step.service} {operation}"]
        latencies.note(time.monotonic() - began)


class LoadDevice:
    def __init__(
        self, fleet: Fleet, number: int, kind: str, mould: ExamTemplate, room: UpdateBuffer
    ) -> None:
        self.profile, self.room = fleet.profiles[kind], room
        self.plan = replace(fleet.plan, calling_ae=fleet.title_of(number))
        self._fleet, self._mould, self._name = fleet, mould, f"{kind} {number + 1}"
        self._chance = random.Random(f"{fleet.seed} {number}")

    async def examine(self, due: float) -> None:
        """Its time runs from when it was due, so a device that is held up does not hide that."""
        cast, mould = IdentityMapper(new_id().hex), self._mould
        exam = Exam(cast.attributes(mould.order), True, step_uid=cast.text(mould.step_uid))
        study = text(exam.order, "StudyInstanceUID")
        entry = ExamRecord(
            device=self._name, salt=cast.salt, study_uid=study, step_uid=exam.step_uid
        )
        self.room.news.measurements.counts["begun"] += 1
        self.room.news.measurements.latencies["waiting for the device"].note(time.monotonic() - due)
        outcome = "cut off"
        try:
            is_whole = await self._play(cast, exam, entry)
            outcome = "completed" if is_whole else "failed"
            self.room.news.measurements.latencies["whole exam"].note(time.monotonic() - due)
        finally:
            self.room.news.measurements.counts.update((outcome, "ended"))
            self.room.news.records.append(entry)

    async def _play(self, cast: IdentityMapper, exam: Exam, entry: ExamRecord) -> bool:
        is_whole = True
        for place, action in enumerate(self.profile.workflow):
            if take := self._mould.acquisitions.get(place):
                exam.irradiations += take.irradiations
                for instance in map(cast.instance, take.files):
                    exam.add(instance)
                    uid = instance.outgoing.sop_instance_uid
                    entry.instances[uid] = SentInstance(mould=instance.path.name)
            elif (service := service_of(action)) in self.plan.peers and (
                step := self._step(action, exam, entry)
            ):
                is_whole &= await self._persist(service, step)
        return is_whole

    def _step(
        self, action: str, exam: Exam, entry: ExamRecord
    ) -> Callable[[_Attempt], Awaitable[object]] | None:
        profile = self.profile
        match service_of(action):
            case "echo":
                return lambda runner: echo(runner, self.plan.peers["echo"])
            case "worklist" if worklist := profile.worklist:
                return lambda runner: fetch_order(runner, worklist)
            case "mpps" if profile.mpps and (exam.has_mpps or action in mpps.CREATE_ACTIONS):
                station = self.plan.calling_ae or ""
                messages = mpps.build_messages(profile, action, exam, station)
                return lambda runner: self._report_step(runner, exam, entry, messages)
            case "storage" if exam.unsent:
                return lambda runner: self._store(runner, exam, entry)
            case "commitment" if exam.uncommitted:
                return lambda runner: self._commit(runner, exam, entry)
            case "query" if (query := profile.query) and exam.stored:
                return lambda runner: QueryStep(runner, query, exam).study()
            case "print" if film := profile.print:
                return lambda runner: PrintStep(runner, film, exam).print_films(in_colour_too=False)
        return None

    async def _persist(self, service: str, step: Callable[[_Attempt], Awaitable[object]]) -> bool:
        pauses, failed_at = back_off(longest=4), None
        while True:
            runner = _Attempt(self, service, is_repeat=failed_at is not None)
            with runner.recording():
                await step(runner)
            causes = [f.what for f in runner.step.findings if f.severity in ("failed", "lacking")]
            if not causes:
                self.room.news.measurements.counts[f"{service} steps"] += 1
                return True
            self.room.news.measurements.errors[service, causes[0]] += 1
            failed_at = failed_at or time.monotonic()
            if time.monotonic() - failed_at >= self._fleet.retry:
                return False
            await asyncio.sleep(next(pauses) * self._chance.uniform(0.5, 1.5))

    async def _report_step(
        self, runner: _Attempt, exam: Exam, entry: ExamRecord, messages: list[mpps.Message]
    ) -> None:
        assert self.profile.mpps
        try:
            await mpps.send(runner, self.profile.mpps, exam, messages)
        finally:
            for _ in range(runner.acknowledged):
                entry.step_status = text(messages.pop(0)[1], STATUS) or entry.step_status

    async def _store(self, runner: _Attempt, exam: Exam, entry: ExamRecord) -> None:
        def stored(reference: Reference, instance: Instance) -> None:
            exam.stored[reference] = instance
            exam.uncommitted.append(reference)
            entry.instances[instance.outgoing.sop_instance_uid].is_acknowledged = True
            self.room.news.measurements.counts.update(
                instances=1, bytes=instance.path.stat().st_size
            )

        assert self.profile.storage
        try:
            unwrapped = self.profile.storage.model_copy(update={"wraps_in": None})
            await store(runner, unwrapped, exam.unsent, stored)
        finally:
            exam.unsent = [
                each
                for each in exam.unsent
                if not entry.instances[each.outgoing.sop_instance_uid].is_acknowledged
            ]

    async def _commit(self, runner: _Attempt, exam: Exam, entry: ExamRecord) -> None:
        """It waits as long as the device holds its association. A later report goes to the port."""
        own = self.profile.commitment
        assert own
        while exam.uncommitted:
            await self._ask(runner, exam, entry, None if own.for_each == "job" else 1, own.hold)

    async def _ask(
        self, runner: _Attempt, exam: Exam, entry: ExamRecord, most: int | None, hold: float
    ) -> None:
        references, arrived = exam.uncommitted[:most], asyncio.Event()
        if self._chance.random() < self._fleet.decoys:
            references.append(Reference(references[0].sop_class_uid, new_uid()))

        async def provide(request: Request) -> None:
            if not (hold and request.association.is_open):
                return await request.data.skip()
            await receive_report(request, lambda report: self.room.news.reports.append(report))
            return arrived.set()

        ask = Ask(transaction_uid=new_uid(), references=references)
        async with runner.association([PUSH_MODEL], provider=provide) as association:
            began = time.monotonic()
            response = await ask.send(association, context_of(association, PUSH_MODEL))
            runner.handle_response(response.command, "", began)
            uids = [each.sop_instance_uid for each in references]
            asked = CommitmentRecord(transaction_uid=ask.transaction_uid, at=began, instances=uids)
            entry.commitments.append(asked)
            del exam.uncommitted[:most]
            with suppress(TimeoutError):
                await asyncio.wait_for(arrived.wait(), hold)
