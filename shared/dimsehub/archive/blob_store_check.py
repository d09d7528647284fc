"""Start-up checks that the configured blob store really holds the files that the index names.

The storage service writes an ID into its blob store, and records that ID and the store's location
beside the index. If either differs at the next start, the files have been moved or the settings are
wrong, so the service looks for every indexed blob. A gateway in a cluster has no index. It reads
the ID from the event log, and waits until its own blob store has that ID.
"""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import sqlalchemy as sa
import structlog
from pydantic import BaseModel

from dimsehub.archive import blob_names
from dimsehub.contracts.call import Handlers
from dimsehub.contracts.events.record import EventRecord
from dimsehub.errors import OutOfSpace, Unavailable, UsageError
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore, write_blob
from dimsehub.platform.service import ReadinessCheck
from dimsehub.util import wording
from dimsehub.util.ids import new_id
from dimsehub.util.tasks import BackgroundTasks

log = structlog.get_logger()

_ID_FOLDER = "store-id"  # it holds one blob, whose name is the store's ID
_MARK = "blob store"  # the name of the row in the marks table
_TOPIC = "blob-store"
_PAGE = 1000
_SAVE_EVERY = 50  # pages
_SAMPLE_SIZE = 10
_MAX_COUNTED = 1000  # missing files beyond the allowed number
_ANNOUNCE_EVERY = 86400  # the event log keeps a record for 30 days
_EVENT_LOG_TIMEOUT = 5.0


@dataclass(frozen=True)
class BlobIndex:
    """The tables of the service that indexes the blobs, as far as the check needs them."""

    service: str
    migrations: Path
    keys: sa.Select[Any]  # one column, with the key of each blob that must exist
    marks: sa.Table  # with the columns `name` and `value`


class _StoreRecord(BaseModel):
    """The blob store that the index belongs to. It is stored as JSON in the marks table."""

    id: str
    location: str
    # The last key that was found, while a moved store is still being compared with the index.
    compared_up_to: str | None = None


