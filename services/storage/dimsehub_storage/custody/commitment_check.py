"""For storage commitment: do we have these instances, and do their bytes read back whole?"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncGenerator
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.calls.forwarding import Check, Finding, Findings
from dimsehub.ports.blobs import BlobMissing, BlobStore
from dimsehub.ports.tables import Tables
from dimsehub_storage.custody.records import OF_CURRENT_COPY
from dimsehub_storage.index.headers import BlobDamaged, check_blob
from dimsehub_storage.tables import copies, deliveries, instances, series, studies

_PAGE, _READERS = 500, 4
_SIGN_OF_LIFE = 10.0


async def check(tables: Tables, blobs: BlobStore, question: Check) -> AsyncGenerator[Findings]:
    uids = question.sop_instance_uids
    for start in range(0, len(uids), _PAGE):
        rows, keys = await tables.read(
            partial(_held, uids[start : start + _PAGE], question.archive)
        )
        wanted = [key for each in keys.values() for key in each] if question.read_back else []
        shares = (asyncio.to_thread(_damaged, blobs, wanted[n::_READERS]) for n in range(_READERS))
        reading = asyncio.gather(*shares)
        while not (await asyncio.wait([reading], timeout=_SIGN_OF_LIFE))[0]:
            yield Findings(found=[])
        damaged = {key for share in reading.result() for key in share}
        yield Findings(
            found=[
                Finding(
                    sop_instance_uid=row.uid,
                    sop_class_uid=row.sop_class_uid,
                    is_intact=damaged.isdisjoint(keys[row.uid]),
                    # An archive that was sent a lossy copy does not have this instance.
                    at_archive="failed" if row.is_lossy else row.state,
                    study=row.study,
                )
                for row in rows
            ]
        )


def _held(
    uids: list[str], archive: str | None, db: sa.Connection
) -> tuple[list[Any], dict[str, set[str]]]:
    """With the keys of each one's current copy, and of its latest, which the device may mean."""
    query = sa.select(
        *instances.c["uid", "sop_class_uid", "blob_key"], *deliveries.c["state", "is_lossy"]
    )
    at_archive = OF_CURRENT_COPY & (deliveries.c.peer == (archive or ""))
    held = instances.outerjoin(series).outerjoin(studies).outerjoin(deliveries, at_archive)
    query = query.add_columns(studies.c.uid.label("study")).select_from(held)
    rows = list(db.execute(query.where(instances.c.uid.in_(uids))))
    latest = sa.select(copies.c.sop_instance_uid, sa.func.max(copies.c.blob_key))
    latest = latest.where(copies.c.sop_instance_uid.in_(uids), ~copies.c.is_dropped)
    latest = latest.where(~copies.c.is_corrected)
    keys = defaultdict(set, {row.uid: {row.blob_key} for row in rows})
    for uid, key in db.execute(latest.group_by(copies.c.sop_instance_uid)):
        keys[uid].add(key)
    return rows, keys


def _damaged(blobs: BlobStore, keys: list[str]) -> list[str]:
    damaged = []
    for key in keys:
        try:
            check_blob(blobs, key)
        except (BlobMissing, BlobDamaged):
            damaged.append(key)
    return damaged
