"""Expire transactions, and let an operator list, explain, retry and cancel them."""

import asyncio
from collections.abc import AsyncGenerator
from datetime import UTC, datetime
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import commitment as calls
from dimsehub.contracts.calls.commitment import TransactionFilter, TransactionView
from dimsehub.contracts.calls.jobs import ById
from dimsehub.dicom import uids
from dimsehub.dicom.commitment import Ask, Report, explain_reason
from dimsehub.errors import UsageError
from dimsehub.platform.audit import Entry, Party, Study
from dimsehub.platform.jobs import Runner
from dimsehub.platform.jobs import store as job_store
from dimsehub.settings import SettingsSource
from dimsehub_commitment.repository import OPEN, Ledger
from dimsehub_commitment.scu import Batches, Results
from dimsehub_commitment.tables import transaction_studies, transactions

_KEPT_FOR = 30 * 86400  # after it has expired


class Overseer:
    def __init__(
        self,
        source: SettingsSource,
        ledger: Ledger,
        runner: Runner,
        batches: Batches,
        results: Results,
    ):
        self._source, self._ledger, self._runner = source, ledger, runner
        self._batches, self._results, self._tables = batches, results, ledger.tables
        self._clock = ledger.jobs.clock

    def handlers(self) -> Handlers:
        return (
            calls.TRANSACTIONS.handled_by(self._list)
            | calls.EXPLAIN.handled_by(self._explain)
            | calls.RETRY.handled_by(self._retry)
            | calls.CANCEL.handled_by(self._cancel)
            | calls.ANSWERED.handled_by(self._answered)
        )

    async def expire(self) -> None:
        while True:
            overdue = self._views().where(
                transactions.c.state.in_(OPEN), transactions.c.expires_at < self._clock.now()
            )
            for row in await self._rows(overdue):
                what = (
                    "No report came in time."
                    if row.role == "scu"
                    else "It could not be reported in time."
                )
                reason = f"{what} {row.job_reason or ''}".strip()
                if row.role == "scu":
                    await self._results.fail(await self._ledger.get(row.id), "expired", reason)
                else:
                    await self._move(row.id, OPEN, "expired", reason=reason)
            await asyncio.sleep(1)

    async def prune(self) -> None:
        old = transactions.delete().where(transactions.c.expires_at < self._clock.now() - _KEPT_FOR)
        await self._tables.write(lambda db: db.execute(old))

    async def _list(self, question: TransactionFilter) -> AsyncGenerator[TransactionView]:
        query = self._views()
        query = query.where(transactions.c.state.in_(question.states)) if question.states else query
        if question.study:
            about = sa.select(transaction_studies.c.owner).filter_by(study=question.study)
            query = query.where(transactions.c.id.in_(about))
        query = query.where(transactions.c.peer == question.peer) if question.peer else query
        for row in await self._rows(query.limit(question.limit)):
            yield self._view(row)

    async def _explain(self, question: ById) -> AsyncGenerator[TransactionView]:
        row = await self._one(question)
        report = (await self._ledger.get(row.id)).report
        failed = Report(**report).failed if report else []
        failures = {each.sop_instance_uid: explain_reason(reason) for each, reason in failed}
        yield self._view(row).model_copy(update={"failures": failures})

    async def _retry(self, question: ById) -> AsyncGenerator[TransactionView]:
        row = await self._ledger.get((await self._one(question)).id)
        if row.state not in OPEN or row.state == "awaiting":
            question = ById(id=await self._start_again(row))
        else:
            await self._tables.write(partial(self._ledger.jobs.hurry, subject=row.id))
        self._runner.wake()
        yield self._view(await self._one(question))

    async def _start_again(self, row: Any) -> str:
        if row.role == "scp":  # checked afresh, since the first result may be old
            expires_at = await self._ledger.deadline(self._source.current.commitment.expiry)
            blank = {"reason": "", "committed": None, "report": None}
            await self._move(row.id, [row.state], "checking", expires_at=expires_at, **blank)
            return str(row.id)
        # Under a new UID, since the peer may refuse one that it has seen.
        ask = Ask(transaction_uid=uids.new_uid(), references=row.asked["references"])
        new = await self._batches.open(ask, row.peer, row.batch, row.correlation_id, 0)
        await self._move(row.id, OPEN, "cancelled", reason=f"Asked again as {new}.")
        return new

    async def _cancel(self, question: ById) -> AsyncGenerator[TransactionView]:
        def cancel(db: sa.Connection) -> None:
            if not self._ledger.cancel(db, row.id, OPEN, "Cancelled by hand."):
                raise UsageError(
                    f"Transaction {row.id} is {row.state}, so there is nothing to cancel."
                )
            entry = Entry(
                kind="job-cancelled",
                peer=Party(name=row.peer),
                studies={study: Study() for study in (row.studies or "").split()},
                detail=f"The commitment transaction {row.id}, which was {row.state}.",
            )
            self._ledger.outbox.audit(db, [entry])

        row = await self._one(question)
        await self._tables.write(cancel)
        self._ledger.outbox.wake()
        yield self._view(await self._one(ById(id=row.id)))

    async def _answered(self, question: ById) -> AsyncGenerator[TransactionView]:
        await self._move(question.id, ["reporting"], "done")
        yield self._view(await self._one(question))

    async def _move(self, transaction_id: str, old: Any, new: str, **values: Any) -> Any:
        return await self._tables.write(
            lambda db: self._ledger.move(db, transaction_id, old, new, **values)
        )

    async def _one(self, question: ById) -> Any:
        """By our ID, its first characters as the list shows them, or the Transaction UID."""
        own = transactions.c.id
        named = (transactions.c.transaction_uid == question.id) | (
            (own >= question.id) & (own < question.id + "~")
        )
        rows = await self._rows(self._views().where(named).limit(2)) if question.id else []
        if not rows or (len(rows) > 1 and rows[0].transaction_uid != question.id):
            raise UsageError(
                f"{question.id} names no one transaction. `dimsehub commitments` lists them."
            )
        return rows[0]

    async def _rows(self, query: Any) -> list[Any]:
        return await self._tables.read(lambda db: list(db.execute(query)))

    def _views(self) -> sa.Select[*tuple[Any, ...]]:
        jobs, queues = self._ledger.jobs.jobs, self._ledger.jobs.queues
        held_up = sa.select(
            sa.func.max(sa.case((queues.c.reason != "", queues.c.reason), else_=jobs.c.reason))
        )
        held_up = held_up.join_from(jobs, queues, jobs.c.queue == queues.c.name)
        held_up = held_up.where(
            jobs.c.subject == transactions.c.id, jobs.c.state.in_(job_store.UNFINISHED)
        )
        short = [column for column in transactions.c if column.name not in ("asked", "report")]
        views = sa.select(*short, held_up.scalar_subquery().label("job_reason"))
        studies = sa.select(sa.func.aggregate_strings(transaction_studies.c.study, " "))
        studies = studies.where(transaction_studies.c.owner == transactions.c.id)
        views = views.add_columns(studies.scalar_subquery().label("studies"))
        return views.order_by(transactions.c.created_at.desc())

    def _view(self, row: Any) -> TransactionView:
        is_open, copied = row.state in OPEN, ("id", "transaction_uid", "role", "peer", "state")
        return TransactionView(
            **{name: getattr(row, name) for name in copied},
            reason=(is_open and row.job_reason) or row.reason,
            studies=(row.studies or "").split(),
            instances=row.instances,
            committed=row.committed,
            created=datetime.fromtimestamp(row.created_at, UTC),
            expires=self._clock.shown(row.expires_at) if is_open else None,
        )
