"""Delete old orders, and the spools that no order has."""

import asyncio
import time

import sqlalchemy as sa

from dimsehub.platform.audit.pruning import pruned
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs.store import UNFINISHED
from dimsehub.platform.ports.blobs import BlobStore, keys_older_than
from dimsehub.platform.ports.tables import Tables
from dimsehub_media.orders import SPOOL_FOLDER
from dimsehub_media.tables import arrivals, jobs, orders, volumes

_MIN_SPOOL_AGE = 3600  # a spool is kept before its order is told of it


async def prune(tables: Tables, blobs: BlobStore, outbox: Outbox, keep_days: float) -> None:
    def delete(db: sa.Connection) -> set[str]:
        unfinished = sa.select(jobs.jobs.c.subject).where(jobs.jobs.c.state.in_(UNFINISHED))
        is_old = orders.c.created_at < time.time() - keep_days * 86400
        deleted = db.execute(orders.delete().where(is_old, orders.c.id.not_in(unfinished)))
        outbox.audit(db, pruned("media.keep_days", {"media order": deleted.rowcount}))
        for owner in (volumes.c.order, arrivals.c.order, jobs.jobs.c.subject):
            db.execute(sa.delete(owner.table).where(owner.not_in(sa.select(orders.c.id))))
        return set(db.scalars(sa.select(orders.c.spool)))

    spools = await asyncio.to_thread(keys_older_than, blobs, SPOOL_FOLDER, _MIN_SPOOL_AGE)
    for key in {*spools} - await tables.write(delete):
        await asyncio.to_thread(blobs.delete, key)
