"""Delete old prints, and the blobs that no print has."""

import asyncio
import time
from functools import partial

import sqlalchemy as sa

from dimsehub.dicom.printing.film import SPOOL_FOLDER
from dimsehub.jobs.store import UNFINISHED
from dimsehub.ports.blobs import BlobStore, keys_older_than
from dimsehub.ports.tables import Tables, among
from dimsehub_print.laying_out import UPLOAD_FOLDER
from dimsehub_print.tables import jobs, prints, progress

_DAY = 86400
_EVENT_MAY_WAIT = 31 * _DAY  # a day longer than Kafka keeps one


async def prune(tables: Tables, blobs: BlobStore, keep_days: float | None) -> None:
    now, older = time.time(), partial(keys_older_than, blobs)

    def delete_prints(db: sa.Connection) -> list[str]:
        unfinished = sa.select(jobs.jobs.c.subject).where(jobs.jobs.c.state.in_(UNFINISHED))
        old = (prints.c.created_at < now - (keep_days or 0) * _DAY) & prints.c.id.not_in(unfinished)
        db.execute(progress.delete().where(progress.c.print.in_(sa.select(prints.c.id).where(old))))
        return list(db.scalars(prints.delete().where(old).returning(prints.c.spool)))

    unwanted = await tables.write(delete_prints) if keep_days else []
    spooled = await asyncio.to_thread(older, SPOOL_FOLDER, _EVENT_MAY_WAIT)
    owned = await tables.read(
        lambda db: among(db, sa.select(prints.c.spool), prints.c.spool, spooled)
    )
    unwanted += {*spooled} - {row.spool for row in owned}
    for key in unwanted + await asyncio.to_thread(older, UPLOAD_FOLDER, _DAY):
        await asyncio.to_thread(blobs.delete, key)
