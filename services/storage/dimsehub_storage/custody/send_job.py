"""The job that sends a study's queued instances to a peer.

The package's docstring defines these terms: custody record, batch, withdrawal, replacement, owed,
waived and withheld.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.archive.outgoing import outgoing_instance
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.deidentification import Withheld
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import InstancesSent
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import Job, JobHandler, JobStore, RetryableJobError
from dimsehub.platform.peers.outgoing import OutgoingInstance
from dimsehub.platform.peers.sender import StoreOutcome
from dimsehub.platform.peers.web.errors import ServerError
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.settings import Peer, SettingsSource
from dimsehub.util.ids import new_id
from dimsehub.util.wording import count
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.note_sender import PendingRejectionNotes
from dimsehub_storage.custody.peer_transport import PeerTransport
from dimsehub_storage.custody.records import (
    AT_PEER,
    OF_CURRENT_VERSION,
    OWED,
    CustodyRecord,
    archives,
    new_record,
)
from dimsehub_storage.custody.replacements import Replacement, replacements_for
from dimsehub_storage.custody.sending_hours import JobHours
from dimsehub_storage.custody.withdrawals import Withdrawal, queue_withdrawals, sent_attributes_json
from dimsehub_storage.index.headers import read_header
from dimsehub_storage.round_trips.records import RoundTripRecorder
from dimsehub_storage.tables import (
    custody,
    instances,
    stored_version_of,
    upsert,
    versions,
    withdrawals,
)

_RECORD_INTERVAL = 0.5  # after a crash, what was sent in the last interval is sent again
_MAX_BREAKS = 5  # some archives abort the association instead of refusing an instance


class _QueuedVersion(NamedTuple):
    version: StoredVersion
    breaks: int  # how many associations have broken off while it was being sent


class _JobRecord(NamedTuple):
    sop_instance_uid: str
    state: str
    reason: str


class SendJob(JobHandler):
    """Sends a job's rejection notes and then its queued versions, and publishes the batch."""

    can_resume = True
    subject_is_study = True

    def __init__(
        self,
        source: SettingsSource,
        blobs: BlobStore,
        jobs: JobStore,
        outbox: Outbox,
        check_files: Callable[[Sequence[str]], Awaitable[None]],
    ) -> None:
        self._source = source
        self._blobs = blobs
        self._jobs = jobs
        self._outbox = outbox
        self._check_files = check_files
        self._limits = source.current.limits.for_services()
        self.transport = PeerTransport(source)
        self._round_trips = RoundTripRecorder(source, jobs.tables, blobs)

    async def run(self, job: Job) -> None:
        tables = self._jobs.tables
        hours = await JobHours.of(job, self._source, self._jobs)
        hours.defer_if_over()
        await self._send_notes(job)
        try:
            await self._send(job, await tables.read(partial(_queued_versions, job)), hours)
        finally:
            await tables.write(partial(self._publish_batch, job=job))
            self._outbox.wake()
        rows = await tables.read(partial(_job_records, job))
        if any(row.state == "queued" for row in rows):
            hours.defer_if_over()
        for state, error in (("queued", RetryableJobError), ("failed", DimsehubError)):
            if unsent := [row for row in rows if row.state == state]:
                raise error(f"{len(unsent)} of {len(rows)} not sent: {unsent[0].reason}")

    def cancelled(self, db: sa.Connection, job: Job) -> None:
        owed = custody.update().filter_by(job=job.id).where(custody.c.state.in_(OWED))
        db.execute(owed.where(custody.c.is_committed), {"state": "committed", "reason": ""})
        db.execute(owed, {"state": "waived", "reason": "Its job was cancelled."})
        db.execute(withdrawals.update().filter_by(job=job.id, state="queued"), {"state": "waived"})
        self._publish_batch(db, job)

    def retried(self, db: sa.Connection, job: Job) -> None:
        is_current_and_not_rejected = sa.exists().where(
            instances.c.uid == custody.c.sop_instance_uid,
            OF_CURRENT_VERSION,
            instances.c.rejected_from.is_(None),
        )
        unsent = custody.update().filter_by(job=job.id).where(is_current_and_not_rejected)
        unsent = unsent.where(custody.c.state.in_(("failed", "waived")))
        db.execute(unsent, {"state": "queued", "breaks": 0, "batch": "", "is_requested": False})
        db.execute(withdrawals.update().filter_by(job=job.id, state="waived"), {"state": "queued"})
        due_dates.reconsider(db, _study_uids(job, db))

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        rows = _job_records(job, db)
        counts = Counter(row.state for row in rows)
        lines = [", ".join(f"{number} {state}" for state, number in counts.items())] if rows else []
        withdrawal_count = (
            sa.select(sa.func.count())
            .select_from(withdrawals)
            .filter_by(job=job.id, state="queued")
        )
        if number := db.scalar(withdrawal_count):
            lines.append(f"The job first sends a rejection note for {count(number, 'instance')}.")
        if primary := job.details.get("fallback for"):
            lines.append(f"{job.queue} gets these instances as the fallback for {primary}.")
        if scope := job.details.get("waits for"):
            lines.append(f"The job starts when no instance of the {scope} has arrived for a while.")
        return lines + [f"{row.sop_instance_uid}: {row.reason}" for row in rows if row.reason]

    async def _send_notes(self, job: Job) -> None:
        """Send the job's rejection notes.

        No instance is sent until the peer has stored the notes. Otherwise the peer would have both
        the old instance and its replacement.
        """
        pending = PendingRejectionNotes(self._jobs, job)
        if notes := await pending.make():
            async with aclosing(self.transport.store(job, notes, one_at_a_time=True)) as outcomes:
                async for outcome in outcomes:
                    if outcome.category == "failure":
                        raise _note_failure(outcome)
                    await self._jobs.tables.write(
                        partial(pending.record_delivery, outcome.instance)
                    )

    async def _send(self, job: Job, queued_versions: list[_QueuedVersion], hours: JobHours) -> None:
        if not queued_versions:
            return
        tables = self._jobs.tables
        peer = self._source.current.caller(job.queue)
        uids = [queued.version.sop_instance_uid for queued in queued_versions]
        await self._round_trips.before_sending(
            job.queue, [each.version for each in queued_versions]
        )
        replacements = await tables.read(partial(replacements_for, job.queue, uids))
        outgoing = {
            self._outgoing(queued.version, replacements): queued for queued in queued_versions
        }
        # Read these now: a correction may delete a file during the transfer, and the rejection
        # note for it then needs the values that were sent.
        sent_attributes = {}
        if peer.rejection_notes:
            sent_attributes = await asyncio.to_thread(self._read_attributes, queued_versions)
        results: list[dict[str, Any]] = []
        recorded_at = time.monotonic()
        suspect_keys = []
        # After a broken association, send one at a time to find the instance that causes it.
        has_broken = any(queued.breaks for queued in queued_versions)
        outcomes = self.transport.store(
            job, list(outgoing), one_at_a_time=has_broken, stop=hours.are_over
        )
        try:
            async with aclosing(outcomes):
                async for outcome in outcomes:
                    if isinstance(outcome.error, Unavailable):
                        raise outcome.error
                    queued = outgoing[outcome.instance]
                    replacement = replacements.get(queued.version.sop_instance_uid)
                    results.append(_result_columns(outcome, queued, peer, replacement))
                    if outcome.may_be_damaged:
                        suspect_keys.append(queued.version.blob_key)
                    if time.monotonic() - recorded_at > _RECORD_INTERVAL:
                        await tables.write(
                            partial(self._record_results, job, results, sent_attributes)
                        )
                        results = []
                        recorded_at = time.monotonic()
        finally:
            if results:
                await tables.write(partial(self._record_results, job, results, sent_attributes))
        await self._check_files(suspect_keys)

    def _outgoing(
        self, version: StoredVersion, replacements: Mapping[str, Replacement]
    ) -> OutgoingInstance:
        if replacement := replacements.get(version.sop_instance_uid):
            return replacement.outgoing(version, self._blobs, self._limits)
        return outgoing_instance(version, self._blobs)

    def _read_attributes(self, queued_versions: list[_QueuedVersion]) -> dict[str, Attributes]:
        found = {}
        for queued in queued_versions:
            key = queued.version.blob_key
            with suppress(UnreadableBlob):  # an unreadable file will not be sent either
                found[key] = read_header(self._blobs, key, self._limits).attributes
        return found

    def _record_results(
        self,
        job: Job,
        results: list[dict[str, Any]],
        sent_attributes: Mapping[str, Attributes],
        db: sa.Connection,
    ) -> None:
        """Write the results, except to records that have moved to another version or job."""
        self._jobs.lock(db, job.queue)
        update = custody.update().filter_by(
            blob_key=sa.bindparam("key"), peer=job.queue, job=job.id
        )
        update = update.filter_by(sop_instance_uid=sa.bindparam("uid"), batch="")
        # A delivery counts even if the job was cancelled meanwhile. A failure does not.
        if delivered := [each for each in results if each["state"] == "sent"]:
            db.execute(update, delivered)
        if failed := [each for each in results if each["state"] != "sent"]:
            db.execute(update.where(custody.c.state == "queued"), failed)
        # A peer has one object for each UID, so it no longer has the other versions.
        sent_keys = {each["uid"]: each["key"] for each in delivered}
        others = custody.delete().filter_by(peer=job.queue).where(custody.c.state.in_(AT_PEER))
        others = others.where(custody.c.sop_instance_uid.in_(sent_keys))
        db.execute(others.where(custody.c.blob_key.not_in(sent_keys.values())))
        self._record_overtaken(db, job, delivered, sent_attributes)
        self._round_trips.after_sending(db, job.queue, sent_keys)

    def _record_overtaken(
        self,
        db: sa.Connection,
        job: Job,
        delivered: list[dict[str, Any]],
        sent_attributes: Mapping[str, Attributes],
    ) -> None:
        """Mark as outdated the instances that were corrected or rejected during their transfer."""
        query = sa.select(*instances.c["uid", "blob_key", "rejected_from"])
        entries = {
            row.uid: row
            for row in select_in_batches(
                db, query, instances.c.uid, (each["uid"] for each in delivered)
            )
        }
        new_withdrawals = []
        for result in (each for each in delivered if each["uid"] in entries):
            key = result["key"]
            instance = entries[result["uid"]]
            is_same_copy = arrival_prefix(instance.blob_key) == arrival_prefix(key)
            is_corrected = is_same_copy and instance.blob_key != key
            if is_corrected or instance.rejected_from:
                columns = {
                    name: value for name, value in result.items() if name not in ("key", "uid")
                }
                record = new_record(
                    **columns, blob_key=key, peer=job.queue, sop_instance_uid=instance.uid
                )
                record |= {"study_uid": job.subject, "job": job.id}
                record["outdated_as"] = sent_attributes_json(sent_attributes.get(key, {}))
                upsert(db, self._jobs.tables, custody, [record])
                if key in sent_attributes:
                    new_withdrawals.append(
                        Withdrawal(
                            CustodyRecord(**record),
                            sent_attributes[key],
                            "patient-safety",
                            job.subject,
                        )
                    )
        queue_withdrawals(db, self._jobs, new_withdrawals)

    def _publish_batch(self, db: sa.Connection, job: Job) -> None:
        """Put the job's newly sent records into a batch, and publish `InstancesSent` for it."""
        self._jobs.lock(db, job.queue)
        batch = new_id().hex
        is_archive = job.queue in archives(self._source.current)
        sent = custody.update().filter_by(job=job.id, state="sent", batch="")
        if number := db.execute(sent, {"batch": batch, "is_requested": is_archive}).rowcount:
            event = InstancesSent(
                correlation_id=job.subject, peer=job.queue, batch=batch, count=number
            )
            self._outbox.add(db, [event])
        due_dates.reconsider(db, _study_uids(job, db))


