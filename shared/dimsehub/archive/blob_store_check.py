"""Refuse to start on a blob store that lacks the files that the index names.

The storage service marks its blob store with an ID, and records that ID and the store's location
beside the index. If either differs at a start, the files have been moved or the settings are wrong,
so every indexed blob is looked for. A gateway in a cluster has no index. It reads the ID from the
event log, and waits until its own blob store has that mark.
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
from dimsehub.contracts.events.record import Record
from dimsehub.errors import OutOfSpace, Unavailable, UsageError
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore, keep_blob
from dimsehub.platform.service import Check
from dimsehub.util import wording
from dimsehub.util.ids import new_id
from dimsehub.util.tasks import Background

log = structlog.get_logger()

_FOLDER, _MARK, _TOPIC = "store-id", "blob store", "blob-store"
_PAGE, _SAVE_EVERY, _SAMPLE, _MOST_COUNTED = 1000, 50, 10, 1000
_ANNOUNCE_EVERY = 86400  # the event log keeps a record for 30 days
_LOG_TIMEOUT = 5.0


@dataclass(frozen=True)
class Index:
    """The tables of the service that indexes the blobs."""

    service: str
    migrations: Path
    keys: sa.Select[Any]  # one column, with the key of each blob that must exist
    marks: sa.Table  # with the columns `name` and `value`


class _StoreRecord(BaseModel):
    id: str
    location: str
    # The last key that was found, while a moved store is still being compared with the index.
    compared_up_to: str | None = None


class IndexedStoreCheck:
    """Starts before everything else in the process that has the index, so nothing is written."""

    def __init__(self, ports: Ports, index: Index, allowed: int, *, announces: bool) -> None:
        """`allowed` is how many blobs may be missing. `announces` is for the gateways."""
        self._tables, self._blobs = ports.tables(index.service), ports.blobs()
        self._log = ports.log() if announces else None
        self._index, self._allowed = index, allowed
        self._key = index.keys.selected_columns[0]
        self._background = Background()
        self.checks: dict[str, Check] = {}
        self.handlers: Handlers = {}

    async def start(self) -> None:
        await self._tables.migrate(self._index.service, self._index.migrations)
        known, here = await self._tables.read(self._recorded), self._blobs.location
        ids = await asyncio.to_thread(_ids_in, self._blobs)
        if known and (known.id not in ids or known.location != here or known.compared_up_to):
            await self._compare_all(known, may_resume=known.location == here)
            store_id = new_id().hex  # the store that was left behind still has the earlier ID
        else:
            await self._compare_sample(is_marked=known is not None)
            store_id = known.id if known else new_id().hex
        with suppress(OutOfSpace):  # a hub with a full disk must start; the next start marks it
            if (record := _StoreRecord(id=store_id, location=here)) != known:
                store_id = await self._tables.write(partial(self._record, known, record))
            if store_id not in ids:
                mark = partial(
                    keep_blob, self._blobs, f"{_FOLDER}/{store_id}", may_use_reserve=True
                )
                await asyncio.to_thread(mark, b"This file must stay with the hub's blobs.\n")
            if self._log:
                announce = partial(self._log.append, [Record(_TOPIC, _TOPIC, store_id.encode())])
                self._background.repeat("blob store ID", announce, _ANNOUNCE_EVERY)

    async def stop(self) -> None:
        await self._background.stop()

    async def _compare_sample(self, *, is_marked: bool) -> None:
        """Refuse a store that has none of a few blobs. Single losses are left to `verify`."""
        keys: set[str] = set()
        for order in self._key, self._key.desc():
            keys |= {*await self._keys(self._index.keys.order_by(order).limit(_SAMPLE))}
        is_telling = len(keys) >= (_SAMPLE if is_marked else 1)
        if is_telling and len(await self._missing_among(sorted(keys))) == len(keys):
            await self._compare_all(None, may_resume=False)

    async def _compare_all(self, known: _StoreRecord | None, *, may_resume: bool) -> None:
        after = (known and may_resume and known.compared_up_to) or ""
        log.info("comparing the blob store with the index", store=self._blobs.location)
        stored = _SortedKeys(self._blobs.keys(blob_names.FOLDER, after))
        missing: list[str] = []
        for number in count(1):
            page = self._index.keys.where(self._key > after).order_by(self._key).limit(_PAGE)
            if not (keys := await self._keys(page)):
                break
            missing += await self._missing_among(await asyncio.to_thread(stored.lacks, keys))
            if len(missing) >= self._allowed + _MOST_COUNTED:
                raise self._refusal(known, missing, "at least ")
            after = keys[-1]
            if known and not missing and number % _SAVE_EVERY == 0:  # a slow start may be killed
                begun = _StoreRecord(
                    id=known.id, location=self._blobs.location, compared_up_to=after
                )
                await self._tables.write(partial(self._record, known, begun))
        if len(missing) > self._allowed:
            raise self._refusal(known, missing, "")

    async def _missing_among(self, keys: list[str]) -> list[str]:
        """Other replicas go on working, so each key is looked up again on both sides."""
        absent = await asyncio.to_thread(lambda: [k for k in keys if not _has(self._blobs, k)])
        return await self._keys(self._index.keys.where(self._key.in_(absent))) if absent else []

    def _refusal(self, known: _StoreRecord | None, missing: list[str], bound: str) -> UsageError:
        here, earlier = self._blobs.location, ""
        if known and known.location != here and not known.compared_up_to:
            earlier = f" The hub last ran with {known.location}."
        return UsageError(
            f"The blob store, {here}, lacks {bound}{wording.count(len(missing), 'file')} that the "
            f"index names, such as {min(missing)}.{earlier} Set [blobs] back, mount the disk, or "
            "copy the whole of the earlier store to this one. If those files are lost for good, "
            "set `blobs.allow_missing` to their number."
        )

    async def _keys(self, query: sa.Select[Any]) -> list[str]:
        return await self._tables.read(lambda db: list(db.scalars(query)))

    def _recorded(self, db: sa.Connection) -> _StoreRecord | None:
        value = db.scalar(sa.select(self._index.marks.c.value).filter_by(name=_MARK))
        return _StoreRecord.model_validate_json(value) if value else None

    def _record(self, known: _StoreRecord | None, record: _StoreRecord, db: sa.Connection) -> str:
        """Returns the ID that counts: of replicas that start together, the first one's."""
        self._tables.lock(db, [_MARK])
        if (current := self._recorded(db)) and current.id != (known and known.id):
            return current.id
        marks = self._index.marks
        db.execute(marks.delete().filter_by(name=_MARK))
        db.execute(marks.insert(), {"name": _MARK, "value": record.model_dump_json()})
        return record.id


