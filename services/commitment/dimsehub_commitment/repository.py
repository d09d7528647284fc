"""Storage commitment transactions in the database, and the changes of their state.

As SCP, a transaction goes from `checking` to `reporting`. As SCU, it goes from `asking` (the
request has not been sent yet) to `awaiting` (the report has not arrived yet). It ends as `done`,
`refused`, `expired` or `cancelled`. Every open state except `awaiting` has a job.
"""

import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.calls.commitment import CommitmentRole, TransactionState
from dimsehub.dicom.commitment import CommitmentReport, CommitmentRequest
from dimsehub.errors import UsageError
from dimsehub.events import CommitmentFailed, CommitmentSettled
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import Job, JobHandler, JobStore
from dimsehub.platform.peers.metrics import peer_label
from dimsehub.settings import SettingsSource
from dimsehub.util.wording import count
from dimsehub_commitment import metrics
from dimsehub_commitment.tables import transaction_studies, transactions

OPEN_STATES = ("checking", "reporting", "asking", "awaiting")
_UIDS_PER_EVENT = 1000


@dataclass(frozen=True)
class Transaction:
    """One row of the transactions table."""

    id: str  # the hub's own ID, because a device may use a Transaction UID twice
    transaction_uid: str
    role: CommitmentRole  # the hub's role
    peer: str  # the AE title of the device (as SCP) or of the archive (as SCU)
    called_ae: str  # the AE title to which the N-ACTION was or will be sent
    batch: str  # as SCU, the storage service's ID for the instances that it sent
    correlation_id: str
    state: TransactionState
    reason: str
    instances: int
    committed: int | None  # the number of committed instances; None until there is a result
    created_at: float
    expires_at: float  # by the job clock
    asked: dict[str, Any]  # the request, as JSON
    report: dict[str, Any] | None

    def parse_request(self) -> CommitmentRequest:
        return CommitmentRequest(**self.asked)

    def parse_report(self) -> CommitmentReport:
        assert self.report is not None
        return CommitmentReport(**self.report)

    def uid_batches(self) -> Iterator[list[str]]:
        """Yield the requested SOP Instance UIDs, in lists that each fit into one event."""
        uids = [reference.sop_instance_uid for reference in self.parse_request().references]
        for start in range(0, len(uids), _UIDS_PER_EVENT):
            yield uids[start : start + _UIDS_PER_EVENT]


