"""When retention is to look at each study. All run in a transaction, as its last step.

A study's retention time counts from its latest receipt. When retention finds that a study cannot
go, it notes the obstacle and does not look at the study again, so a pass costs only what is due.
Whatever may remove an obstacle must therefore call `reconsider`.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import sqlalchemy as sa

from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.tables import retention

Obstacle = Literal["conflict", "owed", "awaiting commitment", "not committed", "rejected"]

_RECONSIDERED = {
    "counts_from": retention.c.received_at,
    "obstacle": None,
    "revision": retention.c.revision + 1,
}


def record_receipts(db: sa.Connection, tables: Tables, received: Mapping[str, float]) -> None:
    """These studies have changed. Each has the time of a receipt, or 0 if it has no new one."""
    insert = tables.insert(retention)
    old, new = retention.c.received_at, insert.excluded.received_at
    latest = sa.case((new > old, new), else_=old)
    update = _RECONSIDERED | {"received_at": latest, "counts_from": latest}
    rows = [
        {"study_uid": uid, "received_at": time, "counts_from": time, "revision": 0}
        for uid, time in sorted(received.items())
    ]
    if rows:
        db.execute(insert.on_conflict_do_update(index_elements=["study_uid"], set_=update), rows)


def reconsider(db: sa.Connection, study_uids: Iterable[str]) -> None:
    for uid in sorted(set(study_uids)):  # in one order everywhere, or two replicas could deadlock
        db.execute(retention.update().filter_by(study_uid=uid).values(_RECONSIDERED))


def reconsider_all(db: sa.Connection) -> None:
    db.execute(retention.update().where(retention.c.obstacle.is_not(None)).values(_RECONSIDERED))


def next_due(received_before: float, db: sa.Connection) -> Any:
    """The oldest study that retention has to look at, if any."""
    due = retention.select().where(retention.c.counts_from <= received_before)
    return db.execute(due.order_by(retention.c.counts_from).limit(1)).first()


def conclude(db: sa.Connection, due: Any, obstacle: Obstacle | None) -> None:
    """With no obstacle the study is gone. It does nothing if the study has changed meanwhile."""
    unchanged = {"study_uid": due.study_uid, "revision": due.revision}
    if obstacle:
        db.execute(
            retention.update().filter_by(**unchanged).values(counts_from=None, obstacle=obstacle)
        )
    else:
        db.execute(retention.delete().filter_by(**unchanged))
