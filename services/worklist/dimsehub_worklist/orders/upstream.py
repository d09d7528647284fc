"""Keep a copy of other providers' worklists, which stays as it is while they are down."""

import asyncio
import math
import time
from collections.abc import AsyncGenerator
from datetime import UTC, datetime, timedelta
from functools import partial

import sqlalchemy as sa
import structlog
from prometheus_client import Counter

from dimsehub.contracts.call import Nothing
from dimsehub.contracts.calls.worklist import UpstreamView
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.connect import Address, request_association
from dimsehub.dicom.worklist import START_DATE, WORKLIST_FIND, every_key, flat_steps, nested
from dimsehub.errors import DimsehubError, describe
from dimsehub.settings import Upstream
from dimsehub_worklist.orders.dates import today
from dimsehub_worklist.orders.drafts import Batch, Draft, Intent
from dimsehub_worklist.orders.intake import apply_batches
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.orders.repository import OrderRepository
from dimsehub_worklist.tables import polls

log = structlog.get_logger()

POLLS = Counter("dimsehub_worklist_polls_total", "Polls of providers.", ["peer", "outcome"])

_LOOK_EVERY = 0.5


class UpstreamPoller:
    def __init__(self, repository: OrderRepository) -> None:
        self._repository, self._source = repository, repository.source
        self._polled_at: dict[str, float] = {}  # by this process, and by the monotonic clock

    async def run(self) -> None:
        """Each provider in a task of its own, so that one that hangs holds up no other."""
        running: dict[str, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as group:
            while True:
                for title, entries in self._providers().items():
                    if title not in running or running[title].done():
                        running[title] = group.create_task(self._poll_if_due(title, entries))
                await asyncio.sleep(_LOOK_EVERY)

    async def views(self, _: Nothing) -> AsyncGenerator[UpstreamView]:
        rows = await self._repository.tables.read(lambda db: db.execute(polls.select()).all())
        for title in self._providers():
            row = next((row for row in rows if row.peer == title), None)
            yield UpstreamView(
                peer=title,
                orders=row.orders if row else 0,
                tried=_time(row.tried_at if row else None),
                answered=_time(row.answered_at if row else None),
                reason=row.reason if row else "",
            )

    def _providers(self) -> dict[str, list[Upstream]]:
        entries = self._source.current.worklist.upstream
        return {each.peer: [e for e in entries if e.peer == each.peer] for each in entries}

    async def _poll_if_due(self, title: str, entries: list[Upstream]) -> None:
        tables, now = self._repository.tables, time.time()
        interval = min(entry.interval for entry in entries)
        if time.monotonic() - self._polled_at.get(title, -math.inf) < interval:
            return  # even if a replica with another time makes it seem due
        # A poll that lies in the future was made before the clock went back.
        due = (polls.c.tried_at <= now - interval) | (polls.c.tried_at > now + interval)
        recent = polls.select().filter_by(peer=title).where(~due)
        first = tables.insert(polls).values(peer=title, tried_at=now, orders=0, reason="")
        claim = first.on_conflict_do_update(
            index_elements=["peer"], set_={"tried_at": now}, where=due
        )
        try:
            if await tables.read(lambda db: db.execute(recent).first()):
                return
            if await tables.write(lambda db: db.execute(claim.returning(polls.c.peer)).first()):
                self._polled_at[title] = time.monotonic()
                await self._poll(title, entries, now)
        except DimsehubError as error:  # of our own tables
            log.warning("cannot poll", peer=title, reason=str(error))
            await asyncio.sleep(5)

    async def _poll(self, title: str, entries: list[Upstream], began: float) -> None:
        try:
            drafts = await self._ask(title, entries)
        except DimsehubError as error:
            POLLS.labels(title, "failed").inc()
            log.warning("a provider gave no worklist; its last one stays", peer=title)
            failure = polls.update().filter_by(peer=title).values(reason=describe(error))
            await self._repository.tables.write(lambda db: db.execute(failure))
        else:
            await self._repository.write(partial(self._mirror, title, drafts, began))
            POLLS.labels(title, "answered").inc()

    async def _ask(self, title: str, entries: list[Upstream]) -> list[Draft]:
        settings = self._source.current
        address, offers = Address.of(title, settings), [scu.offer(WORKLIST_FIND)]
        async with await request_association(address, offers, settings.dicom) as association:
            return [
                Draft("", _without_empties(flat))
                for entry in entries
                async for item in scu.find(
                    association, WORKLIST_FIND, _query(entry), assumed_set=entry.character_set
                )
                for flat in flat_steps(item)
            ]

    def _mirror(self, title: str, drafts: list[Draft], began: float, db: sa.Connection) -> None:
        answered_at = db.scalar(sa.select(polls.c.answered_at).filter_by(peer=title))
        if began < (answered_at or 0) <= time.time():
            return  # another replica asked later, and was answered sooner
        source = f"poll {title}"
        listed = apply_batches(self._repository, [Batch(Intent.MIRROR, source, drafts)], db).orders
        # One that has started stays: many providers drop an item at that point.
        waiting = SELECT_ORDERS.filter_by(is_open=True, source=source, state="scheduled")
        gone = [Order.of(row) for row in db.execute(waiting) if row.id not in listed]
        for order in gone:
            order.state = "withdrawn"
        self._repository.save(db, gone, is_mirror=True)
        result = {"answered_at": began, "orders": len(listed), "reason": ""}
        db.execute(polls.update().where(polls.c.peer == title), result)


def _query(entry: Upstream) -> Attributes:
    first, last = (
        "" if days is None else f"{today() + timedelta(days=sign * days):%Y%m%d}"
        for sign, days in ((-1, entry.days_back), (1, entry.days_ahead))
    )
    days = f"{first}-{last}" if first or last else ""
    return nested({**every_key(), START_DATE: days, **entry.keys})


def _without_empties(attributes: Attributes) -> Attributes:
    """Providers give back the empty items that they were asked with."""
    pruned = {
        keyword: [*filter(None, map(_without_empties, value))] if isinstance(value, list) else value
        for keyword, value in attributes.items()
    }
    return {keyword: value for keyword, value in pruned.items() if value}


def _time(seconds: float | None) -> datetime | None:
    return datetime.fromtimestamp(seconds, UTC) if seconds else None
