"""Track each study's due date: the time from which retention must check if it can be deleted.

A study's retention period starts at its latest receipt. When retention finds that a study cannot be
deleted, it records the reason, which is called the obstacle, and stops checking that study. A pass
therefore reads only the studies that are due. Any change that may remove an obstacle must therefore
call `reconsider`.

Call the functions that write as the last step of a transaction.
"""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

import sqlalchemy as sa

from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.tables import retention

Obstacle = Literal["conflict", "owed", "awaiting commitment", "not committed", "rejected"]

_RECONSIDERED = {
    "counts_from": retention.c.received_at,
    "obstacle": None,
    "revision": retention.c.revision + 1,
}


class DueStudy(NamedTuple):
    """A study that retention must look at."""

    study_uid: str
    received_at: float
    revision: int  # increases with every change that may affect the study's deletion


def record_receipts(db: sa.Connection, tables: Tables, receipt_times: Mapping[str, float]) -> None:
    """Record that studies have changed.

    `receipt_times` has each study's latest receipt time. It is 0 if the study gained no version.
    """
    insert = tables.insert(retention)
    old = retention.c.received_at
    new = insert.excluded.received_at
    latest = sa.case((new > old, new), else_=old)
    update = _RECONSIDERED | {"received_at": latest, "counts_from": latest}
    rows = [
        {"study_uid": uid, "received_at": time, "counts_from": time, "revision": 0}
        for uid, time in sorted(receipt_times.items())
    ]
    if rows:
        db.execute(insert.on_conflict_do_update(index_elements=["study_uid"], set_=update), rows)


def reconsider(db: sa.Connection, study_uids: Iterable[str]) -> None:
    """Clear the obstacles of these studies, so that retention looks at them again."""
    for uid in sorted(set(study_uids)):  # always in the same order, or two replicas could deadlock
        db.execute(retention.update().filter_by(study_uid=uid).values(_RECONSIDERED))


def reconsider_all(db: sa.Connection) -> None:
    db.execute(retention.update().where(retention.c.obstacle.is_not(None)).values(_RECONSIDERED))


def next_due(received_before: float, db: sa.Connection) -> DueStudy | None:
    """Return the oldest study that retention must look at, if there is one."""
    due = sa.select(*retention.c["study_uid", "received_at", "revision"])
    due = due.where(retention.c.counts_from <= received_before)
    row = db.execute(due.order_by(retention.c.counts_from).limit(1)).first()
    return DueStudy._make(row) if row else None


def conclude(db: sa.Connection, due: DueStudy, obstacle: Obstacle | None) -> None:
    """Record a study's obstacle. None means that the study was deleted, so remove its row.

    Do nothing if the study has changed since `due` was read.
    """
    unchanged = {"study_uid": due.study_uid, "revision": due.revision}
    if obstacle:
        db.execute(
            retention.update().filter_by(**unchanged).values(counts_from=None, obstacle=obstacle)
        )
    else:
        db.execute(retention.delete().filter_by(**unchanged))
