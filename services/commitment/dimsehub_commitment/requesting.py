"""As SCU: ask a peer to commit what we sent it, and tell storage what came of that."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.forwarding import SENT
from dimsehub.contracts.calls.jobs import ById
from dimsehub.dicom import commitment, status, uids
from dimsehub.dicom.commitment import PUSH_MODEL, Ask, Report, explain_reason
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Request, refuse_all
from dimsehub.dicom.net.commands import Operation
from dimsehub.events import CommitmentReported, CommitmentSettled, InstancesSent
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import Job, TryAgain
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.association_cache import KeptAssociations
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.settings import Peer, SettingsSource
from dimsehub_commitment.ledger import IN_ONE_EVENT, Ledger, Step, outcome_of
from dimsehub_commitment.tables import transactions
from dimsehub_commitment.uids_in_use import UidsInUse

log = structlog.get_logger()

UNANSWERED = ("asking", "awaiting")
_HELD_FOR_REPORT = 3.0  # a report that takes longer comes on an association of the peer's own


class Results:
    def __init__(self, ledger: Ledger, outbox: Outbox, blobs: BlobStore) -> None:
        self._ledger, self._outbox, self._blobs = ledger, outbox, blobs

    async def take_reported(self, events: list[CommitmentReported]) -> None:
        for event in events:
            if await self._unanswered(event.transaction_uid):
                await self.take(
                    await asyncio.to_thread(read_attachment, self._blobs, event.attachment, Report)
                )
            await asyncio.to_thread(self._blobs.delete, event.attachment)

    async def take(self, report: Report) -> None:
        if not (row := await self._unanswered(report.transaction_uid)):
            return
        # Only what is named as committed, under its right class, and not also as failed.
        why = {reference.sop_instance_uid: reason for reference, reason in report.failed}
        named, asked = set(report.committed), Ask(**row.asked).references
        committed = {each for each in asked if each in named and each.sop_instance_uid not in why}
        failed = [
            (r, why.get(r.sop_instance_uid, commitment.PROCESSING_FAILURE))
            for r in asked
            if r not in committed
        ]
        ours = Report(
            transaction_uid=report.transaction_uid, committed=sorted(committed), failed=failed
        )
        reasons = {
            each.sop_instance_uid: explain_reason(code)
            if each.sop_instance_uid in why
            else "the report left it out"
            for each, code in failed
        }
        await self._close(row, "done", reasons, **outcome_of("scu", ours))

    async def fail(self, row: Any, state: str, reason: str) -> None:
        reasons = {each.sop_instance_uid: reason for each in Ask(**row.asked).references}
        await self._close(row, state, reasons, reason=reason, committed=0)

    async def _close(self, row: Any, state: str, reasons: dict[str, str], **values: Any) -> None:
        asked = [reference.sop_instance_uid for reference in Ask(**row.asked).references]
        parts = [
            asked[start : start + IN_ONE_EVENT] for start in range(0, len(asked), IN_ONE_EVENT)
        ]
        events = [
            CommitmentSettled(
                correlation_id=row.correlation_id,
                peer=row.peer,
                batch=row.batch,
                committed=[uid for uid in part if uid not in reasons],
                failed={uid: reasons[uid] for uid in part if uid in reasons},
            )
            for part in parts
        ]

        def close(db: sa.Connection) -> None:
            if self._ledger.move(db, row.id, UNANSWERED, state, **values):
                self._outbox.add(db, events)

        await self._ledger.tables.write(close)
        self._outbox.wake()

    async def _unanswered(self, transaction_uid: str) -> Any:
        query = transactions.select().filter_by(transaction_uid=transaction_uid, role="scu")
        row = await self._ledger.tables.read(lambda db: db.execute(query).first())
        if not (row and row.state in UNANSWERED):
            log.info("report ignored", transaction_uid=transaction_uid, state=row and row.state)
            return None
        return row


class Batches:
    def __init__(
        self,
        source: SettingsSource,
        ledger: Ledger,
        in_use: UidsInUse,
        storage: Calls,
        wake: Callable[[], None],
    ) -> None:
        self._source, self._ledger, self._in_use, self._storage = source, ledger, in_use, storage
        self._wake = wake

    async def take(self, events: list[InstancesSent]) -> None:
        for event in events:
            peer = self._source.current.peers.get(event.peer, Peer())
            if peer.commitment:
                pages = self._storage.ask(SENT, ById(id=event.batch))
                sent = [reference async for page in pages for reference in page.references]
                for group in (
                    [[each] for each in sent] if peer.commitment_for == "instance" else [sent]
                ):
                    # From the batch, so that the event has this effect only once.
                    names = [group[0].sop_instance_uid] if peer.commitment_for == "instance" else []
                    ask = Ask(
                        transaction_uid=uids.derived_uid(event.batch, *names), references=group
                    )
                    if group:
                        await self.open(
                            ask,
                            event.peer,
                            event.batch,
                            event.correlation_id,
                            peer.commitment_delay,
                        )

    async def open(
        self, ask: Ask, title: str, batch: str, correlation_id: str, delay: float
    ) -> str:
        peer = self._source.current.peers.get(title, Peer())
        own_id = f"{int(ask.transaction_uid.removeprefix('2.25.')):032x}"
        expires_at = await self._ledger.deadline(delay + peer.commitment_expiry)
        await self._in_use.claim(ask.transaction_uid, own_id, expires_at)
        values: dict[str, Any] = {
            "id": own_id,
            "role": "scu",
            "state": "asking",
            "expires_at": expires_at,
        }
        values |= {"peer": title, "called_ae": peer.commitment_node or title}
        values |= {"batch": batch, "correlation_id": correlation_id}
        await self._ledger.tables.write(partial(self._ledger.open, ask=ask, delay=delay, **values))
        self._wake()
        return own_id


class Asking(Step):
    state = "asking"

    def __init__(self, source: SettingsSource, ledger: Ledger, results: Results) -> None:
        self._source, self.ledger, self._results = source, ledger, results
        self.associations = KeptAssociations(PeerConnector(source), _HELD_FOR_REPORT)

    async def run(self, job: Job) -> None:
        row, settings = await self.ledger.get(job.subject), self._source.current
        if not row or row.state != self.state:
            return
        address, offers = Address.of(row.called_ae, settings), [scu.offer(PUSH_MODEL)]
        async with self.associations.use(
            address, offers, provider=self._take_report
        ) as association:
            context = association.context_for(PUSH_MODEL)
            response = context and await Ask(**row.asked).send(association, context)
        if not response:
            await self._results.fail(
                row, "refused", f"{row.called_ae} does not offer storage commitment."
            )
        elif status.lacks_resources(response.status):
            raise TryAgain(f"{row.called_ae} has no resources for the request.")
        elif status.category(response.status) == "failure":
            reason = f"{row.called_ae} answered with {status.explain_status(response.status)}."
            await self._results.fail(row, "refused", reason)
        else:
            # The peer gets its full time, however long it took to reach it.
            expiry = settings.peers.get(row.peer, Peer()).commitment_expiry
            expires_at = await self.ledger.deadline(expiry)
            await self.ledger.tables.write(
                lambda db: self.ledger.move(
                    db, row.id, [self.state], "awaiting", expires_at=expires_at
                )
            )

    async def _take_report(self, request: Request) -> None:
        if request.command.operation is not Operation.N_EVENT_REPORT:
            await refuse_all(request)
        await self._results.take(await Report.read(request))
        await request.respond(status.SUCCESS)
