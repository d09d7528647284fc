"""The calls with which an operator lists, explains, retries and cancels jobs, and pauses queues."""

import heapq
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any, get_args

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls.jobs import (
    BulkResult,
    CancelFailedRequest,
    IdRequest,
    JobCalls,
    JobFilter,
    JobState,
    JobView,
    PauseQueueRequest,
    QueueRequest,
    QueueView,
)
from dimsehub.contracts.paging import ListRequest
from dimsehub.errors import UsageError
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs.actions import JobActions
from dimsehub.platform.jobs.runner import JobRunner
from dimsehub.platform.jobs.store import UNFINISHED, JobRow, job_from_row

PAUSED = "The job's queue is paused."
_JOBS_PER_TRANSACTION = 50  # so that other writers get their turn

_Action = Callable[[sa.Connection, JobRow], None]


@dataclass(frozen=True)
class _ListedJob:
    """A row of the jobs table, with the columns of its queue that can delay it."""

    id: str
    kind: str
    queue: str
    subject: str
    details: dict[str, str]
    priority: int
    state: JobState
    reason: str
    attempts: int
    lease: str
    due_at: float
    created_at: float
    queued_at: float
    is_paused: bool
    queue_due_at: float
    queue_reason: str


class JobApi:
    """Handles the `JobCalls` of one service."""

    def __init__(self, runner: JobRunner) -> None:
        self._runner = runner
        self._store = runner.store

    def handlers(self, outbox: Outbox) -> Handlers:
        """Return the handlers. They write the audit entries of cancellations to `outbox`."""
        calls = JobCalls(self._runner.service)
        actions = JobActions(self._runner, outbox)
        return (
            calls.jobs.handled_by(self._list)
            | calls.explain.handled_by(self.explain)
            | calls.retry.handled_by(partial(self._apply_to_one, actions, actions.retry))
            | calls.cancel.handled_by(partial(self._apply_to_one, actions, actions.cancel))
            | calls.retry_failed.handled_by(partial(self._apply_to_queue, actions, actions.retry))
            | calls.cancel_failed.handled_by(partial(self._apply_to_queue, actions, actions.cancel))
            | calls.queues.handled_by(self._queues)
            | calls.pause.handled_by(self._pause)
        )

    async def explain(self, request: IdRequest) -> AsyncGenerator[JobView]:
        """Yield the job with its handler's notes, or nothing if this service has no such job."""

        def read(db: sa.Connection) -> list[JobView]:
            query = self._select_jobs().where(self._store.jobs.c.id == request.id)
            rows = _listed_jobs(db.execute(query))
            return [
                self._view(row, self._runner.kinds[row.kind].explain(db, job_from_row(row)))
                for row in rows
            ]

        for view in await self._store.tables.read(read):
            yield view

    async def _list(self, request: JobFilter) -> AsyncGenerator[JobView]:
        for row in await self._store.tables.read(partial(self._latest_jobs, request)):
            yield self._view(row, [])

    def _latest_jobs(self, request: JobFilter, db: sa.Connection) -> list[_ListedJob]:
        """Return the newest jobs that match.

        Each queue and state has its own subquery, because only then can an index supply the order.
        """
        jobs = self._store.jobs
        states = set(request.states or get_args(JobState))
        end = request.offset + request.limit
        latest = self._select_jobs().order_by(jobs.c.queued_at.desc(), jobs.c.id.desc()).limit(end)
        if request.subject is not None:
            of_subject = latest.where(jobs.c.subject == request.subject, jobs.c.state.in_(states))
            if request.queue is not None:
                of_subject = of_subject.where(jobs.c.queue == request.queue)
            return _listed_jobs(db.execute(of_subject))[request.offset :]
        in_queue = latest.where(jobs.c.queue == sa.bindparam("name"))
        parts = (
            in_queue.where(jobs.c.state == state).subquery().select() for state in sorted(states)
        )
        of_queue = sa.union_all(*parts)
        includes_finished = not states.issubset(UNFINISHED)
        rows = []
        for queue in self._store.overview(db):
            may_have_matches = includes_finished or queue.depth or queue.failed
            if request.queue in (None, queue.name) and may_have_matches:
                rows += _listed_jobs(db.execute(of_queue, {"name": queue.name}))
        return heapq.nlargest(end, rows, key=lambda row: (row.queued_at, row.id))[request.offset :]

    async def _apply_to_one(
        self, actions: JobActions, action: _Action, request: IdRequest
    ) -> AsyncGenerator[JobView]:
        store = self._store
        selection = store.jobs.select().filter_by(id=request.id)

        def apply(db: sa.Connection) -> None:
            if row := db.execute(selection).first():
                store.lock(db, row.queue)
                action(db, db.execute(selection).one())

        await store.tables.write(apply)
        actions.wake()
        async for view in self.explain(request):
            yield view

    async def _apply_to_queue(
        self, actions: JobActions, action: _Action, request: QueueRequest
    ) -> AsyncGenerator[BulkResult]:
        """Apply the action to the queue's failed jobs, oldest first, in small transactions.

        A job that fails again meanwhile, or that a handler's hook queues, is left alone.
        """
        store = self._store
        jobs = store.jobs
        include_open = isinstance(request, CancelFailedRequest) and request.include_open
        started_at = await store.tables.read(store.now)
        eligible = (
            jobs.select().filter_by(queue=request.queue).where(jobs.c.queued_at <= started_at)
        )

        def apply(page: sa.Select[Any], db: sa.Connection) -> tuple[list[Any], BulkResult]:
            store.lock(db, request.queue)
            ordered = page.order_by(jobs.c.queued_at, jobs.c.id).limit(_JOBS_PER_TRANSACTION)
            rows = list(db.execute(ordered))
            # Running jobs are read every time. One that returns to the queue keeps its age, so it
            # could otherwise end up on a page that is done already.
            running = list(db.execute(eligible.filter_by(state="running"))) if include_open else []
            result = BulkResult(service=self._runner.service, changed=0, skipped={})
            for row in running + rows:
                try:
                    with db.begin_nested():
                        # Read the job again, because the hook of another job may have changed it.
                        action(db, db.execute(jobs.select().filter_by(id=row.id)).one())
                    result.changed += 1
                except UsageError as error:
                    result.skipped[row.id] = str(error)
            return rows, result

        states = ("queued", "failed") if include_open else ("failed",)
        for state in states:
            page = in_state = eligible.filter_by(state=state)
            while True:
                rows, result = await store.tables.write(partial(apply, page))
                if result.changed or result.skipped:
                    actions.wake()
                    yield result
                if not rows:
                    break
                last = rows[-1]
                is_later = (jobs.c.queued_at > last.queued_at) | (jobs.c.id > last.id)
                page = in_state.where(jobs.c.queued_at >= last.queued_at, is_later)

    async def _queues(self, request: ListRequest) -> AsyncGenerator[QueueView]:
        for row in request.page_of(await self._store.tables.read(self._store.overview)):
            yield QueueView(
                service=self._runner.service,
                name=row.name,
                is_paused=row.is_paused,
                depth=row.depth,
                oldest=self._store.clock.to_wall_clock(row.oldest) if row.oldest else None,
                reason=row.reason if row.depth else "",
            )

    async def _pause(self, request: PauseQueueRequest) -> AsyncGenerator[QueueView]:
        def pause(db: sa.Connection) -> None:
            self._store.ensure_queue(db, request.queue)
            self._store.change_queue(db, request.queue, is_paused=request.is_paused, due_at=0)

        await self._store.tables.write(pause)
        self._runner.wake()
        async for view in self._queues(ListRequest()):
            if view.name == request.queue:
                yield view

    def _select_jobs(self) -> sa.Select[*tuple[Any, ...]]:
        jobs = self._store.jobs
        queues = self._store.queues
        return sa.select(
            jobs,
            queues.c.is_paused,
            queues.c.due_at.label("queue_due_at"),
            queues.c.reason.label("queue_reason"),
        ).join(queues, queues.c.name == jobs.c.queue)

    def _view(self, row: _ListedJob, notes: list[str]) -> JobView:
        is_queued = row.state == "queued"
        queue_reason = PAUSED if row.is_paused else row.queue_reason
        due = self._store.clock.to_wall_clock(max(row.due_at, row.queue_due_at, row.queued_at))
        return JobView(
            service=self._runner.service,
            id=row.id,
            kind=row.kind,
            queue=row.queue,
            subject=row.subject,
            state=row.state,
            priority=row.priority,
            attempts=row.attempts,
            reason=queue_reason if is_queued and queue_reason else row.reason,
            created=_as_datetime(row.created_at),
            next_attempt=due if is_queued and not row.is_paused else None,
            ended=_as_datetime(row.due_at) if row.state in ("done", "failed") else None,
            notes=notes,
        )


def _listed_jobs(result: sa.Result[*tuple[Any, ...]]) -> list[_ListedJob]:
    return [_ListedJob(**row) for row in result.mappings()]


def _as_datetime(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
