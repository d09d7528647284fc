"""This module deletes old prints, and the blobs that no print uses."""

import asyncio
import time
from contextlib import suppress
from functools import partial

import sqlalchemy as sa
from pydantic import ValidationError

from dimsehub.dicom.printing.film import SPOOL_FOLDER, PrintJob
from dimsehub.events import PrintRequested
from dimsehub.platform.audit.pruning import pruned
from dimsehub.platform.event_log.attachments import EVENT_MAY_WAIT, attachments_in, read_attachment
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs.store import UNFINISHED
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore, keys_older_than
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.platform.ports.tables import Tables, among
from dimsehub_print.composition.api import UPLOAD_FOLDER
from dimsehub_print.tables import jobs, prints, progress

_DAY = 86400  # seconds


async def prune(
    tables: Tables,
    blobs: BlobStore,
    outbox: Outbox,
    keep_days: float | None,
    event_log: EventLog | None = None,
) -> None:
    """Delete finished prints older than `keep_days`, unused spools, and abandoned uploads."""
    keys: list[str] = []
    if keep_days:
        cutoff = time.time() - keep_days * _DAY
        keys += await tables.write(partial(_delete_prints, outbox=outbox, cutoff=cutoff))

    old_spools = await asyncio.to_thread(keys_older_than, blobs, SPOOL_FOLDER, EVENT_MAY_WAIT)
    unused = await _unused_spools(tables, set(old_spools))
    if unused and event_log:
        # Check the table again, since an event may be handled while the event log is being read.
        unused -= await _spools_of_pending_events(event_log, blobs)
        unused = await _unused_spools(tables, unused)
    keys += unused
    keys += await asyncio.to_thread(keys_older_than, blobs, UPLOAD_FOLDER, _DAY)
    for key in keys:
        await asyncio.to_thread(blobs.delete, key)


def _delete_prints(db: sa.Connection, outbox: Outbox, cutoff: float) -> list[str]:
    """Delete the finished prints from before `cutoff`, and return the keys of their spools."""
    unfinished = sa.select(jobs.jobs.c.subject).where(jobs.jobs.c.state.in_(UNFINISHED))
    is_expired = (prints.c.created_at < cutoff) & prints.c.id.not_in(unfinished)
    expired_ids = sa.select(prints.c.id).where(is_expired)
    db.execute(progress.delete().where(progress.c.print.in_(expired_ids)))
    spools = list(db.scalars(prints.delete().where(is_expired).returning(prints.c.spool)))
    outbox.audit(db, pruned("print.keep_days", {"print": len(spools)}))
    return spools


async def _unused_spools(tables: Tables, spools: set[str]) -> set[str]:
    """Return those of the spools that no stored print refers to."""
    query = sa.select(prints.c.spool)
    rows = await tables.read(lambda db: among(db, query, prints.c.spool, spools))
    return spools - {row.spool for row in rows}


async def _spools_of_pending_events(event_log: EventLog, blobs: BlobStore) -> set[str]:
    """Return the spools of the prints whose events have not been handled yet."""
    spools = set()
    for key in await attachments_in(event_log, [PrintRequested]):
        with suppress(BlobMissing, ValidationError):
            content = await asyncio.to_thread(read_attachment, blobs, key, PrintJob)
            spools.add(content.spool)
    return spools