class GatewayStoreCheck:
    """Keeps a gateway from acknowledging images into a store that the storage service lacks."""

    def __init__(self, ports: Ports) -> None:
        self._blobs, self._log = ports.blobs(), ports.log()
        self.checks: dict[str, Check] = {}
        self.handlers: Handlers = {}

    async def start(self) -> None:
        announced = []
        with suppress(Unavailable, TimeoutError):  # a gateway answers queries without the log
            async with asyncio.timeout(_LOG_TIMEOUT):
                announced = [record.value.decode() async for record in self._log.read(_TOPIC)]
        if announced and announced[-1] not in await asyncio.to_thread(_ids_in, self._blobs):
            raise Unavailable(
                f"The blob store, {self._blobs.location}, is not the one that the storage service "
                "uses. Give all services the same [blobs]. After a move, start storage first"
            )

    async def stop(self) -> None:
        """It has no work after its start."""


class _SortedKeys:
    """A store's listing, which is read once while ascending keys are looked up in it."""

    def __init__(self, listing: Iterator[str]) -> None:
        self._listing = listing
        self._current: str | None = ""

    def lacks(self, keys: list[str]) -> list[str]:
        lacking = []
        for key in keys:
            while self._current is not None and self._current < key:
                self._current = next(self._listing, None)
            if self._current != key:
                lacking.append(key)
        return lacking


def _ids_in(blobs: BlobStore) -> set[str]:
    return {key.removeprefix(f"{_FOLDER}/") for key in blobs.keys(_FOLDER)}


def _has(blobs: BlobStore, key: str) -> bool:
    try:
        blobs.open(key).close()
    except BlobMissing:
        return False
    return True
