"""Changes to deliveries that several parts make. All run inside their caller's transaction."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from dimsehub.calls.forwarding import DeliveryState
from dimsehub.jobs import JobStore
from dimsehub_storage.tables import deliveries, instances, upsert

SEND = "send"
FURTHEST_BEHIND_FIRST: tuple[DeliveryState, ...] = (
    "failed",
    "queued",
    "sent",
    "committed",
    "withheld",
)

# A delivery of an earlier version says nothing about the instance as it is now.
OF_CURRENT_COPY = sa.and_(
    deliveries.c.sop_instance_uid == instances.c.uid, deliveries.c.blob_key == instances.c.blob_key
)


@dataclass(frozen=True)
class Dispatch:
    """Instances with the same one go in one job."""

    peer: str
    study_uid: str
    priority: int = 0
    delay: float = 0
    waits_for: str = ""  # what has to go quiet


@dataclass(frozen=True)
class Parcel:
    sop_instance_uid: str
    blob_key: str
    resends: int = 0


def queue(
    db: sa.Connection, jobs: JobStore, parcels: Iterable[tuple[Dispatch, Parcel]]
) -> list[str]:
    """Return the jobs. Whatever a peer had of these instances before is forgotten."""
    grouped: dict[Dispatch, dict[str, Parcel]] = defaultdict(dict)
    for dispatch, parcel in parcels:
        grouped[dispatch][parcel.sop_instance_uid] = parcel
    jobs.lock(db, *(dispatch.peer for dispatch in grouped))
    job_ids = []
    for dispatch, group in grouped.items():
        details = {"waits for": dispatch.waits_for} if dispatch.waits_for else {}
        job_id = jobs.add(
            db,
            SEND,
            dispatch.peer,
            dispatch.study_uid,
            details=details,
            priority=dispatch.priority,
            delay=dispatch.delay,
        )
        fresh: dict[str, Any] = {"job": job_id, "state": "queued", "breaks": 0, "is_lossy": False}
        fresh |= dict.fromkeys(("reason", "batch", "sent_class_uid", "sent_instance_uid"), "")
        fresh |= {"peer": dispatch.peer, "study_uid": dispatch.study_uid}
        rows = [fresh | vars(parcel) for parcel in group.values()]
        upsert(db, jobs.tables, deliveries, rows)
        job_ids.append(job_id)
    return job_ids
