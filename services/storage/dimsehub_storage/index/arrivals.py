"""Turn the keys of stored files into changes for the indexer, one for each received copy.

The keys come from events, from the sweep, or from a rebuild. The package's docstring defines these
terms: received copy, announced, position, sweep and rebuild note.
"""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.contracts.calls.storage import FileProblem
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub.settings import Rule, SettingsSource
from dimsehub_storage.incoming.gate import IncomingGate
from dimsehub_storage.incoming.tables import pending_copies
from dimsehub_storage.index.damaged_files import clear_damage, record_damage
from dimsehub_storage.index.decision import InstanceChange
from dimsehub_storage.index.derived_versions import apply_inbound_rules
from dimsehub_storage.index.headers import Header, read_header
from dimsehub_storage.index.hierarchy import RebuiltRows
from dimsehub_storage.index.indexer import Indexer, Work
from dimsehub_storage.index.notes import RebuildNote, read_notes
from dimsehub_storage.index.retrievals import read_retrievals, study_uid_of
from dimsehub_storage.tables import damaged_files, instances, receipts, versions


@dataclass(frozen=True)
class _KnownFiles:
    """What the index knows about some blob keys. The dictionaries map keys to SOP Instance UIDs."""

    indexed_uids: dict[str, str]
    deleted_keys: set[str]  # files that were duplicates, and files of deleted studies
    unannounced_uids: dict[str, str]  # indexed by the sweep; their events are still to come
    damaged_keys: set[str]
    pending_arrivals: set[str]  # see the package `incoming`

    def unindexed(self, keys: Collection[str]) -> list[str]:
        """Return the keys that are not indexed, pending, or known to be deleted."""
        return [
            key
            for key in keys
            if key not in self.indexed_uids and key not in self.deleted_keys
            if arrival_prefix(key) not in self.pending_arrivals
        ]


class ArrivalIndexer:
    """Indexes stored files by their blob keys.

    Each method that indexes returns the files that could not be read, and records them as damaged.
    """

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        blobs: BlobStore,
        indexer: Indexer,
        gate: IncomingGate,
    ) -> None:
        self._source = source
        self._tables = tables
        self._blobs = blobs
        self._indexer = indexer
        self._gate = gate
        self._limits = source.current.limits.for_services()

    async def add_announced(self, keys: Sequence[str]) -> list[FileProblem]:
        """Index the files that events announce. `keys` must be in the order of the events."""
        keys = list(dict.fromkeys(keys))
        problems: list[FileProblem] = []
        known = await self._known(keys)
        new_changes = await asyncio.to_thread(
            self._read_changes, known.unindexed(keys), {}, problems
        )
        by_key = {change.files[0].version.blob_key: change for change in new_changes}
        changes = []
        for key in keys:
            if uid := known.unannounced_uids.get(key):
                changes.append(InstanceChange(uid, event_blob_key=key))
            elif change := by_key.get(key):
                # If the file was unreadable at first, its event is being replayed out of order. The
                # event then says nothing about the receipt's position.
                change.event_blob_key = None if key in known.damaged_keys else key
                changes.append(change)
        return await self._apply(await self._admit(changes), known, problems)

    async def unindexed(self, keys: Sequence[str]) -> list[str]:
        return (await self._known(keys)).unindexed(keys)

    async def add_found(self, keys: Sequence[str]) -> list[FileProblem]:
        """Index files that no event has announced.

        Their keys and rebuild notes give their order.
        """
        known = await self._known(keys)
        problems: list[FileProblem] = []
        changes = await asyncio.to_thread(self._changes_with_notes, known.unindexed(keys), problems)
        return await self._apply(await self._admit(changes), known, problems)

    async def add_prepared(
        self, changes: list[InstanceChange], before_write: Work
    ) -> list[FileProblem]:
        """Index copies that were pending. `before_write` runs in the indexer's transaction."""
        known = await self._known([each.version.blob_key for c in changes for each in c.files])
        return await self._apply(changes, known, [], before_write=before_write)

    async def rebuild(self, keys: Sequence[str], rebuilt: RebuiltRows) -> list[FileProblem]:
        """Index the unknown files without routing them, and rewrite the known files' rows."""
        known = await self._known(keys)
        problems: list[FileProblem] = []
        changes = await asyncio.to_thread(self._changes_with_notes, known.unindexed(keys), problems)
        changes = await self._gate.divert(changes, uses_settings=False)
        for uid in await self._tables.read(partial(_instances_to_rewrite, known.indexed_uids)):
            changes.append(InstanceChange(uid, needs_rewriting=True, must_be_readable=True))
        return await self._apply(changes, known, problems, rebuilt)

    async def _known(self, keys: Sequence[str]) -> _KnownFiles:
        """Look up the keys, and delete the files that the index has recorded as deleted."""
        known = await self._tables.read(partial(_known, keys))
        for key in known.deleted_keys:  # restoring a backup may have brought the file back
            await asyncio.to_thread(self._blobs.delete, key)
        return known

    def _changes_with_notes(
        self, keys: list[str], problems: list[FileProblem]
    ) -> list[InstanceChange]:
        notes = read_notes(self._blobs, keys) if keys else {}
        return self._read_changes(sorted(keys), notes, problems)

    def _read_changes(
        self,
        keys: Sequence[str],
        notes: Mapping[str, RebuildNote],
        problems: list[FileProblem],
    ) -> list[InstanceChange]:
        """Return one change for each C-STORE, with the received file first.

        Does blocking I/O. Unreadable files are appended to `problems`.
        """
        changes: dict[tuple[str, str], InstanceChange] = {}
        for key in keys:
            try:
                header = read_header(self._blobs, key, self._limits)
            except UnreadableBlob as error:
                problems.append(FileProblem(blob_key=key, reason=str(error)))
                continue
            filed_under = notes[key].filed_under if key in notes else None
            uid = filed_under or header.version.sop_instance_uid
            change = changes.setdefault((uid, arrival_prefix(key)), InstanceChange(uid))
            change.files.append(header.filed_under(uid))
            change.note = notes.get(key, change.note)
        for change in changes.values():
            change.files.sort(key=lambda each: (each.meta.is_derived, each.meta.is_corrected))
        return list(changes.values())

    async def _admit(self, changes: list[InstanceChange]) -> list[InstanceChange]:
        """Return the changes that need no preparation, with `rules_in` and unwrapping applied."""
        changes = await self._gate.divert(changes, uses_settings=True)
        if needing_version := list(filter(self._needs_version, changes)):
            await asyncio.to_thread(self._add_versions, needing_version)
        return changes

    def _needs_version(self, change: InstanceChange) -> bool:
        if not change.files or (change.note and change.note.preparation):
            return False
        received = change.files[0]
        # A corrected file has both flags, so this finds the files made by rules or by unwrapping.
        has_version = any(each.meta.is_derived != each.meta.is_corrected for each in change.files)
        if has_version or received.meta.is_derived:
            return False
        return bool(self._rules_for(received)) or received.has_other_uid

    def _rules_for(self, received: Header) -> Sequence[Rule]:
        return self._source.current.caller(received.meta.sending_ae).rules_in

    def _add_versions(self, changes: Sequence[InstanceChange]) -> None:
        """Apply the sender's `rules_in` or unwrap each file, and add the version to its change."""
        for change in changes:
            received = change.files[0]
            rules = self._rules_for(received)
            with suppress(UnreadableBlob):
                if key := apply_inbound_rules(self._blobs, received, rules, self._limits):
                    change.files.append(read_header(self._blobs, key, self._limits))

    async def _add_retrievals(self, changes: list[InstanceChange]) -> None:
        """Tell each change which retrievals have requested its instance from its sender."""
        study_uids = {study_uid_of(change.files[0]) for change in changes}
        if study_uids and (found := await self._tables.read(partial(read_retrievals, study_uids))):
            for change in changes:
                received = change.files[0]
                peer = self._source.current.peer_ae_title(received.meta.sending_ae)
                candidates = found.get(study_uid_of(received), [])
                change.retrievals = [each for each in candidates if each.covers(peer, received)]

    async def _apply(
        self,
        changes: list[InstanceChange],
        known: _KnownFiles,
        problems: list[FileProblem],
        rebuilt: RebuiltRows | None = None,
        before_write: Work | None = None,
    ) -> list[FileProblem]:
        await self._add_retrievals([change for change in changes if change.files])
        problems += await self._indexer.apply(changes, rebuilt, before_write)
        if problems:
            # A file may be missing because another replica has just deleted it.
            known_now = await self._tables.read(
                partial(_known, [each.blob_key for each in problems])
            )
            problems = [each for each in problems if each.blob_key not in known_now.deleted_keys]
        reasons = {problem.blob_key: problem.reason for problem in problems}
        readable = (
            known.damaged_keys.intersection(known.unindexed(known.damaged_keys)) - reasons.keys()
        )

        def update_damage(db: sa.Connection) -> None:
            record_damage(db, self._tables, reasons)
            clear_damage(db, readable)

        if reasons or readable:
            await self._tables.write(update_damage)
        return problems


