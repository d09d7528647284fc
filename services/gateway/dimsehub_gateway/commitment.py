"""Storage commitment at the gateway: make each message durable, and report while we can."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress

import structlog

from dimsehub.contracts.calls.commitment import ANSWERED, DECISION, holding_key
from dimsehub.contracts.calls.jobs import ById
from dimsehub.dicom import status
from dimsehub.dicom.commitment import Ask, Report
from dimsehub.dicom.net.association import Request
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import CommitmentReported, CommitmentRequested
from dimsehub.platform.ports import Ports
from dimsehub.settings import SettingsSource
from dimsehub.util.ids import new_id
from dimsehub.util.tasks import through_outages, within
from dimsehub_gateway.announcing import announce

log = structlog.get_logger()

_HOLD = 5.0  # how long a dead gateway's hold on a report lasts
_GRACE = 0.05  # for a release that is right behind the request, which a report would collide with
_ANSWER_PATIENCE = 15.0


class CommitmentProvider:
    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source, self._ports = source, ports
        self._state, self._commitment = ports.state(), ports.calls("commitment")
        self._reporting: set[asyncio.Task[None]] = set()

    async def request(self, request: Request) -> None:
        ask = await Ask.read(request)
        agreement = request.association.agreement
        request_id = new_id()
        is_wanted_here = not self._source.current.caller(
            agreement.calling_ae
        ).report_on_new_association
        if is_wanted_here:
            await self._hold(request_id.hex)
        await announce(
            self._ports,
            ask,
            lambda attachment: CommitmentRequested(
                id=request_id,
                correlation_id=ask.transaction_uid,
                transaction_uid=ask.transaction_uid,
                calling_ae=agreement.calling_ae,
                called_ae=agreement.called_ae,
                attachment=attachment,
            ),
            timeout=self._source.current.dicom.timeouts.store,
        )
        await request.respond(status.SUCCESS)
        if is_wanted_here:
            task = asyncio.create_task(self._report_while_open(request, request_id.hex))
            self._reporting.add(task)
            task.add_done_callback(self._reporting.discard)

    async def report(self, request: Request) -> None:
        report = await Report.read(request)
        await announce(
            self._ports,
            report,
            lambda attachment: CommitmentReported(
                correlation_id=report.transaction_uid,
                transaction_uid=report.transaction_uid,
                calling_ae=request.association.agreement.calling_ae,
                attachment=attachment,
            ),
            timeout=self._source.current.dicom.timeouts.store,
        )
        await request.respond(status.SUCCESS)

    async def stop(self) -> None:
        """Its associations have ended, so each task is only letting go of its hold."""
        if self._reporting:
            await asyncio.wait(self._reporting, timeout=2)

    async def _report_while_open(self, request: Request, request_id: str) -> None:
        """Whatever goes wrong here, the commitment service reports on a new association."""
        async with self._holding(request_id):
            with suppress(DimsehubError, TimeoutError):
                if await self._report(request, ById(id=request_id)):
                    async for _ in self._commitment.ask(ANSWERED, ById(id=request_id)):
                        log.info("reported on the device's association", transaction=request_id)

    async def _report(self, request: Request, question: ById) -> bool:
        association = request.association
        deciding = asyncio.create_task(through_outages("report", lambda: self._decision(question)))
        ending = asyncio.create_task(association.ending.wait())
        await asyncio.wait([ending], timeout=_GRACE)
        await asyncio.wait([deciding, ending], return_when=asyncio.FIRST_COMPLETED)
        ending.cancel()
        if deciding.cancel() or not (report := deciding.result()):
            return False
        # Shielded, since a time-out in the middle of the message would abort the association.
        sending = asyncio.create_task(
            report.send(association, request.context, association.agreement.called_ae)
        )
        sending.add_done_callback(lambda task: task.cancelled() or task.exception())
        response = await within(_ANSWER_PATIENCE, asyncio.shield(sending))
        return status.category(response.status) != "failure"

    async def _decision(self, question: ById) -> Report | None:
        async with aclosing(self._commitment.ask(DECISION, question)) as decisions:
            return await anext((each.report async for each in decisions if each.report), None)

    @asynccontextmanager
    async def _holding(self, request_id: str) -> AsyncIterator[None]:
        async def renew() -> None:
            while True:
                await asyncio.sleep(_HOLD / 3)
                await self._hold(request_id)

        renewing = asyncio.create_task(renew())
        try:
            yield
        finally:
            renewing.cancel()
            with suppress(Unavailable):
                await self._state.delete(holding_key(request_id))

    async def _hold(self, request_id: str) -> None:
        with suppress(Unavailable, TimeoutError):  # at worst the device gets its report twice
            async with asyncio.timeout(1):
                await self._state.put(holding_key(request_id), "held", expires_in=_HOLD)