class TransactionRepository:
    """Creates and changes transactions, together with their jobs, events and metrics."""

    def __init__(self, source: SettingsSource, jobs: JobStore, outbox: Outbox) -> None:
        self._source = source
        self.jobs = jobs
        self.tables = jobs.tables
        self.outbox = outbox

    async def find(self, **columns: str) -> Transaction | None:
        """Return a transaction whose columns have these values."""
        query = transactions.select().filter_by(**columns)
        return await self.tables.read(lambda db: _first(db.execute(query)))

    async def deadline(self, seconds: float, since: datetime | None = None) -> float:
        """Return the job clock's time `seconds` after `since`, or after now."""
        start = await self.tables.read(self.jobs.now)
        if since:
            start = min(self.jobs.clock.from_wall_clock(since), start)
        return start + seconds

    async def update_open_metric(self) -> None:
        state = transactions.c.state
        query = sa.select(state, sa.func.count()).where(state.in_(OPEN_STATES)).group_by(state)
        counts = await self.tables.read(lambda db: {row[0]: row[1] for row in db.execute(query)})
        for name in OPEN_STATES:
            metrics.OPEN_TRANSACTIONS.set(counts.get(name, 0), name)

    def create(
        self, db: sa.Connection, request: CommitmentRequest, *, delay: float = 0, **values: Any
    ) -> None:
        """Insert a transaction and queue its job, unless one with this ID exists already."""
        row = {
            "transaction_uid": request.transaction_uid,
            "asked": request.model_dump(),
            "reason": "",
            "instances": len(request.references),
            "created_at": time.time(),
            "batch": "",
            **values,
        }
        insert = self.tables.insert(transactions).on_conflict_do_nothing().returning(transactions)
        if transaction := _first(db.execute(insert, row)):
            self._queue_job(db, transaction, delay)
            if transaction.role == "scu":  # its correlation ID is the Study Instance UID
                self.link_studies(db, transaction.id, [transaction.correlation_id])
            self._publish_if_failed(db, transaction, has_new_result="committed" in values)

    def link_studies(
        self, db: sa.Connection, transaction_id: str, studies: Collection[str]
    ) -> None:
        if rows := [{"owner": transaction_id, "study": study} for study in sorted(studies)]:
            db.execute(self.tables.insert(transaction_studies).on_conflict_do_nothing(), rows)

    def change_state(
        self, db: sa.Connection, transaction_id: str, old: Collection[str], new: str, **values: Any
    ) -> Transaction | None:
        """Change the state and return the transaction, or None if its state is not in `old`."""
        update = (
            transactions.update()
            .filter_by(id=transaction_id)
            .where(transactions.c.state.in_(old))
            .values(state=new, **values)
            .returning(transactions)
        )
        transaction = _first(db.execute(update))
        if transaction is None:
            return None
        if new in OPEN_STATES:
            self._queue_job(db, transaction)
        else:
            job_state = "done" if new == "done" else "cancelled"
            self.jobs.close_all(db, transaction.id, job_state, transaction.reason)
            metrics.TRANSACTIONS.labels(transaction.role, new).inc()
        self._publish_if_failed(db, transaction, has_new_result=values.get("committed") is not None)
        return transaction

    async def commit_state(
        self, transaction_id: str, old: Collection[str], new: str, **values: Any
    ) -> None:
        """Run `change_state` in a database transaction of its own."""
        await self.tables.write(
            lambda db: self.change_state(db, transaction_id, old, new, **values)
        )

    def cancel(
        self, db: sa.Connection, transaction_id: str, old: Collection[str], reason: str
    ) -> Transaction | None:
        """Cancel a transaction for an operator. Return None if its state is not in `old`."""
        transaction = self.change_state(db, transaction_id, old, "cancelled", reason=reason)
        if transaction and transaction.role == "scu":
            # Without these events, storage would wait for the archive's report for ever.
            events = [
                CommitmentSettled(
                    correlation_id=transaction.correlation_id,
                    peer=transaction.peer,
                    batch=transaction.batch,
                    committed=[],
                    failed={},
                    waived=uids,
                )
                for uids in transaction.uid_batches()
            ]
            self.outbox.add(db, events)
        return transaction

    def _publish_if_failed(
        self, db: sa.Connection, transaction: Transaction, *, has_new_result: bool
    ) -> None:
        uncommitted = transaction.instances - (transaction.committed or 0)
        if not (
            transaction.state in ("refused", "expired") or (has_new_result and uncommitted > 0)
        ):
            return
        linked = sa.select(transaction_studies.c.study).filter_by(owner=transaction.id)
        studies = list(db.scalars(linked))
        event = CommitmentFailed(
            correlation_id=studies[0] if studies else transaction.correlation_id,
            transaction_uid=transaction.transaction_uid,
            role=transaction.role,
            peer=transaction.peer,
            study_instance_uids=studies,
            instances=transaction.instances,
            committed=transaction.committed,
            reason=transaction.reason or f"Not committed: {count(uncommitted, 'instance')}.",
        )
        self.outbox.add(db, [event])
        peer = peer_label(self._source.current, transaction.peer)
        metrics.FAILURES.labels(transaction.role, peer).inc()

    def _queue_job(self, db: sa.Connection, transaction: Transaction, delay: float = 0) -> None:
        if transaction.state == "checking":
            # Checks have their own queue, so that reports to an offline device do not delay them.
            queue = metrics.CHECK_QUEUE_PREFIX + transaction.peer
            self.jobs.add(db, "check", queue, transaction.id, delay=delay)
        elif transaction.state == "reporting":
            self.jobs.add(db, "report", transaction.peer, transaction.id, delay=delay)
            # A device that has just sent a request is online, so its queue's back-off ends.
            self.jobs.change_queue(db, transaction.peer, due_at=0, outages=0)
        elif transaction.state == "asking":
            self.jobs.add(db, "ask", transaction.called_ae, transaction.id, delay=delay)


class TransactionJob(JobHandler):
    """The base of the job handlers that each advance a transaction from one `state`."""

    state: TransactionState

    def __init__(self, source: SettingsSource, repository: TransactionRepository) -> None:
        self._source = source
        self._repository = repository

    def cancelled(self, db: sa.Connection, job: Job) -> None:
        self._repository.cancel(db, job.subject, [self.state], "Its job was cancelled.")

    def retried(self, db: sa.Connection, job: Job) -> None:
        if db.scalar(sa.select(transactions.c.state).filter_by(id=job.subject)) != self.state:
            raise UsageError(
                f"The job's transaction has ended. Use `dimsehub commitments retry {job.subject}`."
            )

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        return [f"`dimsehub commitments explain {job.subject}` shows its transaction."]

    async def _load(self, job: Job) -> Transaction | None:
        """Return the job's transaction, or None if that is no longer in this handler's state."""
        return await self._repository.find(id=job.subject, state=self.state)


def count_result(role: CommitmentRole, report: CommitmentReport) -> dict[str, Any]:
    """Count the report's instances in the metrics, and return the columns that store the report."""
    metrics.INSTANCES.labels(role, "committed").inc(len(report.committed))
    metrics.INSTANCES.labels(role, "failed").inc(len(report.failed))
    return {"report": report.model_dump(), "committed": len(report.committed)}


def _first(result: sa.Result[*tuple[Any, ...]]) -> Transaction | None:
    row = result.mappings().first()
    return Transaction(**row) if row else None
