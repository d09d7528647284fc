"""Keep the entries that every process logs, and search them."""

import asyncio
import socket
import time
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.console import Actions, Associations, AuditFilter, AuditRecord
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.platform.audit import Entry, Party, record
from dimsehub.platform.audit.pruning import pruned
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import Runner
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore
from dimsehub.settings import Settings
from dimsehub.util.wording import count
from dimsehub_console.audit.messages import audit_message, description
from dimsehub_console.audit.patients import Patients
from dimsehub_console.audit.syslog import QUEUE, SYSLOG
from dimsehub_console.tables import records

_PAGE, _AT_ONCE, _LONGEST_KEY = 1000, 1000, 256
_PARTIES = ("by", "peer", "host")


class Trail:
    def __init__(
        self,
        settings: Settings,
        runner: Runner,
        blobs: BlobStore,
        storage: Calls,
        keep_associations: Callable[[Associations], Awaitable[None]],
    ) -> None:
        self._keep_associations = keep_associations
        self._settings, self._runner, self._tables = settings.audit, runner, runner.store.tables
        self._blobs, self._storage = blobs, storage
        title = settings.dicom.ae_title
        self._hub = Party(name=title, host=socket.gethostname(), also=f"AETITLES={title}")

    async def take(self, events: list[ActionsRecorded]) -> None:
        """Many at once: each busy process logs one a second, and naming their patients may wait."""
        waiting = deque(event.attachment for event in events)
        while waiting:
            keys, actions = await asyncio.to_thread(self._read_some, waiting)
            await self._keep_associations(actions.associations)
            if actions.entries:
                await self._keep(actions.entries)
            for key in keys:
                await asyncio.to_thread(self._blobs.delete, key)

    async def search(self, wanted: AuditFilter) -> AsyncGenerator[AuditRecord]:
        record(Entry(kind="audit-read", detail=wanted.model_dump_json(exclude_defaults=True)))
        column, left = records.c, wanted.limit
        exact = wanted.model_dump(include={"patient_id", "study"}, exclude_none=True)
        conditions = [
            column.kind.in_(wanted.kinds) if wanted.kinds else None,
            sa.or_(*(column[c] == wanted.party for c in _PARTIES)) if wanted.party else None,
            column.time >= wanted.since.timestamp() if wanted.since else None,
            column.time < wanted.until.timestamp() if wanted.until else None,
            column.failed if wanted.only_failed else None,
        ]
        query = records.select().filter_by(**exact).where(*(c for c in conditions if c is not None))
        page = query = query.order_by(column.time.desc(), column.id.desc())
        while left and (rows := await self._tables.read(partial(_first, page, min(left, _PAGE)))):
            for row in rows:
                yield AuditRecord.model_validate(row, from_attributes=True)
            left -= len(rows)
            page = query.where(sa.tuple_(column.time, column.id) < (rows[-1].time, rows[-1].id))

    def prune(self, outbox: Outbox, db: sa.Connection) -> None:
        if days := self._settings.keep_days:
            old = records.c.time < time.time() - days * 86400, ~records.c.is_owed
            deleted = db.execute(records.delete().where(*old)).rowcount
            outbox.audit(db, pruned("audit.keep_days", {"audit record": deleted}))

    def _read_some(self, waiting: deque[str]) -> tuple[list[str], Actions]:
        keys, found = [], Actions(entries=[])
        size = 0
        while waiting and size + len(found.associations.views) < _AT_ONCE:
            with suppress(BlobMissing):  # it is gone if its event has been handled before
                more = read_attachment(self._blobs, key := waiting.popleft(), Actions)
                keys.append(key)
                size += sum(len(entry.subjects) or 1 for entry in more.entries)
                found.entries += more.entries
                found.associations.views += more.associations.views
                found.associations.contexts |= more.associations.contexts
        return keys, found

    async def _keep(self, entries: list[Entry]) -> None:
        await (patients := Patients()).look_up(self._storage, entries)
        rows = await asyncio.to_thread(
            lambda: [r for e in entries for r in self._rows(e, patients)]
        )

        def write(db: sa.Connection) -> None:
            if self._settings.syslog:
                self._runner.store.add(db, SYSLOG, QUEUE, "audit records")
            db.execute(self._tables.insert(records).on_conflict_do_nothing(), rows)

        await self._tables.write(write)
        self._runner.wake()

    def _rows(self, entry: Entry, patients: Patients) -> Iterator[dict[str, Any]]:
        by, site = entry.by or Party(name=self._hub.name), self._settings.source or self._hub.name
        for number, about in enumerate([*patients.studies_of(entry)] or [None]):
            uid, study = about or ("", None)
            amount = sum(study.instances.values()) if study else 0
            said = description(entry), count(amount, "instance") if amount else ""
            texts = {
                "by": by.name,
                "host": by.host,
                "peer": entry.peer.name if entry.peer else "",
                "patient_id": (study.patient_id or "")[:_LONGEST_KEY] if study else "",
                "study": uid[:_LONGEST_KEY],
                "detail": " ".join(filter(None, said)),
            }
            yield {name: value.replace("\0", "") for name, value in texts.items()} | {
                "id": f"{entry.id}-{number}",
                "time": entry.time.timestamp(),
                "kind": entry.kind,
                "failed": entry.failed,
                "message": audit_message(entry, about, self._hub, site),
                "is_owed": bool(self._settings.syslog),
            }


def _first(query: sa.Select[Any], most: int, db: sa.Connection) -> list[Any]:
    return list(db.execute(query.limit(most)))
