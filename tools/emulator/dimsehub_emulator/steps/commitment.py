"""Ask for commitment, wait for the report as the device does, and check it."""

import asyncio
import time
from functools import partial

from dimsehub.dicom.attributes import Attributes, reference
from dimsehub.dicom.commitment import PUSH_MODEL, Ask, Reference, Report, explain_reason
from dimsehub.dicom.mpps import MPPS
from dimsehub.dicom.net.association import Request
from dimsehub.dicom.net.scu import context_of
from dimsehub.dicom.uids import new_uid
from dimsehub.util.wording import count
from dimsehub_emulator.exam import Exam
from dimsehub_emulator.plan import Scenario
from dimsehub_emulator.profiles.schema import Commitment
from dimsehub_emulator.receiving.listener import Listener
from dimsehub_emulator.receiving.reports import Transaction
from dimsehub_emulator.scene import Scene, Stop

_SHORT_DELAY = 0.3
_AWAY = 1.5  # how long a device that is off line stays so after its request


class Committing:
    def __init__(self, scene: Scene, own: Commitment, listener: Listener) -> None:
        self._scene, self._own, self._listener = scene, own, listener
        self._is_away = scene.plan.scenario is Scenario.OFFLINE

    async def commit(self, exam: Exam, *, is_last_try: bool) -> list[Reference]:
        """Returns what the peer has failed to commit."""
        scene, own = self._scene, self._own
        asked, exam.uncommitted, failed = exam.uncommitted, [], dict[Reference, str]()
        await asyncio.sleep(min(own.delay, _SHORT_DELAY) if scene.plan.patience else own.delay)
        step: Attributes = {
            "ReferencedPerformedProcedureStepSequence": [reference(MPPS, exam.step_uid)]
        }
        for references in [asked] if own.for_each == "job" else [[each] for each in asked]:
            request = partial(self._request, references, step if own.names_step else {})
            transaction = await scene.repeating(own.repeats, request)
            failed |= _failures(references, await self._report(transaction))
        scene.step.summary = (
            f"{len(asked) - len(failed):,} of {count(len(asked), 'instance')} committed, "
            f"after {transaction.took:.1f} s {transaction.way}."
        )
        for what in failed.values():
            remedy = "The peer's log has the cause. It may need longer before it is asked."
            if is_last_try:
                scene.find("failed", "not-committed", what, own.uncommitted, remedy)
            else:
                scene.find("warning", "not-committed", what, "It sends those again.", remedy)
        return list(failed)

    async def _request(self, references: list[Reference], more: Attributes) -> Transaction:
        scene, ask = self._scene, Ask(transaction_uid=new_uid(), references=references)
        reports = self._listener.reports
        hold = self._own.hold * (not self._is_away)
        transaction = reports[ask.transaction_uid] = Transaction(scene)

        async def provide(request: Request) -> None:
            if hold and request.association.is_open:
                await reports.take(scene, request, "on the same association")
            else:
                transaction.was_ignored = True
                await request.data.skip()

        if self._is_away:
            self._listener.leave_for(_AWAY)
        async with scene.association([PUSH_MODEL], provider=provide) as association:
            began = time.monotonic()
            response = await ask.send(association, context_of(association, PUSH_MODEL), more)
            if not scene.heed(response.command, count(len(ask.references), "instance"), began):
                raise Stop
            await asyncio.wait([transaction.arrived], timeout=hold)
        return transaction

    async def _report(self, transaction: Transaction) -> Report:
        scene, own, listener = self._scene, self._own, self._listener
        if listener.trouble and not transaction.arrived.done():
            what = f"The request was taken, but no report can be awaited. {listener.trouble}"
            scene.find("untested", "port", what, "", "Choose another with --port or --host.")
            raise Stop
        await asyncio.wait(
            [transaction.arrived], timeout=(patience := scene.plan.patience or own.expiry)
        )
        remedy = listener.registration(scene.title)
        if transaction.arrived.done() and transaction.took <= own.expiry:
            return transaction.arrived.result()
        if transaction.arrived.done():
            check, remedy = "late-report", "Have the peer report sooner, or raise the expiry."
            what = f"The report took {transaction.took:.1f} s, of {own.expiry:g} s allowed."
        elif transaction.was_ignored:
            check = "late-report"
            what = "The report came only on the device's own association, after it had let that go."
        else:
            check, what = "no-report", f"No report came within {patience:g} s."
            remedy += f" The device waits {own.expiry:g} s; so does --real-waits." * (
                patience < own.expiry
            )
        scene.find("failed", check, what, own.uncommitted, remedy)
        raise Stop


def _failures(asked: list[Reference], report: Report) -> dict[Reference, str]:
    reasons, committed = dict(report.failed), set(report.committed)
    return {
        each: f"An instance is not committed: {explain_reason(reasons[each])}."
        if each in reasons
        else "The report leaves an instance out."
        for each in asked
        if each in reasons or each not in committed
    }
