"""Retention: delete the studies that archives have committed, by age or to make room."""

import asyncio
import json
import math
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog

from dimsehub.contracts.calls.forwarding import DeletionCause, KeptFilter, KeptStudy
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

_ARCHIVES = "archives"
_DAY = 86400


class Retention:
    """`is_ready` waits for the index, and is false if the index may still lack something."""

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
        self._source, self._tables, self._blobs = source, tables, blobs
        self._deleter, self._requests, self._doses = deleter, requests, doses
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
        await self._notice_other_archives()
        await self._requests.request_for_new_priors()
        if settings.days is not None and is_ready:
            received_before = time.time() - settings.days * _DAY
            while await self._look_at_next(received_before, "age"):
                pass
        # Also while the index is behind, since a full disk may be the cause of that.
        if settings.disk_high and await self._is_fuller_than(settings.disk_high):
            low = max(settings.disk_high - 5, 0) if settings.disk_low is None else settings.disk_low
            await self._make_room(low)

    async def kept_studies(self, wanted: KeptFilter) -> AsyncGenerator[KeptStudy]:
        kept = retention.select().where(retention.c.obstacle.is_not(None))
        oldest = kept.order_by(retention.c.received_at).limit(wanted.limit)
        for row in await self._tables.read(lambda db: db.execute(oldest).all()):
            received = datetime.fromtimestamp(row.received_at, UTC)
            yield KeptStudy(
                study=row.study_uid, received=received, reason=EXPLANATIONS[row.obstacle]
            )

    async def _make_room(self, low: float) -> None:
        while await self._is_fuller_than(low):
            if not await self._look_at_next(math.inf, "disk space"):
                log.warning(
                    "the disk is filling, and no study that is left is committed by an archive"
                )
                return

    async def _is_fuller_than(self, percent: float) -> bool:
        return await asyncio.to_thread(self._blobs.percent_full) > percent

    async def _notice_other_archives(self) -> None:
        """A peer that has become an archive, or has ceased to be one, can remove any obstacle."""
        mark = {"name": _ARCHIVES, "value": json.dumps(archives(self._source.current))}

        def note(db: sa.Connection) -> None:
            due_dates.reconsider_all(db)
            upsert(db, self._tables, marks, [mark])

        if not await self._tables.read(
            lambda db: db.execute(marks.select().filter_by(**mark)).first()
        ):
            await self._tables.write(note)

    async def _look_at_next(self, received_before: float, cause: DeletionCause) -> bool:
        """Delete the oldest study that is due, or note why it stays. False if none is due."""
        if not (due := await self._tables.read(partial(due_dates.next_due, received_before))):
            return False
        for part in deletion_groups(await self._status(due)):
            if not first_obstacle(part):
                await self._delete(due, part, cause)
        if left := await self._status(due):
            await self._requests.request_for_study(due.study_uid, left)
            left = await self._status(due)
        obstacle = first_obstacle(left)
        if obstacle or not left:  # otherwise it has just changed, and is looked at again
            await self._tables.write(lambda db: due_dates.conclude(db, due, obstacle))
        return True

    async def _status(self, due: Any) -> list[InstanceStatus]:
        known_archives = archives(self._source.current)
        return await self._tables.read(lambda db: study_status(db, due.study_uid, known_archives))

    async def _delete(self, due: Any, part: Sequence[InstanceStatus], cause: DeletionCause) -> None:
        # Doses outlive their reports, and the consumer that reads them may be behind.
        await self._doses.read_if_possible({each.uid: each.sop_class_uid for each in part})
        order = PlannedDeletion(due.study_uid, part, cause, received_at=due.received_at)
        await self._deleter.delete(order)
