"""The job that sends a study's queued instances to a peer."""

import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.audit import Party
from dimsehub.audit.dimse import audited
from dimsehub.dicom.deidentification import Withheld
from dimsehub.dicom.net.connect import Address
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.reuse import KeptAssociations
from dimsehub.dicom.net.sending import Outcome, Sender
from dimsehub.dicom.outgoing import Outgoing
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import InstancesSent
from dimsehub.events.outbox import Outbox
from dimsehub.ids import new_id
from dimsehub.jobs import Job, JobStore, Kind, TryAgain
from dimsehub.ports.blobs import BlobStore
from dimsehub.settings import Peer, SettingsSource
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.records import AT_PEER, OF_CURRENT_VERSION, OWED, archives
from dimsehub_storage.tables import copy_of, custody, instances, versions

_KEPT_OPEN = 2.0
_RECORD_EVERY = 0.5  # what a replica sent in its last half second is sent again
_MOST_BREAKS = 5  # some archives abort rather than refuse


class Send(Kind):
    can_resume = subject_is_study = True

    def __init__(
        self,
        source: SettingsSource,
        blobs: BlobStore,
        jobs: JobStore,
        outbox: Outbox,
        check_files: Callable[[Sequence[str]], Awaitable[None]],
    ) -> None:
        self._source, self._blobs, self._jobs, self._outbox = source, blobs, jobs, outbox
        self._check_files = check_files
        self.associations = KeptAssociations(source.current.dicom, _KEPT_OPEN)

    async def run(self, job: Job) -> None:
        tables = self._jobs.tables
        try:
            await self._send(job, await tables.read(partial(_queued, job)))
        finally:
            await tables.write(partial(self._announce, job=job))
            self._outbox.wake()
        rows = await tables.read(partial(_rows, job))
        for state, error in (("queued", TryAgain), ("failed", DimsehubError)):
            if left := [row for row in rows if row.state == state]:
                raise error(f"{len(left)} of {len(rows)} not sent: {left[0].reason}")

    def cancelled(self, db: sa.Connection, job: Job) -> None:
        owed = custody.update().filter_by(job=job.id).where(custody.c.state.in_(OWED))
        db.execute(owed.where(custody.c.is_committed), {"state": "committed", "reason": ""})
        db.execute(owed, {"state": "waived", "reason": "Its job was cancelled."})
        self._announce(db, job)

    def retried(self, db: sa.Connection, job: Job) -> None:
        is_shown = sa.exists().where(
            instances.c.uid == custody.c.sop_instance_uid,
            OF_CURRENT_VERSION,
            instances.c.rejected_from.is_(None),
        )
        unsent = custody.update().filter_by(job=job.id).where(is_shown)
        unsent = unsent.where(custody.c.state.in_(("failed", "waived")))
        db.execute(unsent, {"state": "queued", "breaks": 0, "batch": "", "is_requested": False})
        due_dates.reconsider(db, _studies(job, db))

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        rows = _rows(job, db)
        counts = Counter(row.state for row in rows)
        notes = [", ".join(f"{count} {state}" for state, count in counts.items())] if rows else []
        if what := job.details.get("waits for"):
            notes.append(f"It goes when no instance of the {what} has arrived for a while.")
        return notes + [f"{row.sop_instance_uid}: {row.reason}" for row in rows if row.reason]

    async def _send(self, job: Job, rows: list[Any]) -> None:
        if not rows:
            return
        settings = self._source.current
        by_uid = {row.sop_instance_uid: row for row in rows}
        # One at a time after a break, so that only the instance that causes it is blamed again.
        pipelined = not any(row.breaks for row in rows)
        associate = partial(
            self.associations.use, Address.of(job.queue, settings), pipelined=pipelined
        )
        outgoing = [Outgoing.of(copy_of(row), self._blobs) for row in rows]
        results: list[dict[str, Any]] = []
        recorded_at, suspect_keys = time.monotonic(), []
        sender = Sender(settings.peers[job.queue], deidentification=settings.deidentification)
        to, outcomes = (
            Party(name=job.queue, host=sender.peer.host or ""),
            sender.send_to(associate, outgoing),
        )
        try:
            async with aclosing(audited(outcomes, outgoing, lambda _: job.subject, to)) as sent:
                async for outcome in sent:
                    if isinstance(outcome.error, Unavailable):
                        raise outcome.error
                    row = by_uid[outcome.instance.sop_instance_uid]
                    results.append(_result(outcome, row, sender.peer))
                    if outcome.may_be_damaged:
                        suspect_keys.append(row.blob_key)
                    if time.monotonic() - recorded_at > _RECORD_EVERY:
                        await self._jobs.tables.write(partial(self._record, job, results))
                        results, recorded_at = [], time.monotonic()
        finally:
            if results:
                await self._jobs.tables.write(partial(self._record, job, results))
        await self._check_files(suspect_keys)

    def _record(self, job: Job, results: list[dict[str, Any]], db: sa.Connection) -> None:
        """A record that has moved to a newer version or to another job is left alone."""
        self._jobs.lock(db, job.queue)
        own = custody.update().filter_by(blob_key=sa.bindparam("key"), peer=job.queue, job=job.id)
        own = own.filter_by(sop_instance_uid=sa.bindparam("uid"), batch="")
        # What has arrived counts even if the job was cancelled meanwhile. A failure does not.
        if arrived := [each for each in results if each["state"] == "sent"]:
            db.execute(own, arrived)
        if failed := [each for each in results if each["state"] != "sent"]:
            db.execute(own.where(custody.c.state == "queued"), failed)
        # A peer holds one object for each UID, so it no longer has the other versions.
        sent = {each["uid"]: each["key"] for each in arrived}
        others = custody.delete().filter_by(peer=job.queue).where(custody.c.state.in_(AT_PEER))
        others = others.where(custody.c.sop_instance_uid.in_(sent))
        db.execute(others.where(custody.c.blob_key.not_in(sent.values())))

    def _announce(self, db: sa.Connection, job: Job) -> None:
        self._jobs.lock(db, job.queue)
        batch, is_archive = new_id().hex, job.queue in archives(self._source.current)
        sent = custody.update().filter_by(job=job.id, state="sent", batch="")
        if count := db.execute(sent, {"batch": batch, "is_requested": is_archive}).rowcount:
            event = InstancesSent(
                correlation_id=job.subject, peer=job.queue, batch=batch, count=count
            )
            self._outbox.add(db, [event])
        due_dates.reconsider(db, _studies(job, db))


