"""Keep the prefetches in step with the orders and the rules, and queue their jobs when due."""

import asyncio
import hashlib
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.priors import ORDERS_BY_ID, OrdersByIdRequest
from dimsehub.contracts.calls.worklist import ORDERS, OrderFilter, OrderView
from dimsehub.dicom.attributes import text
from dimsehub.events import OrderChanged
from dimsehub.platform.event_log.consumer import consume
from dimsehub.platform.jobs import JobRunner
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.settings import SettingsSource
from dimsehub_storage.priors.plans import PREFETCH_JOB, PrefetchPlan, plans_for, queue_of
from dimsehub_storage.retrieval.tables import prefetches
from dimsehub_storage.tables import marks, upsert

ORDER_GROUP = "storage.priors"
_RULES = "prior rules"  # a name in the table `storage_marks`
_POLL_INTERVAL = 2.0
_ORDERS_PER_TRANSACTION = 200
_URGENT_WITHIN = 2 * 3600
_SHOWN_KEYWORDS = (
    *("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate"),
    *("StudyInstanceUID", "AccessionNumber"),
)


class PrefetchScheduler:
    """Follows `OrderChanged`. It always reads the order as it is now, so a replay does no harm."""

    def __init__(
        self, source: SettingsSource, runner: JobRunner, event_log: EventLog, worklist: Calls
    ) -> None:
        self._source = source
        self._runner = runner
        self._jobs = runner.store
        self._tables = runner.store.tables
        self._event_log = event_log
        self._worklist = worklist
        self._woken = asyncio.Event()
        self._applied_rules = ""

    async def follow_orders(self) -> None:
        await self._wait_for_first_rule()
        await consume(self._event_log, OrderChanged, ORDER_GROUP, self._handle_events)

    async def run(self) -> None:
        await self._wait_for_first_rule()
        while True:
            self._woken.clear()
            await self.run_pass()
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_INTERVAL):
                    await self._woken.wait()

    async def run_pass(self) -> None:
        """Apply changed rules to the open orders, and queue the jobs that are due."""
        rules = repr([rule.model_dump() for rule in self._source.current.priors])
        digest = hashlib.sha256(rules.encode()).hexdigest()
        if self._applied_rules != digest:
            # After a reload each replica plans again, since it may have used the old rules last.
            if self._applied_rules or await self._tables.read(_stored_rules) != digest:
                await self._plan_all_orders()
                mark = {"name": _RULES, "value": digest}
                await self._tables.write(lambda db: upsert(db, self._tables, marks, [mark]))
            self._applied_rules = digest
        if await self._tables.read(lambda db: db.execute(_due().limit(1)).first()):
            await self._tables.write(self._queue_due)
            self._runner.wake()

    async def _wait_for_first_rule(self) -> None:
        """Return once there is a rule. A hub that never had one does not read the orders' events.

        After that the consumer group must keep reading, or the event log could never be trimmed.
        """
        if not await self._tables.read(_stored_rules):
            while not self._source.current.priors:  # noqa: ASYNC110
                await asyncio.sleep(0.5)

    async def _handle_events(self, events: list[OrderChanged]) -> None:
        if self._source.current.priors:
            await self._plan({event.order_id for event in events})

    async def _plan_all_orders(self) -> None:
        planned = sa.select(prefetches.c.order_id).where(prefetches.c.expires_at > time.time())
        order_ids = set(await self._tables.read(lambda db: db.scalars(planned).all()))
        if self._source.current.priors:
            request = OrderFilter(states=["scheduled", "started"])
            order_ids |= {each.id async for each in self._worklist.request(ORDERS, request)}
        await self._plan(order_ids)

    async def _plan(self, order_ids: Collection[str]) -> None:
        ordered = sorted(order_ids)
        for start in range(0, len(ordered), _ORDERS_PER_TRANSACTION):
            page = ordered[start : start + _ORDERS_PER_TRANSACTION]
            # Another replica may store an older state of an order last, so read until it is stable.
            stored = None
            while (orders := await self._read_orders(page)) != stored:
                await self._tables.write(partial(self._store_plans, page, orders))
                stored = orders
        self._woken.set()

    async def _read_orders(self, order_ids: list[str]) -> list[OrderView]:
        request = OrdersByIdRequest(ids=order_ids)
        return [each async for each in self._worklist.request(ORDERS_BY_ID, request)]

    def _store_plans(
        self, order_ids: list[str], orders: Sequence[OrderView], db: sa.Connection
    ) -> None:
        self._tables.lock(db, [prefetches.name])
        now = time.time()
        rules = self._source.current.priors
        plans = {key: plan for order in orders for key, plan in plans_for(order, rules).items()}
        rows = select_in_batches(db, prefetches.select(), prefetches.c.order_id, order_ids)
        self._jobs.lock(db, *(queue_of(row.peer) for row in rows))
        for row in rows:
            plan = plans.pop(row.id, None)
            changes = _changes(row, plan, now)
            if changes.get("state") and row.job:
                self._cancel_job(db, row.job)
            if changes:
                db.execute(prefetches.update().filter_by(id=row.id), changes)
        if new_rows := [_new_row(plan, now) for plan in plans.values() if plan.expires_at > now]:
            db.execute(prefetches.insert(), new_rows)

    def _cancel_job(self, db: sa.Connection, job_id: str) -> None:
        jobs = self._jobs.jobs
        if db.scalar(sa.select(jobs.c.state).filter_by(id=job_id)) not in (None, "done"):
            reason = "The order or the rule has changed."
            self._jobs.change(db, job_id, state="cancelled", lease="", reason=reason)

    def _queue_due(self, db: sa.Connection) -> None:
        self._tables.lock(db, [prefetches.name])
        rows = db.execute(_due().order_by(prefetches.c.exam_at).limit(1000)).all()
        self._jobs.lock(db, *(queue_of(row.peer) for row in rows))
        for row in rows:
            priority = int(abs(row.exam_at - time.time()) < _URGENT_WITHIN)
            job_id = self._jobs.add(db, PREFETCH_JOB, queue_of(row.peer), row.id, priority=priority)
            values = {"state": "started", "job": job_id}
            db.execute(prefetches.update().filter_by(id=row.id), values)


