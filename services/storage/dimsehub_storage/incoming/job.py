"""The job that prepares the waiting copies of one study, and indexes or holds each.

The package's docstring defines these terms: waiting, held, prepare and preparation.
"""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_time
from dimsehub.dicom.attributes import Attributes
from dimsehub.platform.audit import AuditEntry, AuditSubject, Participant
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import Job, JobHandler, JobStore
from dimsehub.util.wording import count
from dimsehub_storage.incoming.explanations import headline
from dimsehub_storage.incoming.pending_copies import (
    IS_WAITING,
    QUEUE,
    PendingCopy,
    delete_copies,
    select_copies,
    update_copies,
)
from dimsehub_storage.incoming.preparer import Preparer
from dimsehub_storage.incoming.tables import pending_copies
from dimsehub_storage.index.arrivals import ArrivalIndexer
from dimsehub_storage.index.decision import InstanceChange
from dimsehub_storage.index.notes import Hold, Preparation
from dimsehub_storage.round_trips.records import record_result

_PAGE_SIZE = 100
_INDEX_INTERVAL = 0.5  # what has been prepared is indexed after this many seconds at the latest


@dataclass(frozen=True)
class _Prepared:
    """A copy that is ready for the indexer."""

    copy: PendingCopy
    preparation: Preparation
    change: InstanceChange


class PrepareJob(JobHandler):
    """Prepares copies in the order of their arrival. A copy that is held delays no other."""

    def __init__(
        self, jobs: JobStore, outbox: Outbox, preparer: Preparer, arrivals: ArrivalIndexer
    ) -> None:
        self._jobs = jobs
        self._tables = jobs.tables
        self._outbox = outbox
        self._preparer = preparer
        self._arrivals = arrivals

    async def run(self, job: Job) -> None:
        next_page = partial(select_copies, _is_waiting_for(job), limit=_PAGE_SIZE)
        while copies := await self._tables.read(next_page):
            await self._process_some(copies)

    def cancelled(self, db: sa.Connection, job: Job) -> None:
        copies = select_copies(_is_waiting_for(job), db)
        held = [replace(copy, hold=Hold(cause="cancelled")) for copy in copies]
        for copy in held:
            self._preparer.save_hold(copy)
        self._hold(held, db)

    def retried(self, db: sa.Connection, job: Job) -> None:
        copies = select_copies(pending_copies.c.subject == job.subject, db)
        cancelled = (copy for copy in copies if copy.hold and copy.hold.cause == "cancelled")
        update_copies(db, [replace(copy, hold=None) for copy in cancelled])

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        waiting = db.scalar(sa.select(sa.func.count()).where(_is_waiting_for(job))) or 0
        return [
            f"Still to be prepared and indexed: {count(waiting, 'instance')}.",
            "`dimsehub holds` lists the instances that need a person.",
        ]

    async def _process_some(self, copies: Sequence[PendingCopy]) -> None:
        """Prepare the first of these copies, for a limited time, and write the outcomes."""
        prepared: dict[str, _Prepared] = {}
        held = []
        deadline = time.monotonic() + _INDEX_INTERVAL
        for copy in copies:
            uid = copy.file.sop_instance_uid
            if uid in prepared:  # one transaction of the indexer changes an instance only once
                break
            note, files = await self._preparer.prepare(copy)
            assert note.preparation
            if files:
                change = InstanceChange(uid, files, note, position=copy.position)
                prepared[uid] = _Prepared(copy, note.preparation, change)
            else:
                held.append(replace(copy, hold=note.preparation.hold))
            if time.monotonic() > deadline:
                break
        if held:
            await self._tables.write(partial(self._hold, held))
            self._outbox.wake()
        finish = partial(self._finish, list(prepared.values()))
        await self._arrivals.add_prepared([each.change for each in prepared.values()], finish)

    def _hold(self, copies: Sequence[PendingCopy], db: sa.Connection) -> None:
        self._jobs.lock(db, QUEUE)
        update_copies(db, copies)
        groups = Counter(
            (copy.calling_ae, headline(copy.hold), AuditSubject.of(copy.attributes))
            for copy in copies
            if copy.hold
        )
        entries = [
            _audit_entry(sender, f"Held {count(number, 'instance')}. {cause}.", subject)
            for (sender, cause, subject), number in groups.items()
        ]
        self._outbox.audit(db, entries)

    def _finish(self, prepared: Sequence[_Prepared], db: sa.Connection) -> None:
        """In the indexer's transaction, end the pending state, and audit what was changed."""
        self._jobs.lock(db, QUEUE)
        delete_copies(db, [each.copy for each in prepared])
        groups: Counter[tuple[str, str, AuditSubject, AuditSubject]] = Counter()
        for each in prepared:
            copy = each.copy
            if trip_id := each.preparation.round_trip:
                received_at = arrival_time(copy.file.blob_key).timestamp()
                record_result(db, self._tables, trip_id, copy.file.sop_instance_uid, received_at)
            if effects := _effects(each.preparation):
                sides: list[Attributes] = [copy.attributes, each.change.files[-1].attributes]
                before, after = map(AuditSubject.of, sides)
                groups[copy.calling_ae, effects, after, before] += 1
        entries = [
            _audit_entry(sender, f"{count(number, 'instance')}: {effects}.", *subjects)
            for (sender, effects, *subjects), number in groups.items()
        ]
        self._outbox.audit(db, entries)


def _is_waiting_for(job: Job) -> sa.ColumnElement[bool]:
    return IS_WAITING & (pending_copies.c.subject == job.subject)


def _effects(preparation: Preparation) -> str:
    """Say what the preparation has done, for the audit trail."""
    effects = ["re-identified"] if preparation.round_trip else []
    effects += [f"the hook {k} changed {names}" for k, names in preparation.hook_changes.items()]
    if preparation.skips_routes:
        effects.append("a hook turned the routes off")
    if preparation.destinations:
        effects.append(f"a hook routed to {', '.join(preparation.destinations)}")
    return "; ".join(effects)


def _audit_entry(sender: str, detail: str, *subjects: AuditSubject) -> AuditEntry:
    return AuditEntry(
        kind="updated",
        peer=Participant(name=sender),
        subjects=list(dict.fromkeys(subjects)),
        detail=detail,
    )
