"""The SCU role: request commitment from an archive, and pass its report on to storage."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.forwarding import SENT
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.dicom import commitment, status, uids
from dimsehub.dicom.commitment import (
    COMMITMENT_PUSH_MODEL,
    CommitmentReport,
    CommitmentRequest,
    SopReference,
    explain_failure_reason,
)
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import DimseRequest, refuse_all
from dimsehub.dicom.net.commands import Operation
from dimsehub.events import CommitmentReported, CommitmentSettled, InstancesSent
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.jobs import Job, RetryableJobError
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.association_cache import AssociationCache
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.settings import Peer, SettingsSource
from dimsehub_commitment.repository import (
    Transaction,
    TransactionJob,
    TransactionRepository,
    count_result,
)
from dimsehub_commitment.uid_registry import TransactionUidRegistry

log = structlog.get_logger()

_STATES_WITHOUT_REPORT = ("asking", "awaiting")
# The association stays open this long. An archive that reports later must open its own.
_WAIT_FOR_REPORT = 3.0


class ReportHandler:
    """Ends a transaction with the archive's report, and tells storage what was committed."""

    def __init__(self, repository: TransactionRepository, blobs: BlobStore) -> None:
        self._repository = repository
        self._blobs = blobs

    async def handle_events(self, events: list[CommitmentReported]) -> None:
        """Apply the reports that a gateway has received."""
        for event in events:
            if await self._find_open(event.transaction_uid):
                read = partial(read_attachment, self._blobs, event.attachment, CommitmentReport)
                await self.apply(await asyncio.to_thread(read))
            await asyncio.to_thread(self._blobs.delete, event.attachment)

    async def apply(self, report: CommitmentReport) -> None:
        """End the report's transaction, if that is still open.

        An instance is committed only if the report lists it as committed with the right SOP class,
        and does not also list it as failed.
        """
        transaction = await self._find_open(report.transaction_uid)
        if transaction is None:
            return
        listed_as_committed = set(report.committed)
        failure_codes = {reference.sop_instance_uid: code for reference, code in report.failed}
        committed: set[SopReference] = set()
        failed: list[tuple[SopReference, int]] = []
        reasons: dict[str, str] = {}
        for reference in transaction.parse_request().references:
            uid = reference.sop_instance_uid
            if uid in failure_codes:
                failed.append((reference, failure_codes[uid]))
                reasons[uid] = explain_failure_reason(failure_codes[uid])
            elif reference in listed_as_committed:
                committed.add(reference)
            else:
                failed.append((reference, commitment.PROCESSING_FAILURE))
                reasons[uid] = "the report left it out"
        result = CommitmentReport(
            transaction_uid=report.transaction_uid, committed=sorted(committed), failed=failed
        )
        await self._close(transaction, "done", reasons, **count_result("scu", result))

    async def fail(self, transaction: Transaction, state: str, reason: str) -> None:
        """End a transaction that has no report, with all its instances failed for this reason."""
        reasons = {each.sop_instance_uid: reason for each in transaction.parse_request().references}
        await self._close(transaction, state, reasons, reason=reason, committed=0)

    async def _close(
        self, transaction: Transaction, state: str, reasons: dict[str, str], **values: Any
    ) -> None:
        """End the transaction. Every instance that has no entry in `reasons` is committed."""
        repository = self._repository
        events = [
            CommitmentSettled(
                correlation_id=transaction.correlation_id,
                peer=transaction.peer,
                batch=transaction.batch,
                committed=[uid for uid in batch if uid not in reasons],
                failed={uid: reasons[uid] for uid in batch if uid in reasons},
            )
            for batch in transaction.uid_batches()
        ]

        def close(db: sa.Connection) -> None:
            if repository.change_state(db, transaction.id, _STATES_WITHOUT_REPORT, state, **values):
                repository.outbox.add(db, events)

        await repository.tables.write(close)
        repository.outbox.wake()

    async def _find_open(self, transaction_uid: str) -> Transaction | None:
        transaction = await self._repository.find(transaction_uid=transaction_uid, role="scu")
        state = transaction.state if transaction else None
        if state not in _STATES_WITHOUT_REPORT:
            log.info("report ignored", transaction_uid=transaction_uid, state=state)
            return None
        return transaction