def _queued_versions(job: Job, db: sa.Connection) -> list[_QueuedVersion]:
    query = sa.select(versions, custody.c.breaks).join(
        custody, versions.c.blob_key == custody.c.blob_key
    )
    query = query.where(custody.c.job == job.id, custody.c.state == "queued")
    rows = sorted(db.execute(query), key=lambda row: (row.breaks, row.blob_key))
    return [_QueuedVersion(stored_version_of(row), row.breaks) for row in rows]


def _job_records(job: Job, db: sa.Connection) -> list[_JobRecord]:
    columns = custody.c["sop_instance_uid", "state", "reason"]
    rows = db.execute(sa.select(*columns).where(custody.c.job == job.id))
    return [_JobRecord._make(row) for row in rows]


def _study_uids(job: Job, db: sa.Connection) -> Sequence[str]:
    """Return the job's study, and those to which a correction has moved its instances."""
    of_records = db.scalars(sa.select(custody.c.study_uid).filter_by(job=job.id).distinct())
    return [job.subject, *of_records]


def _note_failure(outcome: StoreOutcome) -> Exception:
    if isinstance(outcome.error, AssociationError | Unavailable):
        return outcome.error
    # A7xx: out of resources
    error_type = RetryableJobError if (outcome.status or 0) >> 8 == 0xA7 else DimsehubError
    return error_type(
        f"The rejection note was not accepted, so nothing else was sent: {outcome.reason}"
    )


