"""Transactions as rows. Each open one, unless it awaits a report, has a job that carries it on."""

import time
from collections.abc import Collection
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from dimsehub.dicom.commitment import Ask, Report
from dimsehub.errors import UsageError
from dimsehub.events import CommitmentFailed, CommitmentSettled
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import Job, JobStore, Kind
from dimsehub.platform.peers.metrics import peer_label
from dimsehub.settings import SettingsSource
from dimsehub.util.wording import count
from dimsehub_commitment.metrics import CHECKS_FOR, FAILURES, INSTANCES, TRANSACTIONS, WAITING
from dimsehub_commitment.tables import subjects, transactions

OPEN = ("checking", "reporting", "asking", "awaiting")
IN_ONE_EVENT = 1000  # SOP Instance UIDs
_ANNOUNCED = ("transaction_uid", "role", "peer", "instances", "committed")
# The job that a state needs.
_KINDS = {"checking": "check", "reporting": "report", "asking": "ask"}


class Ledger:
    def __init__(self, source: SettingsSource, jobs: JobStore, outbox: Outbox) -> None:
        self._source = source
        self.jobs, self.tables, self.outbox = jobs, jobs.tables, outbox

    async def get(self, transaction_id: str) -> Any:
        query = transactions.select().filter_by(id=transaction_id)
        return await self.tables.read(lambda db: db.execute(query).first())

    async def deadline(self, seconds: float, since: datetime | None = None) -> float:
        """An `expires_at`. It is a time of the job clock, which a step of the wall clock spares."""
        now = await self.tables.read(self.jobs.now)
        return (min(self.jobs.clock.moment_of(since), now) if since else now) + seconds

    async def count_open(self) -> None:
        state = transactions.c.state
        query = sa.select(state, sa.func.count()).where(state.in_(OPEN)).group_by(state)
        counts = dict.fromkeys(OPEN, 0)
        counts |= await self.tables.read(lambda db: {r[0]: r[1] for r in db.execute(query)})
        for name, number in counts.items():
            WAITING.set(number, name)

    def open(self, db: sa.Connection, ask: Ask, *, delay: float = 0, **values: Any) -> None:
        """Does nothing if the ID is there already."""
        row: dict[str, Any] = {
            "transaction_uid": ask.transaction_uid,
            "asked": ask.model_dump(),
            "reason": "",
        }
        row |= {"instances": len(ask.references), "created_at": time.time(), "batch": ""}
        insert = self.tables.insert(transactions).on_conflict_do_nothing().returning(transactions)
        if made := db.execute(insert, row | values).first():
            self._queue(db, made, delay)
            self.link(db, made.id, [made.correlation_id] if made.role == "scu" else [])
            self._announce_failure(db, made, is_decided="committed" in values)

    def link(self, db: sa.Connection, transaction_id: str, studies: Collection[str]) -> None:
        if rows := [{"owner": transaction_id, "study": study} for study in sorted(studies)]:
            db.execute(self.tables.insert(subjects).on_conflict_do_nothing(), rows)

    def move(
        self, db: sa.Connection, transaction_id: str, old: Collection[str], new: str, **values: Any
    ) -> Any:
        """Change its state if it is still one of `old`, and then return its row."""
        change = (
            transactions.update().filter_by(id=transaction_id).where(transactions.c.state.in_(old))
        )
        row = db.execute(change.values(state=new, **values).returning(transactions)).first()
        if row and new in OPEN:
            self._queue(db, row, 0)
        elif row:
            self.jobs.close_all(db, row.id, "done" if new == "done" else "cancelled", row.reason)
            TRANSACTIONS.labels(row.role, new).inc()
        if row:
            self._announce_failure(db, row, is_decided=values.get("committed") is not None)
        return row

    def cancel(
        self, db: sa.Connection, transaction_id: str, old: Collection[str], reason: str
    ) -> Any:
        """For a person. Storage is told, or it would wait for the archive's report for ever."""
        row = self.move(db, transaction_id, old, "cancelled", reason=reason)
        if row and row.role == "scu":
            uids = [reference.sop_instance_uid for reference in Ask(**row.asked).references]
            about = {"correlation_id": row.correlation_id, "peer": row.peer, "batch": row.batch}
            events = [
                CommitmentSettled(
                    **about, committed=[], failed={}, waived=uids[n : n + IN_ONE_EVENT]
                )
                for n in range(0, len(uids), IN_ONE_EVENT)
            ]
            self.outbox.add(db, events)
        return row

    def _announce_failure(self, db: sa.Connection, row: Any, *, is_decided: bool) -> None:
        if row.state in ("refused", "expired") or (is_decided and row.committed < row.instances):
            studies = db.scalars(sa.select(subjects.c.study).filter_by(owner=row.id)).all()
            left = count(row.instances - (row.committed or 0), "instance")
            event = CommitmentFailed(
                **{name: getattr(row, name) for name in _ANNOUNCED},
                correlation_id=studies[0] if studies else row.correlation_id,
                study_instance_uids=list(studies),
                reason=row.reason or f"Not committed: {left}.",
            )
            self.outbox.add(db, [event])
            FAILURES.labels(row.role, peer_label(self._source.current, row.peer)).inc()

    def _queue(self, db: sa.Connection, row: Any, delay: float) -> None:
        if kind := _KINDS.get(row.state):
            # A device that is off line must not hold up the checks, its own included.
            queues = {"check": CHECKS_FOR + row.peer, "report": row.peer, "ask": row.called_ae}
            self.jobs.add(db, kind, queues[kind], row.id, delay=delay)
            if kind == "report":  # a device that has asked is on line again
                self.jobs.change_queue(db, row.peer, due_at=0, outages=0)


class Step(Kind):
    """A job that takes a transaction on from `state`."""

    state: str
    ledger: Ledger

    def cancelled(self, db: sa.Connection, job: Job) -> None:
        self.ledger.cancel(db, job.subject, [self.state], "Its job was cancelled.")

    def retried(self, db: sa.Connection, job: Job) -> None:
        if db.scalar(sa.select(transactions.c.state).filter_by(id=job.subject)) != self.state:
            raise UsageError(
                f"Its transaction has ended. Use `dimsehub commitments retry {job.subject}`."
            )

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        return [f"`dimsehub commitments explain {job.subject}` shows its transaction."]


def outcome_of(role: str, report: Report) -> dict[str, Any]:
    """The columns that a report fills. It is counted here."""
    INSTANCES.labels(role, "committed").inc(len(report.committed))
    INSTANCES.labels(role, "failed").inc(len(report.failed))
    return {"report": report.model_dump(), "committed": len(report.committed)}
