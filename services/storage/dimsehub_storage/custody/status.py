"""Decide which instances of a study retention may delete, and what keeps the others.

An obstacle is a reason why an instance must not be deleted yet. The package's docstring defines
these terms: custody record, archive and owed.
"""

from collections.abc import Collection
from typing import Any, NamedTuple, get_args

import sqlalchemy as sa

from dimsehub_storage.custody.due_dates import Obstacle
from dimsehub_storage.custody.records import OF_CURRENT_VERSION, OWED
from dimsehub_storage.tables import conflicts, custody, instances, series, studies, withdrawals

EXPLANATIONS: dict[Obstacle, str] = {
    "conflict": "A different image has been received under the UID of one of its instances.",
    "owed": "A peer is still owed some of its instances.",
    "awaiting commitment": "An archive has not yet committed some of its instances.",
    "not committed": "No archive has committed the current version of some of its instances.",
    "rejected": "No archive has committed its rejected instances.",
}


class InstanceStatus(NamedTuple):
    """One instance of a study, with the obstacle to its deletion if there is one."""

    uid: str
    sop_class_uid: str
    blob_key: str
    study: int | None  # a row ID, because patients can share a study UID; None if rejected
    obstacle: Obstacle | None


def study_status(
    db: sa.Connection,
    study_uid: str,
    archives: Collection[str],
    only: Collection[str] | None = None,
) -> list[InstanceStatus]:
    """Return the status of a study's instances. `only` limits the result to the given UIDs."""

    def has_record(*conditions: sa.ColumnElement[bool]) -> sa.Exists:
        return sa.exists().where(OF_CURRENT_VERSION, *conditions)

    state = custody.c.state
    is_archive = custody.c.peer.in_(archives)
    is_committed = has_record(custody.c.is_committed, ~custody.c.is_lossy)
    has_note_due = sa.exists().where(
        withdrawals.c.sop_instance_uid == instances.c.uid, withdrawals.c.state == "queued"
    )
    # The first case that applies decides. Only a committed instance has no obstacle.
    obstacle = sa.case(
        (sa.exists().where(conflicts.c.sop_instance_uid == instances.c.uid), "conflict"),
        (has_record(state.in_(OWED)) | has_note_due, "owed"),
        (has_record(state == "sent", is_archive), "awaiting commitment"),
        (is_committed, None),
        (has_record(state == "origin", is_archive, custody.c.reason == ""), "awaiting commitment"),
        (instances.c.rejected_from.is_not(None), "rejected"),
        else_="not committed",
    )
    columns: Any = instances.c["uid", "sop_class_uid", "blob_key"]
    not_rejected = sa.select(*columns, studies.c.id, obstacle).select_from(
        studies.join(series).join(instances)
    )
    rejected = sa.select(*columns, sa.null(), obstacle)
    is_selected = sa.true() if only is None else instances.c.uid.in_(only)
    return [
        InstanceStatus._make(row)
        for query in (
            not_rejected.where(studies.c.uid == study_uid, is_selected),
            rejected.where(instances.c.rejected_from == study_uid, is_selected),
        )
        for row in db.execute(query)
    ]


def first_obstacle(statuses: Collection[InstanceStatus]) -> Obstacle | None:
    present = {status.obstacle for status in statuses}
    return next((each for each in get_args(Obstacle) if each in present), None)


def deletion_groups(statuses: Collection[InstanceStatus]) -> list[list[InstanceStatus]]:
    """Group the instances that are deleted together: each patient's study, then the rejected."""
    parts: dict[int | None, list[InstanceStatus]] = {}
    for status in statuses:
        parts.setdefault(status.study, []).append(status)
    return list(parts.values())