def _queued(job: Job, db: sa.Connection) -> list[Any]:
    query = sa.select(versions, custody.c.breaks).join(
        custody, versions.c.blob_key == custody.c.blob_key
    )
    query = query.where(custody.c.job == job.id, custody.c.state == "queued")
    return sorted(db.execute(query), key=lambda row: (row.breaks, row.blob_key))


def _rows(job: Job, db: sa.Connection) -> list[Any]:
    columns = custody.c["sop_instance_uid", "state", "reason"]
    return list(db.execute(sa.select(*columns).where(custody.c.job == job.id)))


def _studies(job: Job, db: sa.Connection) -> Sequence[str]:
    """A correction may have moved some of its instances to another study."""
    return db.scalars(sa.select(custody.c.study_uid).filter_by(job=job.id).distinct()).all()


def _result(outcome: Outcome, row: Any, peer: Peer) -> dict[str, Any]:
    instance, (sop_class, sop_instance) = outcome.instance, outcome.sent_as
    broke_off = isinstance(outcome.error, AssociationError)
    is_out_of_resources = (outcome.status or 0) >> 8 == 0xA7
    if outcome.category != "failure":
        state = "sent"
    elif isinstance(outcome.error, Withheld):
        state = "withheld"
    elif is_out_of_resources or (broke_off and row.breaks + 1 < _MOST_BREAKS):
        state = "queued"
    else:
        state = "failed"
    # A wrapped instance has another class as well, and has lost nothing.
    is_another = sop_class == instance.sop_class_uid and sop_instance != instance.sop_instance_uid
    return {
        "uid": instance.sop_instance_uid,
        "key": row.blob_key,
        "state": state,
        "reason": "" if outcome.category == "success" else outcome.reason,
        "breaks": row.breaks + broke_off,
        "sent_class_uid": sop_class,
        "sent_instance_uid": sop_instance,
        "is_lossy": is_another or bool(peer.deidentify),
    }