def _result_columns(
    outcome: StoreOutcome, queued: _QueuedVersion, peer: Peer, replacement: Replacement | None
) -> dict[str, Any]:
    """Return the new values of a custody record, with `uid` and `key` to select its row."""
    instance = outcome.instance
    sop_class, sop_instance = outcome.sent_as
    broke_off = isinstance(outcome.error, AssociationError)
    is_out_of_resources = (outcome.status or 0) >> 8 == 0xA7
    # A server error may be an outage of the peer's database, so it never makes the hub give up.
    is_temporary = is_out_of_resources or isinstance(outcome.error, ServerError)
    if outcome.category != "failure":
        state = "sent"
    elif isinstance(outcome.error, Withheld):
        state = "withheld"
    elif is_temporary or (broke_off and queued.breaks + 1 < _MAX_BREAKS):
        state = "queued"
    else:
        state = "failed"
    # A lossy conversion has a new UID in the same SOP class. A wrapped instance also has a new UID,
    # but in another SOP class, and it has lost nothing.
    has_new_uid = sop_class == instance.sop_class_uid and sop_instance != instance.sop_instance_uid
    return {
        "uid": queued.version.sop_instance_uid,
        "key": queued.version.blob_key,
        "state": state,
        "reason": "" if outcome.category == "success" else outcome.reason,
        "breaks": queued.breaks + broke_off,
        "sent_class_uid": sop_class,
        "sent_instance_uid": sop_instance,
        "sent_study_uid": replacement.study_uid if replacement else "",
        "sent_series_uid": replacement.series_uid if replacement else "",
        "is_lossy": has_new_uid or bool(peer.deidentify),
    }
