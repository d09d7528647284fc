"""This module deletes old orders, and the spools that belong to no order."""

import asyncio
import time

import sqlalchemy as sa

from dimsehub.events import InstanceReceived
from dimsehub.platform.audit.pruning import pruning_entries
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.event_log.replays import pending_since, replayable_since
from dimsehub.platform.jobs.store import UNFINISHED
from dimsehub.platform.ports.blobs import BlobStore, keys_older_than
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.platform.ports.tables import Tables
from dimsehub_media.orders import SPOOL_FOLDER
from dimsehub_media.tables import arrivals, cohorts, first_start, jobs, orders, volumes

_MIN_SPOOL_AGE = 3600  # seconds; a spool is stored shortly before its order refers to it


async def prune(tables: Tables, blobs: BlobStore, outbox: Outbox, keep_days: float) -> None:
    """Delete the finished orders that are older than `keep_days`, and all unused spools."""

    def delete(db: sa.Connection) -> set[str]:
        """Delete the old orders, and return the keys of the spools that are still in use."""
        unfinished = sa.select(jobs.jobs.c.subject).where(jobs.jobs.c.state.in_(UNFINISHED))
        is_old = orders.c.created_at < time.time() - keep_days * 86400
        deleted = db.execute(orders.delete().where(is_old, orders.c.id.not_in(unfinished)))
        outbox.audit(db, pruning_entries("media.keep_days", {"media order": deleted.rowcount}))
        for order_column in (volumes.c.order, cohorts.c.order, jobs.jobs.c.subject):
            db.execute(
                sa.delete(order_column.table).where(order_column.not_in(sa.select(orders.c.id)))
            )
        has_expired = (
            arrivals.c.expired_at.is_(None),
            arrivals.c.order.not_in(sa.select(orders.c.id)),
        )
        expired = {"expired_at": time.time(), "sop_instance_uid": ""}
        db.execute(arrivals.update().where(*has_expired), expired)
        return set(db.scalars(sa.select(orders.c.spool)))

    spools = await asyncio.to_thread(keys_older_than, blobs, SPOOL_FOLDER, _MIN_SPOOL_AGE)
    for key in {*spools} - await tables.write(delete):
        await asyncio.to_thread(blobs.delete, key)


async def forget_events(tables: Tables, event_log: EventLog, group: str) -> None:
    """Delete the expired arrivals whose events are gone, and close the routes to handled events."""
    forget_before = await replayable_since(event_log, InstanceReceived)
    handled_before = await pending_since(event_log, InstanceReceived, group)

    def forget(db: sa.Connection) -> None:
        db.execute(arrivals.delete().where(arrivals.c.expired_at < forget_before))
        is_behind = first_start.c.at < handled_before
        db.execute(first_start.update().where(is_behind), {"at": handled_before})

    await tables.write(forget)
