"""Record which files are damaged or missing, until they are repaired or deleted."""

import asyncio
import time
from collections.abc import Collection, Mapping, Sequence

import sqlalchemy as sa

from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.index.headers import check_blob
from dimsehub_storage.tables import damaged_files


def record_damage(db: sa.Connection, tables: Tables, reasons: Mapping[str, str]) -> None:
    """Record files as damaged. `reasons` maps each blob key to what is wrong with its file."""
    now = time.time()
    rows = [
        {"blob_key": key, "reason": reason, "found_at": now}
        for key, reason in sorted(reasons.items())
    ]
    if rows:
        db.execute(tables.insert(damaged_files).on_conflict_do_nothing(), rows)


def clear_damage(db: sa.Connection, keys: Collection[str]) -> None:
    if keys:
        db.execute(damaged_files.delete().where(damaged_files.c.blob_key.in_(keys)))


async def check_files(
    tables: Tables, blobs: BlobStore, keys: Sequence[str], readers: int = 1
) -> dict[str, str]:
    """Compare indexed files with their checksums, and record the result.

    Return the reason for each damaged file. `readers` is the number of threads.
    """

    def check(share: Sequence[str]) -> dict[str, str]:
        reasons = {}
        for key in share:
            try:
                check_blob(blobs, key)
            except UnreadableBlob as error:
                reasons[key] = str(error)
        return reasons

    shares = (asyncio.to_thread(check, keys[start::readers]) for start in range(readers))
    damaged = {
        key: reason for share in await asyncio.gather(*shares) for key, reason in share.items()
    }
    listed = sa.select(damaged_files.c.blob_key).where(damaged_files.c.blob_key.in_(keys))
    recorded = await tables.read(lambda db: set(db.scalars(listed)))

    def update(db: sa.Connection) -> None:
        record_damage(db, tables, damaged)
        clear_damage(db, recorded - damaged.keys())

    if recorded != damaged.keys():
        await tables.write(update)
    return damaged
