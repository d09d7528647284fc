"""Send to a peer's fallback what the peer itself cannot accept.

The peer that has a `fallback` is the *primary*. Its custody records are left as they are, so it is
still owed its copies, and retention keeps them whatever the fallback commits. The fallback gets
records of its own. A version that has a record there is never queued for it again, so two peers can
be each other's fallback. The package's docstring defines the other terms.
"""

import asyncio
import time
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog

from dimsehub.archive.blob_names import blob_key
from dimsehub.contracts.calls.overview import AttentionItem
from dimsehub.platform.audit import AuditedStudy, AuditEntry, Participant
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobRunner
from dimsehub.platform.jobs.store import UNFINISHED, QueueStatus
from dimsehub.settings import Peer, SettingsSource
from dimsehub.settings.delivery import Fallback
from dimsehub.util.wording import count
from dimsehub_storage.custody.records import (
    OF_CURRENT_VERSION,
    OWED,
    SendItem,
    SendTarget,
    queue_sends,
)
from dimsehub_storage.tables import custody, instances, marks, receipts, study_lock

log = structlog.get_logger()

_OUTAGE_MARK = "outage of "  # with an AE title; the value is its start, by the job clock
_CHECKSUM_LENGTH = len(blob_key("", "0" * 64))  # what follows the arrival in a blob key
_SHORTEST_PAUSE = 1.0
_LONGEST_PAUSE = 30.0
_PAUSE_FACTOR = 20  # a large backlog makes a pass slow, so the pause grows with its duration


@dataclass(frozen=True)
class _Primary:
    """A peer that has a fallback, and jobs that may need it."""

    ae_title: str
    settings: Peer
    fallback: Fallback
    is_down: bool  # it has been unavailable for `fallback.after`


