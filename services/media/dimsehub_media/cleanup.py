"""This module deletes old orders, and the spools that belong to no order."""

import asyncio
import time

import sqlalchemy as sa

from dimsehub.platform.audit.pruning import pruning_entries
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs.store import UNFINISHED
from dimsehub.platform.ports.blobs import BlobStore, keys_older_than
from dimsehub.platform.ports.tables import Tables
from dimsehub_media.orders import SPOOL_FOLDER
from dimsehub_media.tables import arrivals, cohorts, jobs, orders, volumes

_MIN_SPOOL_AGE = 3600  # seconds; a spool is stored shortly before its order refers to it


async def prune(tables: Tables, blobs: BlobStore, outbox: Outbox, keep_days: float) -> None:
    """Delete the finished orders that are older than `keep_days`, and all unused spools."""

    def delete(db: sa.Connection) -> set[str]:
        """Delete the old orders, and return the keys of the spools that are still in use."""
        unfinished = sa.select(jobs.jobs.c.subject).where(jobs.jobs.c.state.in_(UNFINISHED))
        is_old = orders.c.created_at < time.time() - keep_days * 86400
        deleted = db.execute(orders.delete().where(is_old, orders.c.id.not_in(unfinished)))
        outbox.audit(db, pruning_entries("media.keep_days", {"media order": deleted.rowcount}))
        for order_column in (
            volumes.c.order,
            arrivals.c.order,
            cohorts.c.order,
            jobs.jobs.c.subject,
        ):
            db.execute(
                sa.delete(order_column.table).where(order_column.not_in(sa.select(orders.c.id)))
            )
        return set(db.scalars(sa.select(orders.c.spool)))

    spools = await asyncio.to_thread(keys_older_than, blobs, SPOOL_FOLDER, _MIN_SPOOL_AGE)
    for key in {*spools} - await tables.write(delete):
        await asyncio.to_thread(blobs.delete, key)
