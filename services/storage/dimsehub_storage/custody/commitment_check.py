"""Check, for storage commitment, that the hub has instances and that their files are intact.

The package's docstring defines these terms: archive, custody record, prior and waived.
"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncGenerator
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.contracts.calls.forwarding import (
    CheckInstancesRequest,
    DeliveryState,
    InstanceCheck,
    InstanceCheckPage,
)
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.settings import SettingsSource
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.records import OF_CURRENT_VERSION
from dimsehub_storage.incoming.pending_copies import select_copies
from dimsehub_storage.incoming.tables import pending_copies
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

_PAGE_SIZE = 500
_READERS = 4
_KEEPALIVE_INTERVAL = 10.0
_RELIES_ON_HUB = (
    "The peer has asked this hub to commit the instance, so it may delete its own copy."
)


class _CheckedInstance(NamedTuple):
    """An indexed instance, with its current version's custody record at one archive."""

    uid: str
    sop_class_uid: str
    blob_key: str
    state: DeliveryState | None  # None if there is no record
    is_lossy: bool | None
    study: str | None
    has_conflict: bool


class CommitmentCheck:
    """Tells the commitment service what it may report to a device."""

    def __init__(self, source: SettingsSource, jobs: JobStore, blobs: BlobStore) -> None:
        self._source = source
        self._jobs = jobs
        self._tables = jobs.tables
        self._blobs = blobs

    async def check(self, request: CheckInstancesRequest) -> AsyncGenerator[InstanceCheckPage]:
        """Yield the findings for the instances that the hub has, a page at a time."""
        settings = self._source.current
        for start in range(0, len(request.sop_instance_uids), _PAGE_SIZE):
            uids = request.sop_instance_uids[start : start + _PAGE_SIZE]
            if request.requester and settings.caller(request.requester).commitment:
                peer = settings.peer_ae_title(request.requester)
                await self._tables.write(partial(self._stop_relying_on, peer, uids))
            rows, keys_by_uid = await self._tables.read(
                partial(_instances_and_files, uids, request.archive)
            )
            to_read = (
                [key for each in keys_by_uid.values() for key in each] if request.read_back else []
            )
            read_task = asyncio.ensure_future(
                check_files(self._tables, self._blobs, to_read, _READERS)
            )
            while not (await asyncio.wait([read_task], timeout=_KEEPALIVE_INTERVAL))[0]:
                yield InstanceCheckPage(found=[])  # keeps the call alive while the files are read
            damaged_keys = read_task.result().keys()
            yield InstanceCheckPage(
                found=[
                    InstanceCheck(
                        sop_instance_uid=row.uid,
                        sop_class_uid=row.sop_class_uid,
                        is_intact=damaged_keys.isdisjoint(keys_by_uid[row.uid]),
                        at_archive=_state_at_archive(row) if request.archive else None,
                        study=row.study,
                    )
                    for row in rows
                ]
            )

    def _stop_relying_on(self, peer: str, uids: list[str], db: sa.Connection) -> None:
        """Stop relying on an archive to keep the instances that it asks this hub to commit.

        Otherwise two hubs could each delete an instance because the other hub has committed it.
        """
        self._jobs.lock(db, peer)
        priors = (
            custody.update()
            .filter_by(peer=peer, job="")
            .where(custody.c.sop_instance_uid.in_(uids))
        )
        values = {"state": "waived", "reason": _RELIES_ON_HUB, "is_committed": False, "batch": ""}
        due_dates.reconsider(db, db.scalars(priors.values(values).returning(custody.c.study_uid)))


def _state_at_archive(row: _CheckedInstance) -> DeliveryState | None:
    # An archive that was sent a lossy conversion does not have this instance. If there is a
    # conflict, the device may mean the hidden copy, which was not sent to any archive.
    if row.is_lossy or row.has_conflict or row.state == "waived":
        return "failed"
    return row.state


def _instances_and_files(
    uids: list[str], archive: str | None, db: sa.Connection
) -> tuple[list[_CheckedInstance], dict[str, set[str]]]:
    """Return the instances that the hub has, and the blob keys to check for each.

    A device may mean the current version or the copy that was received last, so both are checked.
    """
    # Read these first. A pending copy gets its entry when it loses its row, so none is missed.
    pending = select_copies(pending_copies.c.sop_instance_uid.in_(uids), db)
    has_conflict = sa.exists().where(conflicts.c.sop_instance_uid == instances.c.uid)
    query = sa.select(
        *instances.c["uid", "sop_class_uid", "blob_key"],
        *custody.c["state", "is_lossy"],
        studies.c.uid.label("study"),
        has_conflict.label("has_conflict"),
    )
    at_archive = OF_CURRENT_VERSION & (custody.c.peer == (archive or ""))
    with_custody = instances.outerjoin(series).outerjoin(studies).outerjoin(custody, at_archive)
    query = query.select_from(with_custody).where(instances.c.uid.in_(uids))
    rows = [_CheckedInstance._make(row) for row in db.execute(query)]
    receipt_query = sa.select(receipts.c.sop_instance_uid, receipts.c.arrival).order_by(
        receipts.c.position
    )
    latest_arrivals = {
        row[0]: row[1]
        for row in db.execute(receipt_query.where(receipts.c.sop_instance_uid.in_(uids)))
    }
    files = sa.select(versions.c.sop_instance_uid, versions.c.blob_key).where(
        versions.c.sop_instance_uid.in_(uids),
        ~versions.c.is_corrected,
        versions.c.discarded_at.is_(None),
    )
    keys_by_uid = defaultdict(set, {row.uid: {row.blob_key} for row in rows})
    for uid, key in db.execute(files):
        if arrival_prefix(key) == latest_arrivals.get(uid):
            keys_by_uid[uid].add(key)
    # A held copy is stored as safely as any other, but no archive has it yet.
    by_uid = {row.uid: row for row in rows}
    for file in (copy.file for copy in pending):
        uid = file.sop_instance_uid
        unindexed = _CheckedInstance(
            uid, file.sop_class_uid, file.blob_key, None, None, None, False
        )
        by_uid[uid] = by_uid.get(uid, unindexed)._replace(state="queued")
        keys_by_uid[uid].add(file.blob_key)
    return list(by_uid.values()), keys_by_uid
