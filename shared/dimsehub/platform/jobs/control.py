"""The calls with which an operator lists, explains, retries, cancels, pauses and resumes."""

import heapq
from collections.abc import AsyncGenerator, Callable
from datetime import UTC, datetime
from functools import partial
from typing import Any, get_args

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers, Nothing
from dimsehub.contracts.calls.jobs import (
    BulkResult,
    ById,
    CancelFailed,
    JobCalls,
    JobFilter,
    JobView,
    OfQueue,
    Pause,
    QueueView,
    State,
)
from dimsehub.errors import UsageError
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs.actions import JobActions
from dimsehub.platform.jobs.runner import Runner
from dimsehub.platform.jobs.store import UNFINISHED, job_of

PAUSED = "Its queue is paused."
_IN_ONE_TRANSACTION = 50  # so that other writers get their turn

_Action = Callable[[sa.Connection, Any], None]


class Control:
    """Answers the `JobCalls` of one service."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._store = runner, runner.store

    def handlers(self, outbox: Outbox) -> Handlers:
        """Cancellations are audited through the `outbox`."""
        calls, actions = JobCalls(self._runner.service), JobActions(self._runner, outbox)
        return (
            calls.jobs.handled_by(self._list)
            | calls.explain.handled_by(self.explain)
            | calls.retry.handled_by(partial(self._on_one, actions, actions.retry))
            | calls.cancel.handled_by(partial(self._on_one, actions, actions.cancel))
            | calls.retry_failed.handled_by(partial(self._on_all, actions, actions.retry))
            | calls.cancel_failed.handled_by(partial(self._on_all, actions, actions.cancel))
            | calls.queues.handled_by(self._queues)
            | calls.pause.handled_by(self._pause)
        )

    async def explain(self, question: ById) -> AsyncGenerator[JobView]:
        """No answer for an ID that is not this service's."""

        def read(db: sa.Connection) -> list[JobView]:
            rows = db.execute(self._views().where(self._store.jobs.c.id == question.id)).all()
            return [
                self._view(row, self._runner.kinds[row.kind].explain(db, job_of(row)))
                for row in rows
            ]

        for view in await self._store.tables.read(read):
            yield view

    async def _list(self, question: JobFilter) -> AsyncGenerator[JobView]:
        for row in await self._store.tables.read(partial(self._latest, question)):
            yield self._view(row, [])

    def _latest(self, question: JobFilter, db: sa.Connection) -> list[Any]:
        """Each queue and state has its own subquery, since only then can an index order it."""
        jobs, states = self._store.jobs, {*question.states} or {*get_args(State)}
        latest = self._views().order_by(jobs.c.queued_at.desc()).limit(question.limit)
        if question.subject is not None:
            about = latest.where(jobs.c.subject == question.subject, jobs.c.state.in_(states))
            in_queue = [] if question.queue is None else [jobs.c.queue == question.queue]
            return list(db.execute(about.where(*in_queue)))
        own = latest.where(jobs.c.queue == sa.bindparam("name"))
        parts = (own.where(jobs.c.state == state).subquery().select() for state in sorted(states))
        of_queue, wants_ended = sa.union_all(*parts), not states <= {*UNFINISHED}
        rows = [
            row
            for queue in self._store.overview(db)
            if question.queue in (None, queue.name) and (wants_ended or queue.depth or queue.failed)
            for row in db.execute(of_queue, {"name": queue.name})
        ]
        return heapq.nlargest(question.limit, rows, key=lambda row: row.queued_at)

    async def _on_one(
        self, actions: JobActions, action: _Action, question: ById
    ) -> AsyncGenerator[JobView]:
        store, selection = self._store, self._store.jobs.select().filter_by(id=question.id)

        def act(db: sa.Connection) -> None:
            if row := db.execute(selection).first():
                store.lock(db, row.queue)
                action(db, db.execute(selection).one())

        await store.tables.write(act)
        actions.wake()
        async for view in self.explain(question):
            yield view

    async def _on_all(
        self, actions: JobActions, action: _Action, question: OfQueue
    ) -> AsyncGenerator[BulkResult]:
        """Oldest first. A job that fails again meanwhile, or that a hook queues, is left alone."""
        store, jobs = self._store, self._store.jobs
        is_wider = isinstance(question, CancelFailed) and question.include_open
        began = await store.tables.read(store.now)
        chosen = jobs.select().filter_by(queue=question.queue).where(jobs.c.queued_at <= began)

        def act(page: sa.Select[Any], db: sa.Connection) -> tuple[list[Any], BulkResult]:
            store.lock(db, question.queue)
            ordered = page.order_by(jobs.c.queued_at, jobs.c.id).limit(_IN_ONE_TRANSACTION)
            rows = list(db.execute(ordered))
            # Each time, since a running job may be queued again behind the page.
            running = list(db.execute(chosen.filter_by(state="running"))) if is_wider else []
            result = BulkResult(service=self._runner.service, changed=0, skipped={})
            for row in running + rows:
                try:
                    with db.begin_nested():  # it is read again, since a hook may have changed it
                        action(db, db.execute(jobs.select().filter_by(id=row.id)).one())
                    result.changed += 1
                except UsageError as error:
                    result.skipped[row.id] = str(error)
            return rows, result

        for state in ("queued", "failed") if is_wider else ("failed",):
            page = in_state = chosen.filter_by(state=state)
            while True:
                rows, result = await store.tables.write(partial(act, page))
                if result.changed or result.skipped:
                    actions.wake()
                    yield result
                if not rows:
                    break
                is_later = (jobs.c.queued_at > rows[-1].queued_at) | (jobs.c.id > rows[-1].id)
                page = in_state.where(jobs.c.queued_at >= rows[-1].queued_at, is_later)

    async def _queues(self, _: Nothing) -> AsyncGenerator[QueueView]:
        for row in await self._store.tables.read(self._store.overview):
            yield QueueView(
                service=self._runner.service,
                name=row.name,
                is_paused=row.is_paused,
                depth=row.depth,
                oldest=self._store.clock.shown(row.oldest) if row.oldest else None,
                reason=row.reason if row.depth else "",
            )

    async def _pause(self, question: Pause) -> AsyncGenerator[QueueView]:
        def pause(db: sa.Connection) -> None:
            self._store.ensure_queue(db, question.queue)
            self._store.change_queue(db, question.queue, is_paused=question.is_paused, due_at=0)

        await self._store.tables.write(pause)
        self._runner.wake()
        async for view in self._queues(Nothing()):
            if view.name == question.queue:
                yield view

    def _views(self) -> sa.Select[*tuple[Any, ...]]:
        jobs, queues = self._store.jobs, self._store.queues
        of_queue = queues.c.due_at.label("queue_due_at"), queues.c.reason.label("queue_reason")
        return sa.select(jobs, queues.c.is_paused, *of_queue).join(
            queues, queues.c.name == jobs.c.queue
        )

    def _view(self, row: Any, notes: list[str]) -> JobView:
        is_queued = row.state == "queued"
        held_up = PAUSED if row.is_paused else row.queue_reason
        due = self._store.clock.shown(max(row.due_at, row.queue_due_at, row.queued_at))
        return JobView(
            service=self._runner.service,
            **{name: getattr(row, name) for name in ("id", "kind", "queue", "subject", "state")},
            priority=row.priority,
            attempts=row.attempts,
            reason=(is_queued and held_up) or row.reason,
            created=_time(row.created_at),
            next_attempt=due if is_queued and not row.is_paused else None,
            ended=_time(row.due_at) if row.state in ("done", "failed") else None,
            notes=notes,
        )


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