class FallbackSender:
    """Watches the queues of the primaries. Every replica may run it."""

    def __init__(self, source: SettingsSource, runner: JobRunner, outbox: Outbox) -> None:
        self._source = source
        self._runner = runner
        self._outbox = outbox
        self._jobs = runner.store
        self._tables = runner.store.tables
        self._may_have_marks = True

    async def run(self) -> None:
        while True:
            started = time.monotonic()
            await self.run_pass()
            pause = _PAUSE_FACTOR * (time.monotonic() - started)
            await asyncio.sleep(min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE))

    async def run_pass(self) -> None:
        """Queue for each fallback what its primary has failed to accept for long enough."""
        has_fallbacks = any(peer.fallback for peer in self._source.current.peers.values())
        if not (has_fallbacks or self._may_have_marks):
            return
        await self._update_marks()
        self._may_have_marks = has_fallbacks
        for primary in await self._tables.read(self._primaries):
            overdue = await self._tables.read(partial(self._overdue_studies, primary))
            for study_uid, job_ids in overdue.items():
                await self._tables.write(partial(self._queue_study, primary, study_uid, job_ids))
                self._runner.wake()
                self._outbox.wake()

    def attention_items(self, db: sa.Connection) -> list[AttentionItem]:
        starts = _outage_starts(db)
        return [
            AttentionItem(
                kind="peer",
                what=f"{each.fallback.to} is standing in for {each.ae_title}",
                cause=f"{each.ae_title} is unavailable, so its instances also go to its fallback. "
                "It gets its own copies when it is back.",
                time=self._jobs.clock.to_wall_clock(starts[each.ae_title]),
                peer=each.ae_title,
            )
            for each in self._primaries(db)
            if each.is_down and each.ae_title in starts
        ]

    async def _update_marks(self) -> None:
        """Store when each outage began, so that a restart or another replica counts on."""

        def changes(db: sa.Connection) -> tuple[set[str], set[str]]:
            down = {
                queue.name for queue, _ in self._watched_queues(db) if queue.outages and queue.depth
            }
            marked = _outage_starts(db).keys()
            return down - marked, marked - down

        def write(db: sa.Connection) -> None:
            self._tables.lock(db, ["outages"])
            begun, ended = changes(db)
            db.execute(
                marks.delete().where(marks.c.name.in_(_OUTAGE_MARK + each for each in ended))
            )
            for ae_title in begun:
                row = {"name": _OUTAGE_MARK + ae_title, "value": str(self._jobs.now(db))}
                db.execute(marks.insert(), row)

        if any(await self._tables.read(changes)):
            await self._tables.write(write)

    def _watched_queues(self, db: sa.Connection) -> list[tuple[QueueStatus, Peer]]:
        """Return the primaries' queues, except those that wait on purpose."""
        peers = self._source.current.peers
        return [
            (queue, peer)
            for queue in self._jobs.overview(db)
            if (peer := peers.get(queue.name)) and peer.fallback and not queue.is_paused
            if (queue.depth or queue.failed)
            and not peer.seconds_until_sending(peer.urgent_priority)
        ]

    def _primaries(self, db: sa.Connection) -> list[_Primary]:
        starts = _outage_starts(db)
        now = self._jobs.now(db)
        return [
            _Primary(
                queue.name,
                peer,
                peer.fallback,
                bool(queue.outages) and now - starts.get(queue.name, now) >= peer.fallback.after,
            )
            for queue, peer in self._watched_queues(db)
            if peer.fallback
        ]

    def _overdue(self, primary: _Primary, db: sa.Connection) -> sa.Select[*tuple[Any, ...]]:
        """Return the query for the versions that the fallback must now get."""
        jobs = self._jobs.jobs
        now = self._jobs.now(db)
        to = primary.fallback.to
        # While the peer is up, only the instances that it has refused count. A backlog does not.
        is_refused = (custody.c.reason != "") & (jobs.c.queued_at <= now - primary.fallback.after)
        has_failed = (jobs.c.state == "failed") | (jobs.c.attempts > 0)
        if primary.is_down:
            is_due = (jobs.c.state == "running") | (jobs.c.due_at <= now)
            is_overdue = has_failed | is_due
        else:
            is_overdue = has_failed & is_refused
        if primary.settings.seconds_until_sending():
            is_overdue &= jobs.c.priority >= (primary.settings.urgent_priority or 0)

        # As for a route, a peer that has the copy from before a correction counts as having it.
        at_fallback = custody.alias("at_fallback")
        has_record = sa.exists().where(
            at_fallback.c.sop_instance_uid == custody.c.sop_instance_uid,
            at_fallback.c.peer == to,
            _arrival(at_fallback.c.blob_key) == _arrival(custody.c.blob_key),
        )
        came_from_fallback = sa.exists().where(
            receipts.c.sop_instance_uid == custody.c.sop_instance_uid,
            receipts.c.calling_ae.in_([to, *self._source.current.caller(to).calls_as]),
            receipts.c.arrival == _arrival(custody.c.blob_key),
        )
        on_instance = (instances.c.uid == custody.c.sop_instance_uid) & OF_CURRENT_VERSION
        return (
            sa.select(*custody.c["study_uid", "sop_instance_uid", "blob_key"], jobs.c.priority)
            .select_from(
                jobs.join(custody, custody.c.job == jobs.c.id).join(instances, on_instance)
            )
            .where(jobs.c.state.in_(UNFINISHED))
            .where(jobs.c.queue == primary.ae_title, is_overdue, custody.c.state.in_(OWED))
            .where(instances.c.rejected_from.is_(None), ~has_record, ~came_from_fallback)
        )

    def _overdue_studies(self, primary: _Primary, db: sa.Connection) -> dict[str, list[str]]:
        """Return the IDs of the jobs that have overdue versions by study, the oldest first."""
        queued_at = self._jobs.jobs.c.queued_at
        query = self._overdue(primary, db).with_only_columns(
            custody.c.study_uid, custody.c.job, queued_at
        )
        job_ids = defaultdict(list)
        for row in db.execute(query.distinct().order_by(queued_at)):
            job_ids[row.study_uid].append(row.job)
        return job_ids

    def _queue_study(
        self, primary: _Primary, study_uid: str, job_ids: list[str], db: sa.Connection
    ) -> None:
        to = primary.fallback.to
        self._tables.lock(db, [study_lock(study_uid)])
        self._jobs.lock(db, primary.ae_title, to)
        # The job IDs let an index find the records, since none has the study's UID.
        of_study = custody.c.job.in_(job_ids), custody.c.study_uid == study_uid
        rows = db.execute(self._overdue(primary, db).where(*of_study)).all()
        if not rows:
            return
        priority = max(row.priority for row in rows)
        target = SendTarget(to, study_uid, priority, fallback_for=primary.ae_title)
        sends = [(target, SendItem(row.sop_instance_uid, row.blob_key)) for row in rows]
        queue_sends(db, self._jobs, sends)
        entry = AuditEntry(
            kind="begin-transfer",
            peer=Participant(name=to),
            studies={study_uid: AuditedStudy()},
            detail=f"Queued {count(len(rows), 'instance')} as the fallback for {primary.ae_title}.",
        )
        self._outbox.audit(db, [entry])
        log.warning("using the fallback", peer=primary.ae_title, fallback=to, study=study_uid)


def _arrival(key: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
    """Return `arrival_prefix` of a column. The versions of one received copy share it."""
    return sa.func.substr(key, 1, sa.func.length(key) - _CHECKSUM_LENGTH)


def _outage_starts(db: sa.Connection) -> dict[str, float]:
    rows = db.execute(marks.select().where(marks.c.name.startswith(_OUTAGE_MARK)))
    return {row.name.removeprefix(_OUTAGE_MARK): float(row.value) for row in rows}
