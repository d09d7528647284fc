"""Turn the keys of stored files into changes for the indexer: from events, sweeps and rebuilds."""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_in
from dimsehub.contracts.calls.storage import Problem
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import Tables, among
from dimsehub.settings import SettingsSource
from dimsehub_storage.index.damaged_files import clear_damage, record_damage
from dimsehub_storage.index.decision import InstanceChange
from dimsehub_storage.index.derived_versions import apply_inbound_rules
from dimsehub_storage.index.headers import Header, read_header
from dimsehub_storage.index.hierarchy import RebuiltRows
from dimsehub_storage.index.indexer import Indexer
from dimsehub_storage.index.notes import RebuildNote, read_notes
from dimsehub_storage.tables import damaged_files, instances, receipts, versions


@dataclass(frozen=True)
class _KnownFiles:
    """What the index knows of some blob keys. The dictionaries give SOP Instance UIDs."""

    held: dict[str, str]
    deleted: set[str]  # as duplicates, or with their studies
    unannounced: dict[str, str]  # the sweep has indexed them, and their events have not come
    damaged: set[str]

    def lacking(self, keys: Collection[str]) -> list[str]:
        return [key for key in keys if key not in self.held and key not in self.deleted]


class ArrivalIndexer:
    """Each method returns the files that could not be read, and records them as damaged."""

    def __init__(
        self, source: SettingsSource, tables: Tables, blobs: BlobStore, indexer: Indexer
    ) -> None:
        self._source, self._tables, self._blobs, self._indexer = source, tables, blobs, indexer

    async def add_announced(self, keys: Sequence[str]) -> list[Problem]:
        """The keys are in the order of their events, which is the order of the stores."""
        keys, problems = list(dict.fromkeys(keys)), list[Problem]()
        known = await self._known(keys)
        new = await asyncio.to_thread(self._changes, known.lacking(keys), {}, problems)
        by_key = {change.files[0].copy.blob_key: change for change in new}
        changes = []
        for key in keys:
            if uid := known.unannounced.get(key):
                changes.append(InstanceChange(uid, announced_key=key))
            elif change := by_key.get(key):
                # The event of a file that was unreadable at first comes again out of its turn.
                change.announced_key = None if key in known.damaged else key
                changes.append(change)
        return await self._apply(changes, known, problems)

    async def unknown(self, keys: Sequence[str]) -> list[str]:
        return (await self._known(keys)).lacking(keys)

    async def add_found(self, keys: Sequence[str]) -> list[Problem]:
        """Files that no event has announced. Their names and notes give their order."""
        known, problems = await self._known(keys), list[Problem]()
        changes = await asyncio.to_thread(
            self._found, known.lacking(keys), problems, applies_rules=True
        )
        return await self._apply(changes, known, problems)

    async def rebuild(self, keys: Sequence[str], rebuilt: RebuiltRows) -> list[Problem]:
        """Index the unknown ones without routing them, and write the others' rows anew."""
        known, problems = await self._known(keys), list[Problem]()
        changes = await asyncio.to_thread(
            self._found, known.lacking(keys), problems, applies_rules=False
        )
        for uid in await self._tables.read(partial(_current_among, known.held)):
            changes.append(InstanceChange(uid, needs_rewriting=True, must_be_readable=True))
        return await self._apply(changes, known, problems, rebuilt)

    async def _known(self, keys: Sequence[str]) -> _KnownFiles:
        known = await self._tables.read(partial(_known, keys))
        for key in known.deleted:  # it may have come back with a backup
            await asyncio.to_thread(self._blobs.delete, key)
        return known

    def _found(
        self, keys: list[str], problems: list[Problem], *, applies_rules: bool
    ) -> list[InstanceChange]:
        notes = read_notes(self._blobs, keys) if keys else {}
        return self._changes(sorted(keys), notes, problems, applies_rules=applies_rules)

    def _changes(
        self,
        keys: Sequence[str],
        notes: Mapping[str, RebuildNote],
        problems: list[Problem],
        *,
        applies_rules: bool = True,
    ) -> list[InstanceChange]:
        """One for each store, with the received file first. Blocks."""
        stores: dict[tuple[str, str], InstanceChange] = {}
        for key in keys:
            try:
                header = read_header(self._blobs, key)
            except UnreadableBlob as error:
                problems.append(Problem(blob_key=key, reason=str(error)))
                continue
            uid = (key in notes and notes[key].filed_under) or header.copy.sop_instance_uid
            change = stores.setdefault((uid, arrival_in(key)), InstanceChange(uid))
            change.files.append(header.filed_under(uid))
            change.note = notes.get(key, change.note)
        for change in stores.values():
            change.files.sort(key=lambda each: (each.meta.is_derived, each.meta.is_corrected))
            made = [each for each in change.files if each.meta.is_derived != each.meta.is_corrected]
            if applies_rules and not made:
                change.files += self._derived(change.files[0])
        return list(stores.values())

    def _derived(self, received: Header) -> list[Header]:
        """What the sender's `rules_in` make of the file, or the instance that it wraps."""
        rules = self._source.current.caller(received.meta.sending_ae).rules_in
        if not received.meta.is_derived and (rules or received.is_source_only):
            with suppress(UnreadableBlob):
                if key := apply_inbound_rules(self._blobs, received, rules):
                    return [read_header(self._blobs, key)]
        return []

    async def _apply(
        self,
        changes: list[InstanceChange],
        known: _KnownFiles,
        problems: list[Problem],
        rebuilt: RebuiltRows | None = None,
    ) -> list[Problem]:
        problems += await self._indexer.apply(changes, rebuilt)
        if problems:
            # A file may be missing because another replica has just deleted it.
            now = await self._tables.read(partial(_known, [each.blob_key for each in problems]))
            problems = [each for each in problems if each.blob_key not in now.deleted]
        reasons = {problem.blob_key: problem.reason for problem in problems}
        readable = known.damaged.intersection(known.lacking(known.damaged)) - reasons.keys()

        def note_damage(db: sa.Connection) -> None:
            record_damage(db, self._tables, reasons)
            clear_damage(db, readable)

        if reasons or readable:
            await self._tables.write(note_damage)
        return problems


def _known(keys: Collection[str], db: sa.Connection) -> _KnownFiles:
    # Receipts come first. One is committed with its version, so a receipt that has no version in
    # the next query is of a deleted file, and not of one that another replica is just indexing.
    columns = receipts.c["blob_key", "sop_instance_uid", "is_announced"]
    stores = among(db, sa.select(*columns), receipts.c.blob_key, keys)
    files = among(
        db, sa.select(*versions.c["blob_key", "sop_instance_uid"]), versions.c.blob_key, keys
    )
    held = {row.blob_key: row.sop_instance_uid for row in files}
    damaged = among(db, sa.select(damaged_files.c.blob_key), damaged_files.c.blob_key, keys)
    return _KnownFiles(
        held=held,
        deleted={row.blob_key for row in stores} - held.keys(),
        unannounced={row.blob_key: row.sop_instance_uid for row in stores if not row.is_announced},
        damaged={row.blob_key for row in damaged},
    )


def _current_among(held: Mapping[str, str], db: sa.Connection) -> list[str]:
    """The instances whose current version is of one of these files, or whose row is lost.

    They are in the order of the files, because the latest instance decides a study's attributes.
    """
    key = sa.func.coalesce(instances.c.uncorrected_key, instances.c.blob_key).label("key")
    rows = among(db, sa.select(instances.c.uid, key), instances.c.uid, held.values())
    current = {row.uid: row.key for row in rows}
    return [uid for key, uid in sorted(held.items()) if current.get(uid, key) == key]
