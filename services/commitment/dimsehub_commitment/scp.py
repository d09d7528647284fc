"""The SCP role: accept a device's request, check each instance, and report (PS3.4 J.3)."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.commitment import CommitmentDecision, open_association_key
from dimsehub.contracts.calls.forwarding import CHECK, CheckInstancesRequest, InstanceCheck
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.dicom import commitment, status, uids
from dimsehub.dicom.commitment import (
    COMMITMENT_PUSH_MODEL,
    CommitmentReport,
    CommitmentRequest,
    SopReference,
)
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.negotiation import RoleSelection
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import CommitmentRequested
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.jobs import Job, JobDeferred, RetryableJobError
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.association_cache import AssociationCache
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.state import SharedState
from dimsehub.settings import SettingsSource
from dimsehub_commitment.repository import TransactionJob, TransactionRepository, count_result
from dimsehub_commitment.uid_registry import TransactionUidRegistry

# How long a report job waits for a gateway that may report on the device's own association. A
# running gateway gives up sooner. The key of a crashed one expires only by the wall clock.
_MAX_WAIT_FOR_GATEWAY = 30.0
_COMMITTED = 0  # in place of a Failure Reason


class RequestHandler:
    """Creates a transaction for each request that a gateway has received from a device."""

    def __init__(
        self,
        source: SettingsSource,
        repository: TransactionRepository,
        uid_registry: TransactionUidRegistry,
        blobs: BlobStore,
        wake_runner: Callable[[], None],
    ) -> None:
        self._source = source
        self._repository = repository
        self._uid_registry = uid_registry
        self._blobs = blobs
        self._wake_runner = wake_runner

    async def handle_events(self, events: list[CommitmentRequested]) -> None:
        for event in events:
            if not await self._repository.find(id=event.id.hex):
                await self._create_transaction(event)
                self._wake_runner()
            await asyncio.to_thread(self._blobs.delete, event.attachment)

    async def wait_for_report(self, request: IdRequest) -> AsyncGenerator[CommitmentDecision]:
        """Yield empty responses while the instances are being checked, and then the report.

        The gateway calls this while the device's association is open. If the transaction ends in
        another way, the stream ends without a report.
        """
        pause = 0.01
        while True:
            transaction = await self._repository.find(id=request.id)
            if transaction and transaction.state != "checking":
                break
            yield CommitmentDecision()
            pause = min(pause * 1.3, 0.5)
            await asyncio.sleep(pause)
        if transaction.state == "reporting":
            yield CommitmentDecision(report=transaction.parse_report())

    async def _create_transaction(self, event: CommitmentRequested) -> None:
        request = await asyncio.to_thread(
            read_attachment, self._blobs, event.attachment, CommitmentRequest
        )
        expiry = self._source.current.commitment.expiry
        expires_at = await self._repository.deadline(expiry, since=event.time)
        values: dict[str, Any] = {
            "id": event.id.hex,
            "role": "scp",
            "state": "checking",
            "expires_at": expires_at,
            "peer": event.calling_ae,
            "called_ae": event.called_ae,
            "correlation_id": event.correlation_id,
        }
        owner_id = await self._uid_registry.claim(request.transaction_uid, event.id.hex, expires_at)
        if owner_id != event.id.hex and await self._conflicts(owner_id, event.calling_ae, request):
            failed = [(each, commitment.DUPLICATE_TRANSACTION) for each in request.references]
            report = CommitmentReport(
                transaction_uid=request.transaction_uid, committed=[], failed=failed
            )
            values |= {"state": "reporting", **count_result("scp", report)}
        await self._repository.tables.write(
            lambda db: self._repository.create(db, request, **values)
        )

    async def _conflicts(
        self, earlier_id: str, calling_ae: str, request: CommitmentRequest
    ) -> bool:
        """Return whether the earlier transaction with this UID is for a different request.

        A device that missed the N-ACTION response repeats its request, which is not a conflict.
        """
        earlier = await self._repository.find(id=earlier_id)
        if earlier is None:
            return False
        same_instances = set(earlier.parse_request().references) == set(request.references)
        return earlier.peer != calling_ae or not same_instances


class CheckJob(TransactionJob):
    """Has storage verify the requested instances, and turns the results into the report."""

    state = "checking"

    def __init__(
        self, source: SettingsSource, repository: TransactionRepository, storage: Calls
    ) -> None:
        super().__init__(source, repository)
        self._storage = storage

    async def run(self, job: Job) -> None:
        transaction = await self._load(job)
        if transaction is None:
            return
        repository = self._repository
        settings = self._source.current
        request = transaction.parse_request()
        archive = settings.caller(transaction.peer).commit_after
        if archive and job.age < settings.commitment.archive_wait:
            reasons, studies = await self._check(
                request, transaction.peer, archive, read_back=False
            )
            if pending := reasons.count(commitment.RESOURCE_LIMITATION):
                await repository.tables.write(
                    lambda db: repository.link_studies(db, transaction.id, studies)
                )
                pause = min(0.5 + job.age / 10, 15)
                raise JobDeferred(
                    pause, f"Waiting for {archive} to commit {pending} of its instances."
                )
        reasons, studies = await self._check(request, transaction.peer, archive, read_back=True)
        results = list(zip(request.references, reasons, strict=True))
        report = CommitmentReport(
            transaction_uid=request.transaction_uid,
            committed=[reference for reference, reason in results if reason == _COMMITTED],
            failed=[(reference, reason) for reference, reason in results if reason != _COMMITTED],
        )
        values = count_result("scp", report)

        def save(db: sa.Connection) -> None:
            repository.link_studies(db, transaction.id, studies)
            repository.change_state(db, transaction.id, [self.state], "reporting", **values)

        await repository.tables.write(save)

    async def _check(
        self, request: CommitmentRequest, requester: str, archive: str | None, *, read_back: bool
    ) -> tuple[list[int], set[str]]:
        """Return the Failure Reason for each reference, and the studies of the stored instances."""
        check = CheckInstancesRequest(
            sop_instance_uids=[reference.sop_instance_uid for reference in request.references],
            read_back=read_back,
            archive=archive,
            requester=requester,
        )
        pages = self._storage.request(CHECK, check)
        stored = {each.sop_instance_uid: each async for page in pages for each in page.found}
        reasons = [
            _failure_reason(reference, stored.get(reference.sop_instance_uid), archive)
            for reference in request.references
        ]
        return reasons, {each.study for each in stored.values() if each.study}


def _failure_reason(
    reference: SopReference, stored: InstanceCheck | None, archive: str | None
) -> int:
    """Return the Failure Reason for one instance (PS3.3 C.14.1.1), or `_COMMITTED`."""
    if not uids.is_storage_class(reference.sop_class_uid):
        return commitment.CLASS_NOT_SUPPORTED
    if stored is None:
        return commitment.NO_SUCH_INSTANCE
    if stored.sop_class_uid != reference.sop_class_uid:
        return commitment.CLASS_CONFLICT
    if not stored.is_intact or stored.at_archive == "failed":
        return commitment.PROCESSING_FAILURE
    if archive and stored.at_archive != "committed":
        return commitment.RESOURCE_LIMITATION
    return _COMMITTED


class ReportJob(TransactionJob):
    """Sends the report to the device as an N-EVENT-REPORT, on an association that the hub opens."""

    state = "reporting"

    def __init__(
        self, source: SettingsSource, repository: TransactionRepository, shared_state: SharedState
    ) -> None:
        super().__init__(source, repository)
        self._shared_state = shared_state
        self.associations = AssociationCache(PeerConnector(source), idle=0.2)

    async def run(self, job: Job) -> None:
        key = open_association_key(job.subject)
        with suppress(Unavailable):  # at worst, the device gets its report twice
            if job.age < _MAX_WAIT_FOR_GATEWAY and await self._shared_state.get(key):
                raise JobDeferred(0.5, "A gateway is reporting on the device's own association.")
        transaction = await self._load(job)
        if transaction is None:
            return
        settings = self._source.current
        device = transaction.peer
        async with self.associations.use(
            replace(Address.of(settings.peer_ae_title(device), settings), ae_title=device),
            [scu.uncompressed_context(COMMITMENT_PUSH_MODEL)],
            calling_ae=transaction.called_ae,  # the AE title that it called (PS3.4 J.3.3.1.2)
            roles={COMMITMENT_PUSH_MODEL: RoleSelection(scu=False, scp=True)},
        ) as association:
            try:
                # The role is not checked: some devices ignore role selection, yet expect a report.
                context = scu.require_context(association, COMMITMENT_PUSH_MODEL)
            except DimsehubError as error:
                raise RetryableJobError(str(error)) from None
            report = transaction.parse_report()
            response = await report.send(association, context, transaction.called_ae)
        if response.status == commitment.RESOURCE_LIMITATION:
            raise RetryableJobError(f"{device} has no resources for the report.")
        if status.category(response.status) == "failure":
            reason = f"{device} refused the report with {status.explain_status(response.status)}."
            await self._repository.commit_state(
                transaction.id, [self.state], "refused", reason=reason
            )
        else:
            await self._repository.commit_state(transaction.id, [self.state], "done", reason="")
