"""Commitment reports as they reach the device, on its own association or on a new one."""

import asyncio
import time
from dataclasses import dataclass, field

from dimsehub.dicom import status
from dimsehub.dicom.commitment import Report
from dimsehub.dicom.net.association import Request
from dimsehub.dicom.status import Refusal
from dimsehub_emulator.step_runner import StepRunner


@dataclass
class Transaction:
    run_step: StepRunner
    began: float = field(default_factory=time.monotonic)
    arrived: asyncio.Future[Report] = field(default_factory=asyncio.Future)
    took: float = 0
    way: str = ""
    was_ignored: bool = False  # a report came on an association that the device had given up


class PendingTransactions(dict[str, Transaction]):
    """By Transaction UID."""

    async def take(self, runner: StepRunner, request: Request, way: str) -> None:
        try:
            report = await Report.read(request)
        except Refusal as error:
            what, device = f"A report is malformed: {error}.", "It refuses the report."
            runner.find("failed", "malformed", what, device, "Tell the peer's vendor.")
            raise
        if not (transaction := self.get(report.transaction_uid)):
            # Most likely one of an earlier run, whose emulator had left.
            what, device = "A report names an unknown transaction.", "It refuses the report."
            runner.find("warning", "unknown-transaction", what, device, "")
            raise Refusal(status.PROCESSING_FAILURE, "No such transaction")
        if (request.command.event_type == 1) == bool(report.failed):
            what = f"The report's event type {request.command.event_type} does not fit its lists."
            device = "It goes by the event type, and may delete images that are not safe."
            runner.find("failed", "event-type", what, device, "Tell the peer's vendor.")
        await request.respond(status.SUCCESS)
        if not transaction.arrived.done():
            transaction.run_step.record("N-EVENT-REPORT", way, status.SUCCESS, transaction.began)
            transaction.took, transaction.way = time.monotonic() - transaction.began, way
            transaction.arrived.set_result(report)
