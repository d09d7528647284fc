"""The calls with which an operator lists, explains, retries, cancels, pauses and resumes."""

from collections.abc import AsyncGenerator
from datetime import UTC, datetime
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.calls.jobs import ById, JobCalls, JobFilter, JobView, Pause, QueueView
from dimsehub.errors import UsageError
from dimsehub.jobs.runner import Runner
from dimsehub.jobs.store import job_of
from dimsehub.ports.calls import Handlers, Nothing

PAUSED = "Its queue is paused."
_BEFORE = {"retry": ("failed", "cancelled", "queued"), "cancel": ("queued", "running", "failed")}


class Control:
    def __init__(self, runner: Runner) -> None:
        self._runner, self._store = runner, runner.store

    def handlers(self) -> Handlers:
        calls = JobCalls(self._runner.service)
        return (
            calls.jobs.handled_by(self._list)
            | calls.explain.handled_by(self.explain)
            | calls.retry.handled_by(partial(self._act, "retry"))
            | calls.cancel.handled_by(partial(self._act, "cancel"))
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
        jobs = self._store.jobs
        wanted = question.model_dump(include={"queue", "subject"}, exclude_none=True)
        query = self._views().where(*(jobs.c[name] == value for name, value in wanted.items()))
        query = query.where(jobs.c.state.in_(question.states)) if question.states else query
        latest = query.order_by(jobs.c.created_at.desc()).limit(question.limit)
        for row in await self._store.tables.read(lambda db: db.execute(latest).all()):
            yield self._view(row, [])

    async def _act(self, action: str, question: ById) -> AsyncGenerator[JobView]:
        store, selection = self._store, self._store.jobs.select().filter_by(id=question.id)

        def act(db: sa.Connection) -> None:
            if not (row := db.execute(selection).first()):
                return
            store.lock(db, row.queue)
            job = job_of(row)
            kind = self._runner.kinds[row.kind]
            state = db.execute(selection).one().state
            if state not in _BEFORE[action]:
                raise UsageError(f"Job {job.id} is {state}, so there is nothing to {action}.")
            if action == "cancel":
                store.change(db, job.id, state="cancelled", lease="")
                kind.cancelled(db, job)
            else:
                store.make_due(db, job)
                kind.retried(db, job)

        await store.tables.write(act)
        self._runner.wake()
        async for view in self.explain(question):
            yield view

    async def _queues(self, _: Nothing) -> AsyncGenerator[QueueView]:
        for row in await self._store.tables.read(self._store.overview):
            yield QueueView(
                service=self._runner.service,
                name=row.name,
                is_paused=row.is_paused,
                depth=row.depth,
                oldest=row.oldest and _time(row.oldest),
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
        due_at = max(row.due_at, row.queue_due_at if is_queued else 0, row.created_at)
        return JobView(
            service=self._runner.service,
            **{name: getattr(row, name) for name in ("id", "kind", "queue", "subject", "state")},
            priority=row.priority,
            attempts=row.attempts,
            reason=(is_queued and held_up) or row.reason,
            created=_time(row.created_at),
            next_attempt=_time(due_at) if is_queued and not row.is_paused else None,
            ended=_time(due_at) if row.state in ("done", "failed") else None,
            notes=notes,
        )


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
