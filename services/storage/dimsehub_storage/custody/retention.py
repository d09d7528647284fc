"""Retention: delete the studies that archives have committed, by age or to free disk space.

The package's docstring defines these terms: archive, due date, obstacle and prior.
"""

import asyncio
import json
import math
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from datetime import UTC, datetime
from functools import partial

import sqlalchemy as sa
import structlog

from dimsehub.contracts.calls.forwarding import DeletionCause, KeptStudy, KeptStudyFilter
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.commitment_requests import CommitmentRequests
from dimsehub_storage.custody.deletion import PlannedDeletion, StudyDeleter
from dimsehub_storage.custody.records import archives
from dimsehub_storage.custody.status import (
    EXPLANATIONS,
    InstanceStatus,
    deletion_groups,
    first_obstacle,
    study_status,
)
from dimsehub_storage.dose.register import DoseRegister
from dimsehub_storage.tables import marks, retention, upsert

log = structlog.get_logger()

_ARCHIVES = "archives"  # a name in the table `storage_marks`
_DAY = 86400


class Retention:
    """Deletes the studies that are due and have no obstacle.

    `is_ready` waits for the index, and returns False if the index may still lack something.
    """

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        blobs: BlobStore,
        deleter: StudyDeleter,
        requests: CommitmentRequests,
        doses: DoseRegister,
        is_ready: Callable[[], Awaitable[bool]],
    ) -> None:
        self._source = source
        self._tables = tables
        self._blobs = blobs
        self._deleter = deleter
        self._requests = requests
        self._doses = doses
        self._is_ready = is_ready

    async def run(self) -> None:
        while True:
            await self.run_pass()
            await asyncio.sleep(self._source.current.retention.interval)

    async def run_pass(self) -> None:
        settings = self._source.current.retention
        if settings.days is None and not settings.disk_high:
            return
        is_ready = await self._is_ready()
        await self._check_archive_list()
        await self._requests.request_for_new_priors()
        if settings.days is not None and is_ready:
            received_before = time.time() - settings.days * _DAY
            while await self._process_next_due(received_before, "age"):
                pass
        # This runs even while the index is behind, because a full disk may be why it is behind.
        if settings.disk_high and await self._is_fuller_than(settings.disk_high):
            target_percent = (
                max(settings.disk_high - 5, 0) if settings.disk_low is None else settings.disk_low
            )
            await self._make_room(target_percent)

    async def kept_studies(self, request: KeptStudyFilter) -> AsyncGenerator[KeptStudy]:
        kept = retention.select().where(retention.c.obstacle.is_not(None))
        oldest = kept.order_by(retention.c.received_at, retention.c.study_uid)
        oldest = oldest.limit(request.limit).offset(request.offset)
        for row in await self._tables.read(lambda db: db.execute(oldest).all()):
            received = datetime.fromtimestamp(row.received_at, UTC)
            yield KeptStudy(
                study=row.study_uid, received=received, reason=EXPLANATIONS[row.obstacle]
            )

    async def _make_room(self, target_percent: float) -> None:
        while await self._is_fuller_than(target_percent):
            if not await self._process_next_due(math.inf, "disk space"):
                log.warning(
                    "the disk is filling, and no archive has committed any of the remaining studies"
                )
                return

    async def _is_fuller_than(self, percent: float) -> bool:
        return await asyncio.to_thread(self._blobs.percent_full) > percent

    async def _check_archive_list(self) -> None:
        """Reconsider every study if the set of archives has changed, which can remove obstacles."""
        mark = {"name": _ARCHIVES, "value": json.dumps(archives(self._source.current))}

        def save(db: sa.Connection) -> None:
            due_dates.reconsider_all(db)
            upsert(db, self._tables, marks, [mark])

        if not await self._tables.read(
            lambda db: db.execute(marks.select().filter_by(**mark)).first()
        ):
            await self._tables.write(save)

    async def _process_next_due(self, received_before: float, cause: DeletionCause) -> bool:
        """Delete the oldest study that is due, or record its obstacle.

        Return False if none is due.
        """
        if not (due := await self._tables.read(partial(due_dates.next_due, received_before))):
            return False
        for group in deletion_groups(await self._status(due)):
            if not first_obstacle(group):
                await self._delete(due, group, cause)
        if remaining := await self._status(due):
            await self._requests.request_for_study(due.study_uid, remaining)
            remaining = await self._status(due)
        obstacle = first_obstacle(remaining)
        if obstacle or not remaining:  # otherwise the study has just changed, and stays due
            await self._tables.write(lambda db: due_dates.conclude(db, due, obstacle))
        return True

    async def _status(self, due: due_dates.DueStudy) -> list[InstanceStatus]:
        archive_ae_titles = archives(self._source.current)
        return await self._tables.read(
            lambda db: study_status(db, due.study_uid, archive_ae_titles)
        )

    async def _delete(
        self, due: due_dates.DueStudy, group: Sequence[InstanceStatus], cause: DeletionCause
    ) -> None:
        # Dose records outlive their reports. Read the reports now, in case their consumer is
        # behind.
        await self._doses.read_if_possible({each.uid: each.sop_class_uid for each in group})
        deletion = PlannedDeletion(due.study_uid, group, cause, received_at=due.received_at)
        await self._deleter.delete(deletion)
