"""Custody records: the state of one version at one peer.

A peer is *owed* a version that the hub must still send to it. The package's docstring defines the
other terms, such as version, archive, batch and replacement.

| State       | Meaning                                                                     |
|-------------|-----------------------------------------------------------------------------|
| `queued`    | The peer is owed the version, and a job will send it.                       |
| `failed`    | The peer is owed it, and its job waits for a person to retry or cancel it.  |
| `waived`    | The peer is no longer owed it, usually because a person cancelled the job.  |
| `withheld`  | The peer must not get it: it is rejected, or it cannot be de-identified.    |
| `sent`      | The peer has stored it.                                                     |
| `origin`    | It came from this peer, which is an archive or was asked for it.            |
| `committed` | The peer has committed it.                                                  |

The functions here run in the caller's transaction. Any code that changes a peer's records must
hold the lock of that peer's queue.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.calls.forwarding import DeliveryState
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.settings import Settings
from dimsehub_storage.tables import custody, instances, upsert, withdrawals

SEND_JOB = "send"

OWED = ("queued", "failed")
AT_PEER = ("sent", "origin", "committed")
FURTHEST_BEHIND_FIRST: tuple[DeliveryState, ...] = (
    "failed", "queued", "outdated", "waived", "sent", "origin", "committed", "withheld",
)  # fmt: skip
# This text is stored, and it is compared to recognise the records that a rejection withheld.
REJECTED_REASON = "It was rejected."

# Joins the records of the current version. Records of earlier versions are left out.
OF_CURRENT_VERSION = custody.c.blob_key == instances.c.blob_key

# A record keeps these columns while a committed version is sent again.
_COMMITMENT_COLUMNS = (
    "is_committed", "sent_class_uid", "sent_instance_uid", "sent_study_uid", "sent_series_uid",
)  # fmt: skip
_NEW_RECORD: dict[str, Any] = {
    **dict.fromkeys(("reason", "job", "batch", "sent_class_uid", "sent_instance_uid"), ""),
    **dict.fromkeys(("sent_study_uid", "sent_series_uid"), ""),
    "outdated_as": None,
    **dict.fromkeys(("is_committed", "is_requested", "is_lossy"), False),
    **dict.fromkeys(("breaks", "resends"), 0),
}


@dataclass(frozen=True)
class CustodyRecord:
    """A row of the table `custody`."""

    blob_key: str  # the version
    peer: str
    sop_instance_uid: str
    study_uid: str
    state: DeliveryState
    reason: str
    is_committed: bool  # stays true while a committed version is sent again
    job: str  # the ID of its send job; empty if the version came from the peer
    breaks: int  # how many associations broke off while it was being sent
    resends: int  # how often it was sent or requested again after a failed commitment
    batch: str  # empty until its batch is published
    is_requested: bool  # commitment has been requested
    sent_class_uid: str
    sent_instance_uid: str
    is_lossy: bool  # the peer got lossy or de-identified data, which retention does not count
    sent_study_uid: str  # empty unless it was sent as a replacement
    sent_series_uid: str  # empty unless it was sent as a replacement
    outdated_as: str | None  # if outdated: the patient and study as the peer has them, as JSON

    def columns(self) -> dict[str, Any]:
        """Return the values of the table's columns, without the fields of a subclass."""
        return {column.name: getattr(self, column.name) for column in custody.c}


@dataclass(frozen=True)
class SendTarget:
    """Where and when versions are sent. Versions with the same target share one job."""

    peer: str
    study_uid: str
    priority: int = 0
    delay: float = 0
    waits_for: str = ""  # the study or series in which nothing may arrive during the delay
    fallback_for: str = ""  # the peer for which this one stands in

    @property
    def job_details(self) -> dict[str, str]:
        details = {"waits for": self.waits_for, "fallback for": self.fallback_for}
        return {name: value for name, value in details.items() if value}


@dataclass(frozen=True)
class SendItem:
    """A version that is to be sent."""

    sop_instance_uid: str
    blob_key: str
    resends: int = 0


def archives(settings: Settings) -> list[str]:
    """Return the AE titles of the peers from which the hub requests storage commitment."""
    return sorted(ae_title for ae_title, peer in settings.peers.items() if peer.commitment)


def new_record(**values: Any) -> dict[str, Any]:
    """Return the columns of a new record, with defaults for those that are not given."""
    return _NEW_RECORD | values


def is_record(record: CustodyRecord) -> sa.ColumnElement[bool]:
    """Return the condition that selects this record's row."""
    return sa.and_(custody.c.blob_key == record.blob_key, custody.c.peer == record.peer)


def records_of_instances(db: sa.Connection, uids: Iterable[str]) -> list[CustodyRecord]:
    """Return the records of all versions of these instances, at all peers."""
    rows = select_in_batches(db, custody.select(), custody.c.sop_instance_uid, uids)
    return [CustodyRecord(**row._mapping) for row in rows]


def queue_sends(
    db: sa.Connection, jobs: JobStore, sends: Iterable[tuple[SendTarget, SendItem]]
) -> list[str]:
    """Record the versions as owed to their peers, and return the IDs of the send jobs."""
    grouped: dict[SendTarget, dict[str, SendItem]] = defaultdict(dict)
    for target, item in sends:
        grouped[target][item.blob_key] = item
    if not grouped:
        return []
    jobs.lock(db, *(target.peer for target in grouped))
    keys = [key for items in grouped.values() for key in items]
    earlier_records = select_in_batches(db, custody.select(), custody.c.blob_key, keys)
    committed = {
        (row.blob_key, row.peer): {name: getattr(row, name) for name in _COMMITMENT_COLUMNS}
        for row in earlier_records
        if row.is_committed and not row.is_lossy
    }
    job_ids = []
    for target, items in grouped.items():
        job_id = jobs.add(
            db,
            SEND_JOB,
            target.peer,
            target.study_uid,
            details=target.job_details,
            priority=target.priority,
            delay=target.delay,
        )
        common = new_record(
            peer=target.peer, study_uid=target.study_uid, state="queued", job=job_id
        )
        rows = [
            common | vars(item) | committed.get((key, target.peer), {})
            for key, item in items.items()
        ]
        upsert(db, jobs.tables, custody, rows)
        job_ids.append(job_id)
    peers = {target.peer for target in grouped}
    superseded_job_ids = (
        row.job for row in earlier_records if row.peer in peers and row.state in OWED
    )
    cancel_idle_jobs(db, jobs, superseded_job_ids, "A later job has taken over its instances.")
    return job_ids


def cancel_idle_jobs(
    db: sa.Connection, jobs: JobStore, job_ids: Iterable[str], reason: str
) -> None:
    """Cancel those of the send jobs that have nothing left to send, retry or publish."""
    table = jobs.jobs
    for job_id in sorted(set(job_ids)):
        # A job that has sent something must run once more, to publish its batch.
        is_unpublished = (custody.c.state == "sent") & (custody.c.batch == "")
        has_work = sa.exists().where(
            custody.c.job == job_id, custody.c.state.in_(OWED) | is_unpublished
        )
        has_note = sa.exists().where(withdrawals.c.job == job_id, withdrawals.c.state == "queued")
        is_waiting = table.c.state.in_(("queued", "failed"))
        if db.scalar(
            sa.select(table.c.id).where(table.c.id == job_id, is_waiting, ~has_work, ~has_note)
        ):
            jobs.change(db, job_id, state="cancelled", reason=reason)