def _known(keys: Collection[str], db: sa.Connection) -> _KnownFiles:
    # A pending copy gets its receipt when it loses its row, so this order never misses both.
    arrival = pending_copies.c.arrival
    pending = select_in_batches(db, sa.select(arrival), arrival, map(arrival_prefix, keys))
    # Read the receipts next. A receipt is committed together with its version. So if the second
    # query finds no version for a receipt, the file was deleted; it cannot be a file that another
    # replica is indexing right now.
    columns = receipts.c["blob_key", "sop_instance_uid", "is_announced"]
    receipt_rows = select_in_batches(db, sa.select(*columns), receipts.c.blob_key, keys)
    version_rows = select_in_batches(
        db, sa.select(*versions.c["blob_key", "sop_instance_uid"]), versions.c.blob_key, keys
    )
    indexed = {row.blob_key: row.sop_instance_uid for row in version_rows}
    damaged = select_in_batches(
        db, sa.select(damaged_files.c.blob_key), damaged_files.c.blob_key, keys
    )
    return _KnownFiles(
        indexed_uids=indexed,
        deleted_keys={row.blob_key for row in receipt_rows} - indexed.keys(),
        unannounced_uids={
            row.blob_key: row.sop_instance_uid for row in receipt_rows if not row.is_announced
        },
        damaged_keys={row.blob_key for row in damaged},
        pending_arrivals={row.arrival for row in pending},
    )


def _instances_to_rewrite(indexed: Mapping[str, str], db: sa.Connection) -> list[str]:
    """Return the instances whose current version comes from these files, or that have no entry.

    They are in the order of the files, because the latest instance decides a study's attributes.
    """
    source = sa.func.coalesce(instances.c.uncorrected_key, instances.c.blob_key).label("key")
    rows = select_in_batches(
        db, sa.select(instances.c.uid, source), instances.c.uid, indexed.values()
    )
    source_keys = {row.uid: row.key for row in rows}
    return [uid for key, uid in sorted(indexed.items()) if source_keys.get(uid, key) == key]
