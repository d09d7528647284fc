"""Storage commitment at the gateway.

The gateway makes each request and each report durable, and the commitment service decides what to
do. If the device keeps its association open, the gateway also sends the report on it.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress

import structlog

from dimsehub.contracts.calls.commitment import ANSWERED, DECISION, open_association_key
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.dicom import status
from dimsehub.dicom.commitment import CommitmentReport, CommitmentRequest
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import CommitmentReported, CommitmentRequested
from dimsehub.platform.ports import Ports
from dimsehub.settings import SettingsSource
from dimsehub.util.ids import new_id
from dimsehub.util.tasks import retry_during_outages, with_timeout
from dimsehub_gateway.durable_messages import publish_with_attachment

log = structlog.get_logger()

_MARKER_LIFETIME = 5.0  # seconds until the marker of a gateway that has died expires
# Many devices release right after their request. Wait this long, so as not to collide with that.
_RELEASE_GRACE = 0.05
_RESPONSE_TIMEOUT = 15.0


class CommitmentProvider:
    """Handles commitment requests from devices (N-ACTION) and reports from archives.

    While a report can still go out on the device's own association, a marker in the shared state
    tells the commitment service not to open a new one.
    """

    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source = source
        self._ports = ports
        self._state = ports.state()
        self._commitment = ports.calls("commitment")
        self._report_tasks: set[asyncio.Task[None]] = set()

    async def request(self, request: DimseRequest) -> None:
        commitment = await CommitmentRequest.read(request)
        negotiated = request.association.negotiated
        request_id = new_id()
        peer = self._source.current.caller(negotiated.calling_ae)
        reports_here = not peer.report_on_new_association
        if reports_here:
            await self._set_marker(request_id.hex)
        await publish_with_attachment(
            self._ports,
            commitment,
            lambda attachment: CommitmentRequested(
                id=request_id,
                correlation_id=commitment.transaction_uid,
                transaction_uid=commitment.transaction_uid,
                calling_ae=negotiated.calling_ae,
                called_ae=negotiated.called_ae,
                attachment=attachment,
            ),
            timeout=self._source.current.dicom.timeouts.store,
        )
        await request.respond(status.SUCCESS)
        if reports_here:
            task = asyncio.create_task(self._report_while_open(request, request_id.hex))
            self._report_tasks.add(task)
            task.add_done_callback(self._report_tasks.discard)

    async def report(self, request: DimseRequest) -> None:
        report = await CommitmentReport.read(request)
        await publish_with_attachment(
            self._ports,
            report,
            lambda attachment: CommitmentReported(
                correlation_id=report.transaction_uid,
                transaction_uid=report.transaction_uid,
                calling_ae=request.association.negotiated.calling_ae,
                attachment=attachment,
            ),
            timeout=self._source.current.dicom.timeouts.store,
        )
        await request.respond(status.SUCCESS)

    async def stop(self) -> None:
        """Wait for the report tasks. Their associations have ended, so they only remove markers."""
        if self._report_tasks:
            await asyncio.wait(self._report_tasks, timeout=2)

    async def _report_while_open(self, request: DimseRequest, request_id: str) -> None:
        """Try to report on this association. If that fails, the commitment service opens one."""
        async with self._keep_marker(request_id):
            with suppress(DimsehubError, TimeoutError):
                if await self._send_report(request, IdRequest(id=request_id)):
                    async for _ in self._commitment.request(ANSWERED, IdRequest(id=request_id)):
                        log.info("reported on the device's association", transaction=request_id)

    async def _send_report(self, request: DimseRequest, transaction: IdRequest) -> bool:
        """Wait for the decision and send it. Return whether the device accepted the report."""
        association = request.association
        deciding = asyncio.create_task(
            retry_during_outages("report", lambda: self._await_decision(transaction))
        )
        ending = asyncio.create_task(association.ending.wait())
        await asyncio.wait([ending], timeout=_RELEASE_GRACE)
        await asyncio.wait([deciding, ending], return_when=asyncio.FIRST_COMPLETED)
        ending.cancel()
        if not deciding.done():  # the association ended first
            deciding.cancel()
            return False
        report = deciding.result()
        if not report:
            return False
        # The task is shielded, because cancelling it in the middle of the message would abort the
        # association. The callback stops asyncio from logging an error that nobody awaits.
        sending = asyncio.create_task(
            report.send(association, request.context, association.negotiated.called_ae)
        )
        sending.add_done_callback(lambda task: task.cancelled() or task.exception())
        response = await with_timeout(_RESPONSE_TIMEOUT, asyncio.shield(sending))
        return status.category(response.status) != "failure"

    async def _await_decision(self, transaction: IdRequest) -> CommitmentReport | None:
        async with aclosing(self._commitment.request(DECISION, transaction)) as decisions:
            return await anext(
                (decision.report async for decision in decisions if decision.report), None
            )

    @asynccontextmanager
    async def _keep_marker(self, request_id: str) -> AsyncIterator[None]:
        """Keep the marker alive during the block, and remove it afterwards."""

        async def renew() -> None:
            while True:
                await asyncio.sleep(_MARKER_LIFETIME / 3)
                await self._set_marker(request_id)

        renewing = asyncio.create_task(renew())
        try:
            yield
        finally:
            renewing.cancel()
            with suppress(Unavailable):
                await self._state.delete(open_association_key(request_id))

    async def _set_marker(self, request_id: str) -> None:
        with suppress(Unavailable, TimeoutError):  # at worst the device gets its report twice
            async with asyncio.timeout(1):
                await self._state.put(
                    open_association_key(request_id), "held", expires_in=_MARKER_LIFETIME
                )
