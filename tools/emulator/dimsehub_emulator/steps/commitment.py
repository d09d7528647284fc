"""This module requests storage commitment, waits for the report, and checks it."""

import asyncio
import time
from functools import partial

from dimsehub.dicom.attributes import Attributes, sop_reference_item
from dimsehub.dicom.commitment import (
    COMMITMENT_PUSH_MODEL,
    CommitmentReport,
    CommitmentRequest,
    SopReference,
    explain_failure_reason,
)
from dimsehub.dicom.mpps import MPPS
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.dicom.net.scu import require_context
from dimsehub.dicom.uids import new_uid
from dimsehub.util.wording import count
from dimsehub_emulator.exam import Exam
from dimsehub_emulator.plan import Scenario
from dimsehub_emulator.profiles.schema import Commitment
from dimsehub_emulator.receiving.commitment_reports import Transaction
from dimsehub_emulator.receiving.listener import Listener
from dimsehub_emulator.step_runner import StepRunner, StepStopped

_SHORT_DELAY = 0.3  # seconds; replaces the device's delay unless --real-waits is given
_OFFLINE_SECONDS = 1.5  # how long the device is unreachable after its request, when offline


class CommitmentStep:
    """A CommitmentStep requests commitment for the stored instances of an exam."""

    def __init__(self, runner: StepRunner, behaviour: Commitment, listener: Listener) -> None:
        self._runner = runner
        self._behaviour = behaviour
        self._listener = listener
        self._is_offline = runner.plan.scenario is Scenario.OFFLINE

    async def commit(self, exam: Exam, *, is_last_try: bool) -> list[SopReference]:
        """Request commitment, and return the instances that the peer has not committed."""
        runner = self._runner
        behaviour = self._behaviour
        requested = exam.uncommitted
        exam.uncommitted = []
        await asyncio.sleep(
            min(behaviour.delay, _SHORT_DELAY) if runner.plan.max_wait else behaviour.delay
        )
        extra: Attributes = {}
        if behaviour.names_step:
            extra["ReferencedPerformedProcedureStepSequence"] = [
                sop_reference_item(MPPS, exam.step_uid)
            ]
        batches = [requested] if behaviour.for_each == "job" else [[each] for each in requested]
        failed: dict[SopReference, str] = {}
        for references in batches:
            request = partial(self._request, references, extra)
            transaction = await runner.with_retries(behaviour.repeats, request)
            failed |= _failures(references, await self._wait_for_report(transaction))
        runner.step.summary = (
            f"{len(requested) - len(failed):,} of {count(len(requested), 'instance')} committed, "
            f"after {transaction.seconds_until_report:.1f} s {transaction.how_received}."
        )
        remedy = (
            "Look for the cause in the peer's log. The peer may need more time before the request."
        )
        for what in failed.values():
            if is_last_try:
                runner.add_finding(
                    "failed", "not-committed", what, device=behaviour.uncommitted, remedy=remedy
                )
            else:
                device_reaction = "The device sends those instances again."
                runner.add_finding(
                    "warning", "not-committed", what, device=device_reaction, remedy=remedy
                )
        return list(failed)

    async def _request(self, references: list[SopReference], extra: Attributes) -> Transaction:
        """Send the N-ACTION, and keep the association open for a report as the device does."""
        runner = self._runner
        commitment_request = CommitmentRequest(transaction_uid=new_uid(), references=references)
        reports = self._listener.reports
        hold_seconds = 0 if self._is_offline else self._behaviour.hold
        transaction = reports[commitment_request.transaction_uid] = Transaction(runner)

        async def provide(request: DimseRequest) -> None:
            if hold_seconds and request.association.is_open:
                await reports.receive_report(runner, request, "on the same association")
            else:
                transaction.was_ignored = True
                await request.data.skip()

        if self._is_offline:
            self._listener.go_offline_for(_OFFLINE_SECONDS)
        async with runner.association([COMMITMENT_PUSH_MODEL], provider=provide) as association:
            began = time.monotonic()
            response = await commitment_request.send(
                association, require_context(association, COMMITMENT_PUSH_MODEL), extra
            )
            if not runner.handle_response(
                response.command, count(len(commitment_request.references), "instance"), began
            ):
                raise StepStopped
            await asyncio.wait([transaction.report_future], timeout=hold_seconds)
        return transaction

    async def _wait_for_report(self, transaction: Transaction) -> CommitmentReport:
        """Return the report, or stop the step if it does not arrive in time."""
        runner = self._runner
        expiry = self._behaviour.expiry
        listener = self._listener
        if listener.port_error and not transaction.report_future.done():
            what = f"The request was accepted, but no report can be received. {listener.port_error}"
            runner.add_finding(
                "untested", "port", what, remedy="Choose another address with --port or --host."
            )
            raise StepStopped
        timeout = runner.plan.max_wait or expiry
        await asyncio.wait([transaction.report_future], timeout=timeout)
        if transaction.report_future.done() and transaction.seconds_until_report <= expiry:
            return transaction.report_future.result()
        remedy = listener.registration_hint(runner.calling_ae)
        if transaction.report_future.done():
            check = "late-report"
            seconds = transaction.seconds_until_report
            what = f"The report took {seconds:.1f} s, but the device allows {expiry:g} s."
            remedy = "Configure the peer to report sooner, or raise the timeout on the device."
        elif transaction.was_ignored:
            check = "late-report"
            what = (
                "The report came only on the device's own association, after the device had "
                "stopped waiting there."
            )
        else:
            check = "no-report"
            what = f"No report came within {timeout:g} s."
            if timeout < expiry:
                remedy += f" The real device waits {expiry:g} s. Use --real-waits to wait as long."
        runner.add_finding("failed", check, what, device=self._behaviour.uncommitted, remedy=remedy)
        raise StepStopped


def _failures(requested: list[SopReference], report: CommitmentReport) -> dict[SopReference, str]:
    """Return a sentence for each requested instance that the report does not commit."""
    reasons = dict(report.failed)
    committed = set(report.committed)
    failures = {}
    for each in requested:
        if each in reasons:
            failures[each] = (
                f"An instance is not committed: {explain_failure_reason(reasons[each])}."
            )
        elif each not in committed:
            failures[each] = "The report does not mention a requested instance."
    return failures
