"""The indexer, which applies received files, corrections and resolved conflicts to the index.

The indexer reads a batch of changes, decides about them outside any transaction, and then writes
the decisions together with the sends that the routes require. If another replica has changed one of
the batch's instances meanwhile, the batch starts again.

The package's docstring defines these terms: version, receipt, record, conflict and rebuild.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import sqlalchemy as sa
from prometheus_client import Counter

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.contracts.calls.storage import FileProblem
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub_storage.corrections.rules import STUDY, Correction, in_force_for
from dimsehub_storage.custody.routing import Router, RoutingPlan
from dimsehub_storage.index import throughput
from dimsehub_storage.index.damaged_files import clear_damage, record_damage
from dimsehub_storage.index.decision import Decider, IndexDecision, InstanceChange
from dimsehub_storage.index.discarded_files import DiscardedFiles
from dimsehub_storage.index.files import InstanceFiles
from dimsehub_storage.index.hierarchy import RebuiltRows
from dimsehub_storage.index.records import InstanceRecord, read_records
from dimsehub_storage.index.writer import indexed_events, write_entries, write_files
from dimsehub_storage.tables import study_lock

INDEXED = Counter(
    "dimsehub_copies_indexed_total", "Received copies, by how they were indexed.", ["fate"]
)

Work = Callable[[sa.Connection], None]


class _ChangedMeanwhile(Exception):
    """Another transaction changed one of these instances while their files were being read."""


@dataclass
class _Batch:
    """At most one change for each instance, with everything that is known about the instances."""

    changes: list[InstanceChange]
    records: dict[str, InstanceRecord]
    files: dict[str, InstanceFiles]
    corrections: list[Correction]

    def attributes(self) -> list[Attributes]:
        return [each.attributes for files in self.files.values() for each in files.headers.values()]


class Indexer:
    """Writes instances, versions and receipts. Apart from deletion, nothing else changes them."""

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        blobs: BlobStore,
        outbox: Outbox,
        router: Router,
    ) -> None:
        self._tables = tables
        self._blobs = blobs
        self._outbox = outbox
        self._router = router
        self._limits = source.current.limits.for_services()
        self._first_copy_wins = source.current.storage.first_copy_wins
        self._discarded_files = DiscardedFiles(tables, blobs)
        # A command that works on a stopped hub might not know the hub's routes. The hub applies
        # them later.
        self.applies_routes = False

    async def apply(
        self,
        changes: Iterable[InstanceChange],
        rebuilt: RebuiltRows | None = None,
        before_write: Work | None = None,
    ) -> list[FileProblem]:
        """Apply the changes, and return the files that could not be read.

        `rebuilt` is given only during a rebuild. `before_write` runs first in each transaction.
        """
        rounds: dict[int, list[InstanceChange]] = defaultdict(list)
        change_counts: dict[str, int] = defaultdict(int)
        for change in changes:  # two changes to one instance go into different rounds
            rounds[change_counts[change.sop_instance_uid]].append(change)
            change_counts[change.sop_instance_uid] += 1
        problems = []
        for changes_of_round in rounds.values():
            problems += await self._apply_until_written(changes_of_round, rebuilt, before_write)
        return problems

    async def _apply_until_written(
        self, changes: list[InstanceChange], rebuilt: RebuiltRows | None, before_write: Work | None
    ) -> list[FileProblem]:
        while True:
            batch = await self._read(changes)
            problems: list[FileProblem] = []
            decisions, plans = await asyncio.to_thread(self._decide, batch, rebuilt, problems)
            try:
                write = partial(self._write, batch, decisions, plans, rebuilt, before_write)
                written = await self._tables.write(write)
                break
            except _ChangedMeanwhile:
                changes = _with_corrected_files(changes, decisions)
        if rebuilt is not None:
            rebuilt |= written
        self._outbox.wake()
        if plans:
            self._router.wake()
        await self._discarded_files.delete(
            [key for each in decisions for key in each.discarded_keys]
        )
        for decision in decisions:
            if decision.new_receipt:
                INDEXED.labels(_outcome(decision)).inc()
        return problems

    async def _read(self, changes: list[InstanceChange]) -> _Batch:
        batch = _Batch(changes, {}, {}, [])
        for change in changes:
            files = batch.files[change.sop_instance_uid] = InstanceFiles(self._blobs, self._limits)
            files.headers |= {header.version.blob_key: header for header in change.files}

        def read_stored_headers() -> None:
            for uid, record in batch.records.items():
                for version in record.versions.values():
                    if version.discarded_at is None and not version.is_corrected:
                        batch.files[uid].header(version.stored)

        batch.records, batch.corrections = await self._tables.read(partial(_read_state, batch))
        if any(record.versions for record in batch.records.values()):
            await asyncio.to_thread(read_stored_headers)
            batch.corrections = await self._tables.read(partial(in_force_for, batch.attributes()))
        return batch

    def _decide(
        self, batch: _Batch, rebuilt: RebuiltRows | None, problems: list[FileProblem]
    ) -> tuple[list[IndexDecision], list[RoutingPlan]]:
        """Decide about each instance and plan its routes. Damage affects only one instance."""
        decisions = []
        for change in batch.changes:
            record = batch.records[change.sop_instance_uid]
            files = batch.files[change.sop_instance_uid]
            decider = Decider(
                record, files, batch.corrections, first_copy_wins=self._first_copy_wins
            )
            try:
                decisions.append(decider.decide(change))
                reported = files.damage_reasons if rebuilt is not None else {}
            except UnreadableBlob as error:
                reported = {error.blob_key: str(error)}
                files.damage_reasons |= reported
            problems += (
                FileProblem(blob_key=key, sop_instance_uid=change.sop_instance_uid, reason=reason)
                for key, reason in reported.items()
            )
        # A rebuilt index does not know what the peers have. Routing would send everything again.
        uses_routes = self.applies_routes and rebuilt is None
        return decisions, self._router.plan(decisions, uses_routes=uses_routes)

    def _write(
        self,
        batch: _Batch,
        decisions: Sequence[IndexDecision],
        plans: Sequence[RoutingPlan],
        rebuilt: RebuiltRows | None,
        before_write: Work | None,
        db: sa.Connection,
    ) -> RebuiltRows:
        self._tables.lock(db, [*batch.records, *map(study_lock, _affected_studies(batch))])
        if before_write:
            before_write(db)
        records, corrections = _read_state(batch, db)
        if records != batch.records or _corrections_differ(corrections, batch.corrections):
            raise _ChangedMeanwhile
        write_files(db, self._tables, decisions)
        written = write_entries(db, self._tables, decisions, rebuilt)
        events = indexed_events(
            decisions, is_rebuilt=rebuilt is not None, is_routed=self.applies_routes
        )
        self._outbox.add(db, events)
        for files in batch.files.values():
            record_damage(db, self._tables, files.damage_reasons)
            clear_damage(db, files.repaired_keys)
        if rebuilt is None:
            stored = (
                each for each in decisions if each.new_receipt and not each.change.moved_receipts
            )
            throughput.count_received(db, (each.change.files[0].version for each in stored))
        self._router.apply(db, decisions, plans)
        return written


def _read_state(
    batch: _Batch, db: sa.Connection
) -> tuple[dict[str, InstanceRecord], list[Correction]]:
    return read_records(batch.files, db), in_force_for(batch.attributes(), db)


def _corrections_differ(latest: Collection[Correction], earlier: Collection[Correction]) -> bool:
    """Return whether a correction was added, was undone, or lost targets to a deletion."""
    return [(correction.id, len(correction.targets)) for correction in latest] != [
        (correction.id, len(correction.targets)) for correction in earlier
    ]


def _affected_studies(batch: _Batch) -> set[str]:
    """Return the UIDs of all studies that the batch may change."""
    in_files = {text(attributes, STUDY) for attributes in batch.attributes()}
    in_index = {record.entry.study_uid or "" for record in batch.records.values() if record.entry}
    return in_files.union(in_index, *(each.studies for each in batch.corrections))


def _with_corrected_files(
    changes: list[InstanceChange], decisions: Sequence[IndexDecision]
) -> list[InstanceChange]:
    """Add to the changes the corrected files that abandoned decisions have written.

    Those files then get rows, so they are deleted if the next decision does not use them.
    """
    corrected = {
        decision.change.sop_instance_uid: decision.current.header
        for decision in decisions
        if decision.current and decision.current.header.meta.is_corrected
    }
    updated = []
    for change in changes:
        if header := corrected.get(change.sop_instance_uid):
            change = replace(change, files=[*change.files, header])
        updated.append(change)
    return updated


def _outcome(decision: IndexDecision) -> str:
    """Return the label under which the metric counts a new receipt."""
    receipt = decision.new_receipt
    assert receipt
    if receipt.arrival != arrival_prefix(receipt.blob_key):
        return "duplicate"
    if receipt.arrival in map(arrival_prefix, decision.conflicts):
        return "conflict"
    return "current" if receipt in decision.current_receipts else "other_version"