def _due() -> sa.Select[Any]:
    return prefetches.select().filter_by(state="waiting").where(prefetches.c.due_at <= time.time())


def _stored_rules(db: sa.Connection) -> str | None:
    digest: str | None = db.scalar(sa.select(marks.c.value).filter_by(name=_RULES))
    return digest


def _times(plan: PrefetchPlan, now: float) -> dict[str, Any]:
    due_at = min(plan.due_at, now) if plan.is_under_way else plan.due_at
    return {"exam_at": plan.exam_at, "due_at": due_at, "expires_at": plan.expires_at}


def _new_row(plan: PrefetchPlan, now: float) -> dict[str, Any]:
    return _times(plan, now) | {
        "id": plan.id,
        "order_id": plan.order_id,
        "peer": plan.rule.source,
        "destinations": plan.rule.to,
        "attributes": {keyword: text(plan.order, keyword) for keyword in _SHOWN_KEYWORDS},
        "state": "waiting",
        "job": "",
    }


def _changes(row: sa.Row[Any], plan: PrefetchPlan | None, now: float) -> dict[str, Any]:
    """Return the new values of a prefetch whose order may have been cancelled or moved."""
    if not plan:
        if row.state == "cancelled":
            return {}
        # A worklist provider also drops an order when its exam is done, so the priors stay a while.
        expires_at = min(row.expires_at, now + row.expires_at - row.exam_at)
        return {"state": "cancelled", "expires_at": expires_at}
    times = _times(plan, now)
    is_moved = plan.exam_at != row.exam_at
    # For a later day the archive is searched again, since it may have newer studies by then.
    if row.state == "cancelled" or (is_moved and (times["due_at"] > now or row.expires_at < now)):
        return times | {"state": "waiting", "job": ""}
    return times if is_moved or row.state == "waiting" else {}
