"""The calls with which an operator lists, explains, retries and cancels transactions."""

from collections.abc import AsyncGenerator, Callable
from datetime import UTC, datetime
from functools import partial

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import commitment as calls
from dimsehub.contracts.calls.commitment import TransactionFilter, TransactionView
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.dicom import uids
from dimsehub.dicom.commitment import CommitmentRequest, explain_failure_reason
from dimsehub.errors import NotFound, UsageError
from dimsehub.platform.audit import AuditedStudy, AuditEntry, Participant
from dimsehub.settings import SettingsSource
from dimsehub_commitment.repository import OPEN_STATES, Transaction, TransactionRepository
from dimsehub_commitment.scu import SentInstancesHandler
from dimsehub_commitment.summaries import TransactionSummary, read_summaries
from dimsehub_commitment.tables import transaction_studies, transactions


class CommitmentApi:
    """Handles the calls about storage commitment transactions."""

    def __init__(
        self,
        source: SettingsSource,
        repository: TransactionRepository,
        sent_instances: SentInstancesHandler,
        wake_runner: Callable[[], None],
    ) -> None:
        self._source = source
        self._repository = repository
        self._sent_instances = sent_instances
        self._wake_runner = wake_runner

    def handlers(self) -> Handlers:
        return (
            calls.TRANSACTIONS.handled_by(self._list)
            | calls.EXPLAIN.handled_by(self._explain)
            | calls.RETRY.handled_by(self._retry)
            | calls.CANCEL.handled_by(self._cancel)
            | calls.ANSWERED.handled_by(self._mark_delivered)
        )

    async def _list(self, request: TransactionFilter) -> AsyncGenerator[TransactionView]:
        conditions: list[sa.ColumnElement[bool]] = []
        if request.states:
            conditions.append(transactions.c.state.in_(request.states))
        if request.study:
            of_study = sa.select(transaction_studies.c.owner).filter_by(study=request.study)
            conditions.append(transactions.c.id.in_(of_study))
        if request.peer:
            conditions.append(transactions.c.peer == request.peer)
        summaries = await read_summaries(
            self._repository.jobs, *conditions, limit=request.limit, offset=request.offset
        )
        for each in summaries:
            yield self._view(each)

    async def _explain(self, request: IdRequest) -> AsyncGenerator[TransactionView]:
        summary = await self._resolve(request.id)
        transaction = await self._load(summary)
        failed = transaction.parse_report().failed if transaction.report else []
        failures = {
            each.sop_instance_uid: explain_failure_reason(reason) for each, reason in failed
        }
        yield self._view(summary).model_copy(update={"failures": failures})

    async def _retry(self, request: IdRequest) -> AsyncGenerator[TransactionView]:
        transaction = await self._load(await self._resolve(request.id))
        name = request.id
        if transaction.state in OPEN_STATES and transaction.state != "awaiting":  # it has a job
            run_now = partial(self._repository.jobs.run_now, subject=transaction.id)
            await self._repository.tables.write(run_now)
        elif transaction.role == "scp":
            name = await self._check_again(transaction)
        else:
            name = await self._request_again(transaction)
        self._wake_runner()
        yield self._view(await self._resolve(name))

    async def _check_again(self, transaction: Transaction) -> str:
        """Restart with the check, since the earlier result may be out of date. Return the ID."""
        expires_at = await self._repository.deadline(self._source.current.commitment.expiry)
        await self._repository.commit_state(
            transaction.id,
            [transaction.state],
            "checking",
            expires_at=expires_at,
            reason="",
            committed=None,
            report=None,
        )
        return transaction.id

    async def _request_again(self, transaction: Transaction) -> str:
        """Replace the transaction, since an archive may refuse a known UID. Return the new ID."""
        references = transaction.parse_request().references
        request = CommitmentRequest(transaction_uid=uids.new_uid(), references=references)
        new_id = await self._sent_instances.create_transaction(
            request, transaction.peer, transaction.batch, transaction.correlation_id
        )
        reason = f"Requested again as {new_id}."
        await self._repository.commit_state(transaction.id, OPEN_STATES, "cancelled", reason=reason)
        return new_id

    async def _cancel(self, request: IdRequest) -> AsyncGenerator[TransactionView]:
        summary = await self._resolve(request.id)

        def cancel(db: sa.Connection) -> None:
            if not self._repository.cancel(db, summary.id, OPEN_STATES, "Cancelled by hand."):
                raise UsageError(
                    f"Transaction {summary.id} is {summary.state}, so there is nothing to cancel."
                )
            entry = AuditEntry(
                kind="job-cancelled",
                peer=Participant(name=summary.peer),
                studies={study: AuditedStudy() for study in summary.studies},
                detail=f"The commitment transaction {summary.id}, which was {summary.state}.",
            )
            self._repository.outbox.audit(db, [entry])

        await self._repository.tables.write(cancel)
        self._repository.outbox.wake()
        yield self._view(await self._resolve(summary.id))

    async def _mark_delivered(self, request: IdRequest) -> AsyncGenerator[TransactionView]:
        """End a transaction whose report a gateway delivered on the device's own association."""
        await self._repository.commit_state(request.id, ["reporting"], "done")
        yield self._view(await self._resolve(request.id))

    async def _resolve(self, name: str) -> TransactionSummary:
        """Find a transaction by its ID, the start of its ID, or its Transaction UID.

        If several transactions have the same Transaction UID, the newest one is returned.
        """
        id_starts_with_name = (transactions.c.id >= name) & (transactions.c.id < name + "~")
        condition = (transactions.c.transaction_uid == name) | id_starts_with_name
        matches = await read_summaries(self._repository.jobs, condition, limit=2) if name else []
        if not matches or (len(matches) > 1 and matches[0].transaction_uid != name):
            raise _not_found(name)
        return matches[0]

    async def _load(self, summary: TransactionSummary) -> Transaction:
        transaction = await self._repository.find(id=summary.id)
        if transaction is None:  # it has just been deleted because of its age
            raise _not_found(summary.id)
        return transaction

    def _view(self, summary: TransactionSummary) -> TransactionView:
        is_open = summary.state in OPEN_STATES
        return TransactionView(
            id=summary.id,
            transaction_uid=summary.transaction_uid,
            role=summary.role,
            peer=summary.peer,
            state=summary.state,
            reason=summary.job_reason if is_open and summary.job_reason else summary.reason,
            studies=summary.studies,
            instances=summary.instances,
            committed=summary.committed,
            created=datetime.fromtimestamp(summary.created_at, UTC),
            expires=self._repository.jobs.clock.to_wall_clock(summary.expires_at)
            if is_open
            else None,
        )


def _not_found(name: str) -> NotFound:
    return NotFound(
        f"{name} does not identify exactly one transaction. `dimsehub commitments` lists them."
    )