class IndexedStoreCheck:
    """Refuses to start if the blob store lacks files that the index names.

    This check starts before the other services of its process, so that nothing is written to a
    wrong store.
    """

    def __init__(
        self, ports: Ports, index: BlobIndex, allowed_missing: int, *, announces: bool
    ) -> None:
        """With `announces`, the store's ID is published to the event log for the gateways."""
        self._tables = ports.tables(index.service)
        self._blobs = ports.blobs()
        self._event_log = ports.log() if announces else None
        self._index = index
        self._allowed_missing = allowed_missing
        self._key = index.keys.selected_columns[0]
        self._background = BackgroundTasks()
        self.checks: dict[str, ReadinessCheck] = {}
        self.handlers: Handlers = {}

    async def start(self) -> None:
        await self._tables.migrate(self._index.service, self._index.migrations)
        recorded = await self._tables.read(self._read_record)
        location = self._blobs.location
        ids = await asyncio.to_thread(_store_ids, self._blobs)
        if recorded and (
            recorded.id not in ids or recorded.location != location or recorded.compared_up_to
        ):
            await self._compare_all(recorded, may_resume=recorded.location == location)
            store_id = new_id().hex  # the store that was left behind still has the earlier ID
        else:
            await self._compare_sample(is_marked=recorded is not None)
            store_id = recorded.id if recorded else new_id().hex
        with suppress(OutOfSpace):  # a hub with a full disk must start; a later start writes the ID
            record = _StoreRecord(id=store_id, location=location)
            if record != recorded:
                store_id = await self._tables.write(partial(self._save_record, recorded, record))
            if store_id not in ids:
                mark = partial(
                    write_blob, self._blobs, f"{_ID_FOLDER}/{store_id}", may_use_reserve=True
                )
                await asyncio.to_thread(mark, b"This file must stay with the hub's blobs.\n")
            if self._event_log:
                announce = partial(
                    self._event_log.append, [EventRecord(_TOPIC, _TOPIC, store_id.encode())]
                )
                self._background.repeat("blob store ID", announce, _ANNOUNCE_EVERY)

    async def stop(self) -> None:
        await self._background.stop()

    async def _compare_sample(self, *, is_marked: bool) -> None:
        """Compare everything if the oldest and newest blobs are all missing.

        `dimsehub verify` finds the loss of single blobs.
        """
        keys: set[str] = set()
        for order in self._key, self._key.desc():
            keys |= {*await self._keys(self._index.keys.order_by(order).limit(_SAMPLE_SIZE))}
        is_large_enough = len(keys) >= (_SAMPLE_SIZE if is_marked else 1)
        if is_large_enough and len(await self._missing_among(sorted(keys))) == len(keys):
            await self._compare_all(None, may_resume=False)

    async def _compare_all(self, recorded: _StoreRecord | None, *, may_resume: bool) -> None:
        """Look for every indexed blob, and raise `UsageError` if too many are missing."""
        after = ""
        if recorded and may_resume and recorded.compared_up_to:
            after = recorded.compared_up_to
        log.info("comparing the blob store with the index", store=self._blobs.location)
        stored = _SortedKeys(self._blobs.keys(blob_names.FOLDER, after))
        missing: list[str] = []
        for page_number in count(1):
            page = self._index.keys.where(self._key > after).order_by(self._key).limit(_PAGE)
            if not (keys := await self._keys(page)):
                break
            missing += await self._missing_among(
                await asyncio.to_thread(stored.missing_among, keys)
            )
            if len(missing) >= self._allowed_missing + _MAX_COUNTED:
                raise self._missing_files_error(recorded, missing, "at least ")
            after = keys[-1]
            # Save the progress, because a supervisor may kill a process that starts slowly.
            if recorded and not missing and page_number % _SAVE_EVERY == 0:
                progress = _StoreRecord(
                    id=recorded.id, location=self._blobs.location, compared_up_to=after
                )
                await self._tables.write(partial(self._save_record, recorded, progress))
        if len(missing) > self._allowed_missing:
            raise self._missing_files_error(recorded, missing, "")

    async def _missing_among(self, keys: list[str]) -> list[str]:
        """Look up each key again in the store and the index, which other replicas may change."""
        absent = await asyncio.to_thread(lambda: [k for k in keys if not _exists(self._blobs, k)])
        return await self._keys(self._index.keys.where(self._key.in_(absent))) if absent else []

    def _missing_files_error(
        self, recorded: _StoreRecord | None, missing: list[str], qualifier: str
    ) -> UsageError:
        location = self._blobs.location
        history = ""
        if recorded and recorded.location != location and not recorded.compared_up_to:
            history = f" The hub last ran with {recorded.location}."
        files = wording.count(len(missing), "file")
        return UsageError(
            f"The blob store, {location}, lacks {qualifier}{files} that the "
            f"index names, such as {min(missing)}.{history} Restore the previous [blobs] settings, "
            "mount the disk, or "
            "copy the whole of the earlier store to this one. If those files are lost for good, "
            "set `blobs.allow_missing` to their number."
        )

    async def _keys(self, query: sa.Select[Any]) -> list[str]:
        return await self._tables.read(lambda db: list(db.scalars(query)))

    def _read_record(self, db: sa.Connection) -> _StoreRecord | None:
        value = db.scalar(sa.select(self._index.marks.c.value).filter_by(name=_MARK))
        return _StoreRecord.model_validate_json(value) if value else None

    def _save_record(
        self, recorded: _StoreRecord | None, record: _StoreRecord, db: sa.Connection
    ) -> str:
        """Save the record and return its ID, or the ID of a replica that saved one first."""
        self._tables.lock(db, [_MARK])
        current = self._read_record(db)
        if current and (recorded is None or current.id != recorded.id):
            return current.id
        marks = self._index.marks
        db.execute(marks.delete().filter_by(name=_MARK))
        db.execute(marks.insert(), {"name": _MARK, "value": record.model_dump_json()})
        return record.id


class GatewayStoreCheck:
    """Keeps a gateway from storing images in a blob store that the storage service does not use."""

    def __init__(self, ports: Ports) -> None:
        self._blobs = ports.blobs()
        self._event_log = ports.log()
        self.checks: dict[str, ReadinessCheck] = {}
        self.handlers: Handlers = {}

    async def start(self) -> None:
        announced = []  # stays empty while the event log is unavailable
        with suppress(Unavailable, TimeoutError):  # the gateway must still serve queries
            async with asyncio.timeout(_EVENT_LOG_TIMEOUT):
                announced = [record.value.decode() async for record in self._event_log.read(_TOPIC)]
        if announced and announced[-1] not in await asyncio.to_thread(_store_ids, self._blobs):
            raise Unavailable(
                f"The blob store, {self._blobs.location}, is not the one that the storage service "
                "uses. Give all services the same [blobs]. After a move, start storage first"
            )

    async def stop(self) -> None:
        """Do nothing, because the check has no work after its start."""


class _SortedKeys:
    """A sorted listing of a blob store, read only once while ascending keys are looked up."""

    def __init__(self, listing: Iterator[str]) -> None:
        self._listing = listing
        self._current: str | None = ""

    def missing_among(self, keys: list[str]) -> list[str]:
        missing = []
        for key in keys:
            while self._current is not None and self._current < key:
                self._current = next(self._listing, None)
            if self._current != key:
                missing.append(key)
        return missing


def _store_ids(blobs: BlobStore) -> set[str]:
    return {key.removeprefix(f"{_ID_FOLDER}/") for key in blobs.keys(_ID_FOLDER)}


def _exists(blobs: BlobStore, key: str) -> bool:
    try:
        blobs.open(key).close()
    except BlobMissing:
        return False
    return True
