"""Poll upstream worklist SCPs, and keep a copy that is still served while they are down."""

import asyncio
import math
import time
from collections.abc import AsyncGenerator
from datetime import UTC, datetime, timedelta
from functools import partial

import sqlalchemy as sa
import structlog
from prometheus_client import Counter

from dimsehub.contracts.calls.worklist import UpstreamView
from dimsehub.contracts.paging import ListRequest
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.net import scu
from dimsehub.dicom.worklist import (
    START_DATE,
    WORKLIST_FIND,
    all_return_keys,
    flatten_scheduled_steps,
    to_worklist_item,
)
from dimsehub.errors import DimsehubError, describe
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.settings import Upstream
from dimsehub_worklist.orders.dates import today
from dimsehub_worklist.orders.drafts import Batch, Draft, Intent
from dimsehub_worklist.orders.intake import apply_batches
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.orders.repository import OrderRepository
from dimsehub_worklist.tables import polls

log = structlog.get_logger()

POLLS = Counter("dimsehub_worklist_polls_total", "Polls of providers.", ["peer", "outcome"])

_CHECK_INTERVAL = 0.5


class UpstreamPoller:
    """Copies the worklist of each peer under `[[worklist.upstream]]` into the hub's orders."""

    def __init__(self, repository: OrderRepository) -> None:
        self._repository = repository
        self._source = repository.source
        self._polled_at: dict[str, float] = {}  # this process's last polls, by the monotonic clock

    async def run(self) -> None:
        """Poll each peer in a task of its own, so that a peer that hangs delays no other."""
        running: dict[str, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as group:
            while True:
                for ae_title, entries in self._entries_by_peer().items():
                    if ae_title not in running or running[ae_title].done():
                        running[ae_title] = group.create_task(self._poll_if_due(ae_title, entries))
                await asyncio.sleep(_CHECK_INTERVAL)

    async def views(self, request: ListRequest) -> AsyncGenerator[UpstreamView]:
        rows = await self._repository.tables.read(lambda db: db.execute(polls.select()).all())
        for ae_title in request.page_of(self._entries_by_peer()):
            row = next((row for row in rows if row.peer == ae_title), None)
            yield UpstreamView(
                peer=ae_title,
                orders=row.orders if row else 0,
                tried=_as_datetime(row.tried_at if row else None),
                answered=_as_datetime(row.answered_at if row else None),
                reason=row.reason if row else "",
            )

    def _entries_by_peer(self) -> dict[str, list[Upstream]]:
        entries = self._source.current.worklist.upstream
        return {
            each.peer: [other for other in entries if other.peer == each.peer] for each in entries
        }

    async def _poll_if_due(self, ae_title: str, entries: list[Upstream]) -> None:
        """Poll the peer if its interval has passed and no other replica claims the poll first."""
        tables = self._repository.tables
        now = time.time()
        interval = min(entry.interval for entry in entries)
        if time.monotonic() - self._polled_at.get(ae_title, -math.inf) < interval:
            return  # even if a replica with a different clock makes the poll seem due
        # A poll time in the future was recorded before the clock was set back.
        is_due = (polls.c.tried_at <= now - interval) | (polls.c.tried_at > now + interval)
        recent = polls.select().filter_by(peer=ae_title).where(~is_due)
        insert = tables.insert(polls).values(peer=ae_title, tried_at=now, orders=0, reason="")
        claim = insert.on_conflict_do_update(
            index_elements=["peer"], set_={"tried_at": now}, where=is_due
        )
        try:
            if await tables.read(lambda db: db.execute(recent).first()):
                return
            if await tables.write(lambda db: db.execute(claim.returning(polls.c.peer)).first()):
                self._polled_at[ae_title] = time.monotonic()
                await self._poll(ae_title, entries, now)
        except DimsehubError as error:  # the hub's own database has failed
            log.warning("cannot poll an upstream worklist", peer=ae_title, reason=str(error))
            await asyncio.sleep(5)

    async def _poll(self, ae_title: str, entries: list[Upstream], started_at: float) -> None:
        try:
            drafts = await self._fetch_worklist(ae_title, entries)
        except DimsehubError as error:
            POLLS.labels(ae_title, "failed").inc()
            log.warning(
                "an upstream worklist query failed; the last copy is still served", peer=ae_title
            )
            failure = polls.update().filter_by(peer=ae_title).values(reason=describe(error))
            await self._repository.tables.write(lambda db: db.execute(failure))
        else:
            await self._repository.write(partial(self._mirror, ae_title, drafts, started_at))
            POLLS.labels(ae_title, "answered").inc()

    async def _fetch_worklist(self, ae_title: str, entries: list[Upstream]) -> list[Draft]:
        settings = self._source.current
        address = Address.of(ae_title, settings)
        contexts = [scu.uncompressed_context(WORKLIST_FIND)]
        async with await PeerConnector(self._source).associate(address, contexts) as association:
            return [
                Draft("", _without_empties(flat))
                for entry in entries
                async for item in scu.find(
                    association,
                    WORKLIST_FIND,
                    _identifier(entry),
                    assumed_charset=entry.character_set,
                )
                for flat in flatten_scheduled_steps(item)
            ]

    def _mirror(
        self, ae_title: str, drafts: list[Draft], started_at: float, db: sa.Connection
    ) -> None:
        """Replace the copy of a peer's worklist with the drafts that it has just returned."""
        answered_at = db.scalar(sa.select(polls.c.answered_at).filter_by(peer=ae_title))
        if started_at < (answered_at or 0) <= time.time():
            return  # another replica has already saved the result of a later poll
        source = f"poll {ae_title}"
        listed = apply_batches(self._repository, [Batch(Intent.MIRROR, source, drafts)], db).orders
        # A started order stays, because many worklist SCPs stop listing an item once it starts.
        scheduled = SELECT_ORDERS.filter_by(is_open=True, source=source, state="scheduled")
        withdrawn = [Order.of(row) for row in db.execute(scheduled) if row.id not in listed]
        for order in withdrawn:
            order.state = "withdrawn"
        self._repository.save(db, withdrawn, is_mirror=True)
        result = {"answered_at": started_at, "orders": len(listed), "reason": ""}
        db.execute(polls.update().where(polls.c.peer == ae_title), result)


def _identifier(entry: Upstream) -> Attributes:
    """Return the C-FIND identifier for one entry of `[[worklist.upstream]]`."""
    first = last = ""
    if entry.days_back is not None:
        first = f"{today() - timedelta(days=entry.days_back):%Y%m%d}"
    if entry.days_ahead is not None:
        last = f"{today() + timedelta(days=entry.days_ahead):%Y%m%d}"
    days = f"{first}-{last}" if first or last else ""
    return to_worklist_item({**all_return_keys(), START_DATE: days, **entry.keys})


def _without_empties(attributes: Attributes) -> Attributes:
    """Remove empty values and items, which an SCP returns for the keys it has no value for."""
    pruned = {
        keyword: [*filter(None, map(_without_empties, value))] if isinstance(value, list) else value
        for keyword, value in attributes.items()
    }
    return {keyword: value for keyword, value in pruned.items() if value}


def _as_datetime(seconds: float | None) -> datetime | None:
    return datetime.fromtimestamp(seconds, UTC) if seconds else None
