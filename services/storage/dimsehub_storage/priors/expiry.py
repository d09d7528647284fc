"""Delete the priors that no order needs any more, under the same conditions as retention.

A study expires only if everything that the hub has of it came as a prior, and an archive has
committed all of it. A study to which a device has added an instance, or which a person has pulled
or retrieved, is no longer a prior. It is left to retention.

The packages `index` and `custody` define these terms: receipt, arrival, archive and obstacle.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub.settings import SettingsSource
from dimsehub_storage.custody.commitment_requests import CommitmentRequests
from dimsehub_storage.custody.deletion import PlannedDeletion, StudyDeleter
from dimsehub_storage.custody.records import archives
from dimsehub_storage.custody.status import (
    InstanceStatus,
    deletion_groups,
    first_obstacle,
    study_status,
)
from dimsehub_storage.dose.register import DoseRegister
from dimsehub_storage.retrieval.tables import prefetches, priors
from dimsehub_storage.tables import receipts, study_lock, versions

NOT_COMMITTED = "It has expired, but it stays because no archive has committed it."
_KEEP_RECORDS_FOR = 30 * 86400
_OF_PREFETCH = priors.c.prefetch == prefetches.c.id


class PriorExpiry:
    """Deletes expired priors.

    `is_ready` waits for the index, and returns False if the index may still lack something.
    """

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        deleter: StudyDeleter,
        requests: CommitmentRequests,
        doses: DoseRegister,
        is_ready: Callable[[], Awaitable[bool]],
    ) -> None:
        self._source = source
        self._tables = tables
        self._deleter = deleter
        self._requests = requests
        self._doses = doses
        self._is_ready = is_ready

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self._source.current.retention.interval)
            await self.run_pass()

    async def run_pass(self) -> None:
        if not await self._tables.read(lambda db: db.scalar(sa.select(prefetches.c.id).limit(1))):
            return
        archive_ae_titles = archives(self._source.current)
        study_uids = await self._tables.read(partial(_expired_studies, archive_ae_titles))
        for study_uid in study_uids:
            if not await self._is_ready():
                return
            await self._expire(study_uid)
        await self._tables.write(partial(_delete_old_records, archive_ae_titles))

    async def _expire(self, study_uid: str) -> None:
        for group in deletion_groups(await self._status(study_uid)):
            may_go = partial(_may_expire, study_uid, [each.uid for each in group])
            if not first_obstacle(group) and await self._tables.read(may_go):
                await self._doses.read_if_possible({each.uid: each.sop_class_uid for each in group})
                deletion = PlannedDeletion(study_uid, group, "expired prior", condition=may_go)
                await self._deleter.delete(deletion)
        remaining = []
        for group in deletion_groups(await self._status(study_uid)):
            if await self._tables.read(partial(_are_only_priors, [each.uid for each in group])):
                remaining += group
        if remaining:
            await self._requests.request_for_study(study_uid, remaining)
            await self._requests.request_for_new_priors(study_uid)
        await self._tables.write(partial(self._conclude, study_uid, remaining))

    async def _status(self, study_uid: str) -> list[InstanceStatus]:
        archive_ae_titles = archives(self._source.current)
        return await self._tables.read(lambda db: study_status(db, study_uid, archive_ae_titles))

    def _conclude(self, study_uid: str, remaining: list[InstanceStatus], db: sa.Connection) -> None:
        self._tables.lock(db, [study_lock(study_uid)])
        if not _is_needed(study_uid, db):
            is_stuck = first_obstacle(remaining) in ("not committed", "rejected")
            values = {"may_expire": bool(remaining), "reason": NOT_COMMITTED if is_stuck else ""}
            db.execute(priors.update().filter_by(study_uid=study_uid, may_expire=True), values)


async def keep_for_good(tables: Tables, study_uid: str, uids: Collection[str]) -> None:
    """Record that a pull wants these instances, so that they do not expire if they are priors."""
    as_priors = sa.select(receipts.c.blob_key).filter_by(purpose="prior")

    def read(db: sa.Connection) -> list[str]:
        rows = select_in_batches(db, as_priors, receipts.c.sop_instance_uid, uids)
        return [row.blob_key for row in rows]

    def write(db: sa.Connection) -> None:
        tables.lock(db, [study_lock(study_uid)])
        update = receipts.update().where(receipts.c.blob_key == sa.bindparam("key"))
        db.execute(update.values(purpose="pull"), [{"key": key} for key in keys])

    if keys := await tables.read(read):
        await tables.write(write)


def _expired_studies(archive_ae_titles: list[str], db: sa.Connection) -> list[str]:
    query = sa.select(priors.c.study_uid).join(prefetches, _OF_PREFETCH)
    query = query.where(priors.c.may_expire, prefetches.c.peer.in_(archive_ae_titles))
    is_over = sa.func.max(prefetches.c.expires_at) <= time.time()
    return list(db.scalars(query.group_by(priors.c.study_uid).having(is_over)))


def _may_expire(study_uid: str, uids: list[str], db: sa.Connection) -> bool:
    return not _is_needed(study_uid, db) and _are_only_priors(uids, db)


def _is_needed(study_uid: str, db: sa.Connection) -> bool:
    query = sa.select(priors.c.study_uid).join(prefetches, _OF_PREFETCH)
    conditions = priors.c.may_expire, prefetches.c.expires_at > time.time()
    return bool(db.scalar(query.where(priors.c.study_uid == study_uid, *conditions).limit(1)))


def _are_only_priors(uids: list[str], db: sa.Connection) -> bool:
    """Return whether every file of these instances was received only as a prior.

    Receipts outlive their files, so those from before an earlier deletion do not count.
    """
    files = sa.select(versions.c.blob_key).filter_by(discarded_at=None)
    rows = select_in_batches(db, files, versions.c.sop_instance_uid, uids)
    arrivals = {arrival_prefix(row.blob_key) for row in rows}
    received = select_in_batches(db, receipts.select(), receipts.c.sop_instance_uid, uids)
    return all(row.purpose == "prior" for row in received if row.arrival in arrivals)


def _delete_old_records(archive_ae_titles: list[str], db: sa.Connection) -> None:
    """Delete the rows of prefetches that ended long ago, since they name patients."""
    may_expire = sa.exists().where(_OF_PREFETCH, priors.c.may_expire)
    is_kept = may_expire & prefetches.c.peer.in_(archive_ae_titles)
    is_old = prefetches.c.expires_at < time.time() - _KEEP_RECORDS_FOR
    ids = db.scalars(sa.select(prefetches.c.id).where(is_old, ~is_kept).limit(5000)).all()
    db.execute(priors.delete().where(priors.c.prefetch.in_(ids)))
    db.execute(prefetches.delete().where(prefetches.c.id.in_(ids)))
