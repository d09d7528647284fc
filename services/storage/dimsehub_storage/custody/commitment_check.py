"""For storage commitment: do we have these instances, and do their bytes read back whole?"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncGenerator
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_in
from dimsehub.contracts.calls.forwarding import Check, DeliveryState, Finding, Findings
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.settings import SettingsSource
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.records import OF_CURRENT_VERSION
from dimsehub_storage.index.damaged_files import check_files
from dimsehub_storage.tables import (
    conflicts,
    custody,
    instances,
    receipts,
    series,
    studies,
    versions,
)

_PAGE, _READERS = 500, 4
_SIGN_OF_LIFE = 10.0
_RELIES_ON_US = "It has asked this hub to commit the instance, so it may delete its own copy."


class CommitmentCheck:
    """Tells the commitment service what it may report to a device."""

    def __init__(self, source: SettingsSource, jobs: JobStore, blobs: BlobStore) -> None:
        self._source, self._jobs, self._tables, self._blobs = source, jobs, jobs.tables, blobs

    async def check(self, request: Check) -> AsyncGenerator[Findings]:
        settings = self._source.current
        for start in range(0, len(request.sop_instance_uids), _PAGE):
            uids = request.sop_instance_uids[start : start + _PAGE]
            if request.requester and settings.caller(request.requester).commitment:
                peer = settings.title_of(request.requester)
                await self._tables.write(partial(self._stop_relying_on, peer, uids))
            rows, keys = await self._tables.read(partial(_held, uids, request.archive))
            wanted = [key for each in keys.values() for key in each] if request.read_back else []
            reading = asyncio.ensure_future(
                check_files(self._tables, self._blobs, wanted, _READERS)
            )
            while not (await asyncio.wait([reading], timeout=_SIGN_OF_LIFE))[0]:
                yield Findings(found=[])
            damaged = reading.result().keys()
            yield Findings(
                found=[
                    Finding(
                        sop_instance_uid=row.uid,
                        sop_class_uid=row.sop_class_uid,
                        is_intact=damaged.isdisjoint(keys[row.uid]),
                        at_archive=_at_archive(row) if request.archive else None,
                        study=row.study,
                    )
                    for row in rows
                ]
            )

    def _stop_relying_on(self, peer: str, uids: list[str], db: sa.Connection) -> None:
        """Otherwise two hubs could each delete an instance because the other has committed it."""
        self._jobs.lock(db, peer)
        priors = (
            custody.update()
            .filter_by(peer=peer, job="")
            .where(custody.c.sop_instance_uid.in_(uids))
        )
        values = {"state": "waived", "reason": _RELIES_ON_US, "is_committed": False, "batch": ""}
        due_dates.reconsider(db, db.scalars(priors.values(values).returning(custody.c.study_uid)))


def _at_archive(row: Any) -> DeliveryState | None:
    # An archive that was sent a lossy copy does not have this instance. With a conflict, the
    # device may mean the hidden image, which no archive has been sent.
    if row.is_lossy or row.has_conflict or row.state == "waived":
        return "failed"
    state: DeliveryState | None = row.state
    return state


def _held(
    uids: list[str], archive: str | None, db: sa.Connection
) -> tuple[list[Any], dict[str, set[str]]]:
    """With the files that a device may mean: the current version, and what was last received."""
    has_conflict = sa.exists().where(conflicts.c.sop_instance_uid == instances.c.uid)
    query = sa.select(
        *instances.c["uid", "sop_class_uid", "blob_key"],
        *custody.c["state", "is_lossy"],
        studies.c.uid.label("study"),
        has_conflict.label("has_conflict"),
    )
    at_archive = OF_CURRENT_VERSION & (custody.c.peer == (archive or ""))
    held = instances.outerjoin(series).outerjoin(studies).outerjoin(custody, at_archive)
    rows = list(db.execute(query.select_from(held).where(instances.c.uid.in_(uids))))
    stores = sa.select(receipts.c.sop_instance_uid, receipts.c.arrival).order_by(
        receipts.c.position
    )
    latest = {
        row[0]: row[1] for row in db.execute(stores.where(receipts.c.sop_instance_uid.in_(uids)))
    }
    files = sa.select(versions.c.sop_instance_uid, versions.c.blob_key).where(
        versions.c.sop_instance_uid.in_(uids),
        ~versions.c.is_corrected,
        versions.c.discarded_at.is_(None),
    )
    keys = defaultdict(set, {row.uid: {row.blob_key} for row in rows})
    for uid, key in db.execute(files):
        if arrival_in(key) == latest.get(uid):
            keys[uid].add(key)
    return rows, keys
