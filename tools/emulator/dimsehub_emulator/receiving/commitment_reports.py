"""This module matches incoming storage commitment reports with the device's requests.

In a finding, `device` is a sentence that says how the real device would react.
"""

import asyncio
import time
from dataclasses import dataclass, field

from dimsehub.dicom import status
from dimsehub.dicom.commitment import CommitmentReport
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.dicom.status import DimseFailure
from dimsehub_emulator.step_runner import StepRunner


@dataclass
class Transaction:
    """A Transaction is a storage commitment request that waits for its report."""

    runner: StepRunner  # the runner of the step that sent the request
    requested_at: float = field(default_factory=time.monotonic)
    report_future: asyncio.Future[CommitmentReport] = field(default_factory=asyncio.Future)
    seconds_until_report: float = 0
    how_received: str = ""  # such as "on a new association"
    # True if a report came on the request's association after the device had stopped waiting there.
    was_ignored: bool = False


class PendingTransactions(dict[str, Transaction]):
    """This dictionary holds the device's transactions by Transaction UID."""

    async def receive_report(
        self, runner: StepRunner, request: DimseRequest, how_received: str
    ) -> None:
        """Check a report, respond to it, and pass it to the step that waits for it."""
        try:
            report = await CommitmentReport.read(request)
        except DimseFailure as error:
            runner.add_finding(
                "failed",
                "malformed",
                f"A commitment report is malformed: {error}.",
                device="The device refuses the report.",
                remedy="Tell the peer's vendor.",
            )
            raise
        transaction = self.get(report.transaction_uid)
        if not transaction:
            # This is most likely a late report for an earlier run of the emulator.
            runner.add_finding(
                "warning",
                "unknown-transaction",
                "A commitment report names an unknown transaction.",
                device="The device refuses the report.",
            )
            raise DimseFailure(status.PROCESSING_FAILURE, "The Transaction UID is unknown")
        claims_success = request.command.event_type == 1
        if claims_success == bool(report.failed):
            runner.add_finding(
                "failed",
                "event-type",
                f"The report's event type {request.command.event_type} contradicts its lists of "
                "instances.",
                device="The device trusts the event type, and may delete images that are not safe.",
                remedy="Tell the peer's vendor.",
            )
        await request.respond(status.SUCCESS)
        if not transaction.report_future.done():
            transaction.runner.record(
                "N-EVENT-REPORT", how_received, status.SUCCESS, transaction.requested_at
            )
            transaction.seconds_until_report = time.monotonic() - transaction.requested_at
            transaction.how_received = how_received
            transaction.report_future.set_result(report)
