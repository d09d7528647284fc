"""Delete old prints, and the blobs that no print has."""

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

_DAY = 86400


async def prune(
    tables: Tables,
    blobs: BlobStore,
    outbox: Outbox,
    keep_days: float | None,
    log: EventLog | None = None,
) -> None:
    now, older = time.time(), partial(keys_older_than, blobs)

    def delete_prints(db: sa.Connection) -> list[str]:
        unfinished = sa.select(jobs.jobs.c.subject).where(jobs.jobs.c.state.in_(UNFINISHED))
        old = (prints.c.created_at < now - (keep_days or 0) * _DAY) & prints.c.id.not_in(unfinished)
        db.execute(progress.delete().where(progress.c.print.in_(sa.select(prints.c.id).where(old))))
        spools = list(db.scalars(prints.delete().where(old).returning(prints.c.spool)))
        outbox.audit(db, pruned("print.keep_days", {"print": len(spools)}))
        return spools

    async def ownerless(spools: set[str]) -> set[str]:
        owned = await tables.read(
            lambda db: among(db, sa.select(prints.c.spool), prints.c.spool, list(spools))
        )
        return spools - {row.spool for row in owned}

    unwanted = await tables.write(delete_prints) if keep_days else []
    orphans = await ownerless({*await asyncio.to_thread(older, SPOOL_FOLDER, EVENT_MAY_WAIT)})
    if orphans and log:  # one whose event is handled meanwhile has its print by the second look
        orphans = await ownerless(orphans - await _awaited(log, blobs))
    unwanted += orphans
    for key in unwanted + await asyncio.to_thread(older, UPLOAD_FOLDER, _DAY):
        await asyncio.to_thread(blobs.delete, key)


async def _awaited(log: EventLog, blobs: BlobStore) -> set[str]:
    """The spools of the prints whose events are still to be handled."""
    spools = set()
    for key in await attachments_in(log, [PrintRequested]):
        with suppress(BlobMissing, ValidationError):
            spools.add((await asyncio.to_thread(read_attachment, blobs, key, PrintJob)).spool)
    return spools