class SentInstancesHandler:
    """Creates transactions for the instances that storage has sent to a peer with `commitment`."""

    def __init__(
        self,
        source: SettingsSource,
        repository: TransactionRepository,
        uid_registry: TransactionUidRegistry,
        storage: Calls,
        wake_runner: Callable[[], None],
    ) -> None:
        self._source = source
        self._repository = repository
        self._uid_registry = uid_registry
        self._storage = storage
        self._wake_runner = wake_runner

    async def handle_events(self, events: list[InstancesSent]) -> None:
        for event in events:
            peer = self._source.current.peers.get(event.peer, Peer())
            if not peer.commitment:
                continue
            pages = self._storage.request(SENT, IdRequest(id=event.batch))
            sent = [reference async for page in pages for reference in page.references]
            for request in _requests_for(event.batch, sent, peer):
                await self.create_transaction(
                    request, event.peer, event.batch, event.correlation_id, peer.commitment_delay
                )

    async def create_transaction(
        self,
        request: CommitmentRequest,
        ae_title: str,
        batch: str,
        correlation_id: str,
        delay: float = 0,
    ) -> str:
        """Create a transaction whose request is sent after `delay` seconds, and return its ID."""
        peer = self._source.current.peers.get(ae_title, Peer())
        # The hub's UIDs are UUIDs under the root 2.25 (PS3.5 B.2). The ID is that UUID.
        transaction_id = f"{int(request.transaction_uid.removeprefix('2.25.')):032x}"
        expires_at = await self._repository.deadline(delay + peer.commitment_expiry)
        await self._uid_registry.claim(request.transaction_uid, transaction_id, expires_at)
        create = partial(
            self._repository.create,
            request=request,
            delay=delay,
            id=transaction_id,
            role="scu",
            state="asking",
            expires_at=expires_at,
            peer=ae_title,
            called_ae=peer.commitment_node or ae_title,
            batch=batch,
            correlation_id=correlation_id,
        )
        await self._repository.tables.write(create)
        self._wake_runner()
        return transaction_id


def _requests_for(batch: str, sent: list[SopReference], peer: Peer) -> list[CommitmentRequest]:
    """Return one request for the whole batch, or one for each instance if the peer needs that.

    The Transaction UIDs are derived from the batch, so that a repeated event creates nothing new.
    """
    if peer.commitment_for == "instance":
        return [
            CommitmentRequest(
                transaction_uid=uids.derived_uid(batch, each.sop_instance_uid), references=[each]
            )
            for each in sent
        ]
    return (
        [CommitmentRequest(transaction_uid=uids.derived_uid(batch), references=sent)]
        if sent
        else []
    )


class RequestJob(TransactionJob):
    """Sends a transaction's request to the archive as an N-ACTION."""

    state = "asking"

    def __init__(
        self, source: SettingsSource, repository: TransactionRepository, reports: ReportHandler
    ) -> None:
        super().__init__(source, repository)
        self._reports = reports
        self.associations = AssociationCache(PeerConnector(source), _WAIT_FOR_REPORT)

    async def run(self, job: Job) -> None:
        transaction = await self._load(job)
        if transaction is None:
            return
        settings = self._source.current
        archive = transaction.called_ae
        response = None
        async with self.associations.use(
            Address.of(archive, settings),
            [scu.uncompressed_context(COMMITMENT_PUSH_MODEL)],
            provider=self._receive_report,
        ) as association:
            if context := association.context_for(COMMITMENT_PUSH_MODEL):
                response = await transaction.parse_request().send(association, context)
        if response is None:
            reason = f"{archive} does not offer storage commitment."
            await self._reports.fail(transaction, "refused", reason)
        elif status.is_out_of_resources(response.status):
            raise RetryableJobError(f"{archive} has no resources for the request.")
        elif status.category(response.status) == "failure":
            reason = f"{archive} refused the request with {status.explain_status(response.status)}."
            await self._reports.fail(transaction, "refused", reason)
        else:
            # The archive's time to report starts now, however long it took to reach the archive.
            expiry = settings.peers.get(transaction.peer, Peer()).commitment_expiry
            expires_at = await self._repository.deadline(expiry)
            await self._repository.commit_state(
                transaction.id, [self.state], "awaiting", expires_at=expires_at
            )

    async def _receive_report(self, request: DimseRequest) -> None:
        """Handle an N-EVENT-REPORT that arrives on the association of the request."""
        if request.command.operation is not Operation.N_EVENT_REPORT:
            await refuse_all(request)
        await self._reports.apply(await CommitmentReport.read(request))
        await request.respond(status.SUCCESS)
