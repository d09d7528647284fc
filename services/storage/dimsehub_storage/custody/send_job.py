"""The job that sends a study's queued instances to a peer."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from contextlib import aclosing, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_in
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.deidentification import Withheld
from dimsehub.dicom.net.connect import Address
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.reuse import KeptAssociations
from dimsehub.dicom.net.sending import Outcome, Sender
from dimsehub.dicom.outgoing import Outgoing
from dimsehub.dicom.wording import count
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import InstancesSent
from dimsehub.platform.audit import Party
from dimsehub.platform.audit.dimse import audited
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import Job, JobStore, Kind, TryAgain
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import among
from dimsehub.settings import Peer, SettingsSource
from dimsehub.util.ids import new_id
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.note_sender import PendingRejectionNotes
from dimsehub_storage.custody.records import AT_PEER, OF_CURRENT_VERSION, OWED, archives, new_record
from dimsehub_storage.custody.replacements import Replacement, replacements_for
from dimsehub_storage.custody.withdrawals import Withdrawal, queue_withdrawals, sent_attributes_json
from dimsehub_storage.index.headers import read_header
from dimsehub_storage.tables import (
    custody,
    instances,
    stored_version_of,
    upsert,
    versions,
    withdrawals,
)

_KEPT_OPEN = 2.0
_RECORD_EVERY = 0.5  # what a replica sent in its last half second is sent again
_MOST_BREAKS = 5  # some archives abort rather than refuse


class SendJob(Kind):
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
        await self._send_notes(job)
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
        db.execute(withdrawals.update().filter_by(job=job.id, state="queued"), {"state": "waived"})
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
        db.execute(withdrawals.update().filter_by(job=job.id, state="waived"), {"state": "queued"})
        due_dates.reconsider(db, _studies(job, db))

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        rows = _rows(job, db)
        counts = Counter(row.state for row in rows)
        notes = [", ".join(f"{number} {state}" for state, number in counts.items())] if rows else []
        due = (
            sa.select(sa.func.count())
            .select_from(withdrawals)
            .filter_by(job=job.id, state="queued")
        )
        if number := db.scalar(due):
            notes.append(f"It first sends a rejection note for {count(number, 'instance')}.")
        if what := job.details.get("waits for"):
            notes.append(f"It goes when no instance of the {what} has arrived for a while.")
        return notes + [f"{row.sop_instance_uid}: {row.reason}" for row in rows if row.reason]

    async def _send_notes(self, job: Job) -> None:
        """Nothing else goes until they have arrived, or the peer would have both versions."""
        due = PendingRejectionNotes(self._jobs, job)
        if notes := await due.make():
            async with aclosing(self._outcomes(job, notes, pipelined=False)) as outcomes:
                async for outcome in outcomes:
                    if outcome.category == "failure":
                        raise _note_failure(outcome)
                    await self._jobs.tables.write(partial(due.record_arrival, outcome.instance))

    async def _send(self, job: Job, rows: list[Any]) -> None:
        if not rows:
            return
        tables, peer = self._jobs.tables, self._source.current.caller(job.queue)
        uids = [row.sop_instance_uid for row in rows]
        replacements = await tables.read(partial(replacements_for, job.queue, uids))
        outgoing = {self._outgoing(row, replacements): row for row in rows}
        # A correction may delete a file while it is on its way, and a note then needs its values.
        sent_as = await asyncio.to_thread(self._attributes, rows) if peer.rejection_notes else {}
        results: list[dict[str, Any]] = []
        recorded_at, suspect_keys = time.monotonic(), []
        # One at a time after a break, so that only the instance that causes it is blamed again.
        pipelined = not any(row.breaks for row in rows)
        try:
            async with aclosing(self._outcomes(job, list(outgoing), pipelined=pipelined)) as sent:
                async for outcome in sent:
                    if isinstance(outcome.error, Unavailable):
                        raise outcome.error
                    row = outgoing[outcome.instance]
                    results.append(
                        _result(outcome, row, peer, replacements.get(row.sop_instance_uid))
                    )
                    if outcome.may_be_damaged:
                        suspect_keys.append(row.blob_key)
                    if time.monotonic() - recorded_at > _RECORD_EVERY:
                        await tables.write(partial(self._record, job, results, sent_as))
                        results, recorded_at = [], time.monotonic()
        finally:
            if results:
                await tables.write(partial(self._record, job, results, sent_as))
        await self._check_files(suspect_keys)

    def _outcomes(
        self, job: Job, outgoing: list[Outgoing], *, pipelined: bool
    ) -> AsyncGenerator[Outcome]:
        settings = self._source.current
        associate = partial(
            self.associations.use, Address.of(job.queue, settings), pipelined=pipelined
        )
        sender = Sender(settings.peers[job.queue], deidentification=settings.deidentification)
        to = Party(name=job.queue, host=sender.peer.host or "")
        return audited(sender.send_to(associate, outgoing), outgoing, lambda _: job.subject, to)

    def _outgoing(self, row: Any, replacements: Mapping[str, Replacement]) -> Outgoing:
        if replacement := replacements.get(row.sop_instance_uid):
            return replacement.outgoing(stored_version_of(row), self._blobs)
        return Outgoing.of(stored_version_of(row), self._blobs)

    def _attributes(self, rows: list[Any]) -> dict[str, Attributes]:
        found = {}
        for row in rows:
            with suppress(UnreadableBlob):  # it will not be sent either
                found[row.blob_key] = read_header(self._blobs, row.blob_key).attributes
        return found

    def _record(
        self,
        job: Job,
        results: list[dict[str, Any]],
        sent_as: Mapping[str, Attributes],
        db: sa.Connection,
    ) -> None:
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
        self._record_overtaken(db, job, arrived, sent_as)

    def _record_overtaken(
        self,
        db: sa.Connection,
        job: Job,
        arrived: list[dict[str, Any]],
        sent_as: Mapping[str, Attributes],
    ) -> None:
        """For the instances that were corrected or rejected while they were on their way."""
        held = sa.select(*instances.c["uid", "blob_key", "rejected_from"])
        now = {
            r.uid: r for r in among(db, held, instances.c.uid, (each["uid"] for each in arrived))
        }
        notes = []
        for result in (each for each in arrived if each["uid"] in now):
            key, instance = result["key"], now[result["uid"]]
            is_corrected = instance.blob_key != key and arrival_in(instance.blob_key) == arrival_in(
                key
            )
            if is_corrected or instance.rejected_from:
                sent = {name: value for name, value in result.items() if name not in ("key", "uid")}
                record = new_record(
                    **sent, blob_key=key, peer=job.queue, sop_instance_uid=instance.uid
                )
                record |= {"study_uid": job.subject, "job": job.id}
                record["outdated_as"] = sent_attributes_json(sent_as.get(key, {}))
                upsert(db, self._jobs.tables, custody, [record])
                if key in sent_as:
                    notes.append(
                        Withdrawal(
                            SimpleNamespace(**record), sent_as[key], "patient-safety", job.subject
                        )
                    )
        queue_withdrawals(db, self._jobs, notes)

    def _announce(self, db: sa.Connection, job: Job) -> None:
        self._jobs.lock(db, job.queue)
        batch, is_archive = new_id().hex, job.queue in archives(self._source.current)
        sent = custody.update().filter_by(job=job.id, state="sent", batch="")
        if number := db.execute(sent, {"batch": batch, "is_requested": is_archive}).rowcount:
            event = InstancesSent(
                correlation_id=job.subject, peer=job.queue, batch=batch, count=number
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
    own = db.scalars(sa.select(custody.c.study_uid).filter_by(job=job.id).distinct())
    return [job.subject, *own]


def _note_failure(outcome: Outcome) -> Exception:
    if isinstance(outcome.error, AssociationError | Unavailable):
        return outcome.error
    kind = TryAgain if (outcome.status or 0) >> 8 == 0xA7 else DimsehubError
    return kind(f"The rejection note was not accepted, so nothing else was sent: {outcome.reason}")


def _result(
    outcome: Outcome, row: Any, peer: Peer, replacement: Replacement | None
) -> dict[str, Any]:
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
        "uid": row.sop_instance_uid,
        "key": row.blob_key,
        "state": state,
        "reason": "" if outcome.category == "success" else outcome.reason,
        "breaks": row.breaks + broke_off,
        "sent_class_uid": sop_class,
        "sent_instance_uid": sop_instance,
        "sent_study_uid": replacement.study_uid if replacement else "",
        "sent_series_uid": replacement.series_uid if replacement else "",
        "is_lossy": is_another or bool(peer.deidentify),
    }
