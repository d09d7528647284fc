"""Transactions as an operator sees them: without their instances, but with their job's status."""

from dataclasses import dataclass

import sqlalchemy as sa

from dimsehub.contracts.calls.commitment import CommitmentRole, TransactionState
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.jobs.store import UNFINISHED
from dimsehub_commitment.tables import transaction_studies, transactions

_COLUMNS = (
    "id", "transaction_uid", "role", "peer", "state", "reason", "instances", "committed",
    "created_at", "expires_at",
)  # fmt: skip


@dataclass(frozen=True)
class TransactionSummary:
    """A transaction without its request and report, which can list thousands of instances."""

    id: str
    transaction_uid: str
    role: CommitmentRole
    peer: str
    state: TransactionState
    reason: str
    instances: int
    committed: int | None
    created_at: float
    expires_at: float
    job_reason: str | None  # why its job or the job's queue is waiting, or has failed
    study_uids: str | None  # separated by spaces

    @property
    def studies(self) -> list[str]:
        return (self.study_uids or "").split()


async def read_summaries(
    store: JobStore, *conditions: sa.ColumnElement[bool], limit: int | None = None, offset: int = 0
) -> list[TransactionSummary]:
    """Return the transactions that meet the conditions, newest first."""
    jobs = store.jobs
    queues = store.queues
    reason = sa.case((queues.c.reason != "", queues.c.reason), else_=jobs.c.reason)
    job_reason = (
        sa.select(sa.func.max(reason))
        .join_from(jobs, queues, jobs.c.queue == queues.c.name)
        .where(jobs.c.subject == transactions.c.id, jobs.c.state.in_(UNFINISHED))
    )
    study_uids = sa.select(sa.func.aggregate_strings(transaction_studies.c.study, " ")).where(
        transaction_studies.c.owner == transactions.c.id
    )
    query = (
        sa.select(
            *transactions.c[_COLUMNS],
            job_reason.scalar_subquery().label("job_reason"),
            study_uids.scalar_subquery().label("study_uids"),
        )
        .where(*conditions)
        .order_by(transactions.c.created_at.desc(), transactions.c.id)
        .limit(limit)
        .offset(offset)
    )
    return await store.tables.read(
        lambda db: [TransactionSummary(**row) for row in db.execute(query).mappings()]
    )
