"""Custody records: what one peer has, or is owed, of one version. All run in a transaction.

| State       | The peer                                                          |
|-------------|-------------------------------------------------------------------|
| `queued`    | is owed it, and a job will send it                                |
| `failed`    | is owed it, and its job waits for a person to retry or cancel it  |
| `waived`    | is owed it no longer, because a person cancelled the job          |
| `withheld`  | must not get it: it is rejected, or it cannot be de-identified    |
| `sent`      | has stored it                                                     |
| `origin`    | is an archive, and it came from there                             |
| `committed` | has committed it                                                  |

Whoever changes a peer's records holds the lock of that peer's queue.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.calls.forwarding import DeliveryState
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.ports.tables import among
from dimsehub.settings import Settings
from dimsehub_storage.tables import custody, instances, upsert, withdrawals

SEND_JOB = "send"

OWED = ("queued", "failed")
AT_PEER = ("sent", "origin", "committed")
FURTHEST_BEHIND_FIRST: tuple[DeliveryState, ...] = (
    "failed", "queued", "outdated", "waived", "sent", "origin", "committed", "withheld",
)  # fmt: skip
REJECTED_REASON = "It was rejected."

# What a peer has of an earlier version says nothing about the instance as it is now.
OF_CURRENT_VERSION = custody.c.blob_key == instances.c.blob_key

_WHAT_THE_PEER_HAS = (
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
class SendTarget:
    """Instances with the same one go in one job."""

    peer: str
    study_uid: str
    priority: int = 0
    delay: float = 0
    waits_for: str = ""  # the study or series, in which nothing may arrive during the delay


@dataclass(frozen=True)
class SendItem:
    """A version that is to be sent."""

    sop_instance_uid: str
    blob_key: str
    resends: int = 0


def archives(settings: Settings) -> list[str]:
    """The peers that are asked to commit what they have."""
    return sorted(title for title, peer in settings.peers.items() if peer.commitment)


def new_record(**values: Any) -> dict[str, Any]:
    return _NEW_RECORD | values


def is_record(row: Any) -> sa.ColumnElement[bool]:
    return sa.and_(custody.c.blob_key == row.blob_key, custody.c.peer == row.peer)


def queue_sends(
    db: sa.Connection, jobs: JobStore, sends: Iterable[tuple[SendTarget, SendItem]]
) -> list[str]:
    """Record these as owed, and return the jobs that will send them."""
    grouped: dict[SendTarget, dict[str, SendItem]] = defaultdict(dict)
    for target, item in sends:
        grouped[target][item.blob_key] = item
    if not grouped:
        return []
    jobs.lock(db, *(target.peer for target in grouped))
    keys = [key for items in grouped.values() for key in items]
    earlier = among(db, custody.select(), custody.c.blob_key, keys)
    committed = {
        (row.blob_key, row.peer): {name: getattr(row, name) for name in _WHAT_THE_PEER_HAS}
        for row in earlier
        if row.is_committed and not row.is_lossy
    }
    job_ids = []
    for target, items in grouped.items():
        job_id = jobs.add(
            db,
            SEND_JOB,
            target.peer,
            target.study_uid,
            details={"waits for": target.waits_for} if target.waits_for else {},
            priority=target.priority,
            delay=target.delay,
        )
        shared = new_record(
            peer=target.peer, study_uid=target.study_uid, state="queued", job=job_id
        )
        rows = [
            shared | vars(item) | committed.get((key, target.peer), {})
            for key, item in items.items()
        ]
        upsert(db, jobs.tables, custody, rows)
        job_ids.append(job_id)
    peers = {target.peer for target in grouped}
    former = (row for row in earlier if row.peer in peers and row.state in OWED)
    cancel_idle_jobs(db, jobs, former, "A later job has taken over its instances.")
    return job_ids


def cancel_idle_jobs(
    db: sa.Connection, jobs: JobStore, records: Iterable[Any], reason: str
) -> None:
    """Cancel those of these records' jobs that now have nothing to send or to retry."""
    table = jobs.jobs
    for job_id in sorted({row.job for row in records}):
        # A job that has sent something must run once more, to announce that.
        is_unannounced = (custody.c.state == "sent") & (custody.c.batch == "")
        has_work = sa.exists().where(
            custody.c.job == job_id, custody.c.state.in_(OWED) | is_unannounced
        )
        has_note = sa.exists().where(withdrawals.c.job == job_id, withdrawals.c.state == "queued")
        is_waiting = table.c.state.in_(("queued", "failed"))
        if db.scalar(
            sa.select(table.c.id).where(table.c.id == job_id, is_waiting, ~has_work, ~has_note)
        ):
            jobs.change(db, job_id, state="cancelled", reason=reason)
