"""The tables of retrievals, pulls and priors. Their packages explain the terms."""

from typing import Any

import sqlalchemy as sa

from dimsehub.platform.ports.tables import SortedText
from dimsehub_storage.table_metadata import metadata


def _column(name: str, kind: Any = SortedText, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, **options)


retrievals = sa.Table(
    "retrievals",
    metadata,
    _column("id", primary_key=True),  # a later retrieval has a greater ID
    _column("study_uid", index=True),
    _column("peer"),
    _column("job"),
    _column("purpose"),
    _column("instances", sa.JSON),  # the requested UIDs; empty if they are not all known
    sa.Column("ends_at", sa.Double),  # null while it is running
)

pulls = sa.Table(
    "pulls",
    metadata,
    _column("id", primary_key=True),
    _column("job"),
    _column("request", sa.JSON),  # a `PullRequest` without its entries
    _column("requester", sa.JSON),
    _column("search", sa.JSON),  # a `SearchPlan`
    _column("entries", sa.Integer),
    _column("searched", sa.Integer),  # the entries whose search has ended
    _column("is_listed", sa.Boolean),  # every study to handle has its row
    _column("is_finished", sa.Boolean),
    _column("round", sa.Integer),  # how often the studies now being handled have been tried
    # These six are totals of the pull's studies, so that showing progress reads one row.
    *(_column(name, sa.Integer) for name in ("studies", "complete", "incomplete")),
    *(_column(name, sa.BigInteger) for name in ("instances", "fetched", "size")),
    _column("failures_in_a_row", sa.Integer),
    _column("worked", sa.Double),  # the seconds spent on studies, including pauses for the rate
    _column("next_at", sa.Double),  # the job clock's time at which the rate allows the next study
    _column("created_at", sa.Double),
    _column("changed_at", sa.Double),
)

pull_entries = sa.Table(
    "pull_entries",  # one row for each search that a pull was asked for
    metadata,
    _column("pull", primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True, autoincrement=False),
    _column("row", sa.Integer),
    _column("matching_keys", sa.JSON),
    _column("is_found", sa.Boolean),
)

pull_studies = sa.Table(
    "pull_studies",
    metadata,
    _column("pull", primary_key=True),
    _column("study_uid", primary_key=True),
    _column("state"),  # pending, sending, complete or incomplete
    _column("attempts", sa.Integer),
    _column("position", sa.Integer),  # the newest study has the lowest
    _column("attributes", sa.JSON),
    _column("send_job"),
    _column("reason", sa.Text),
    _column("differences", sa.JSON),
    sa.Index("pull_studies_by_turn", "pull", "state", "attempts", "position"),
)

prefetches = sa.Table(
    "prefetches",
    metadata,
    _column("id", primary_key=True),  # a hash of the order's ID, its patient and the rule
    _column("order_id", index=True),
    _column("peer"),
    _column("destinations", sa.JSON),
    _column("attributes", sa.JSON),  # the order's patient, study and accession number
    _column("state"),  # waiting, started, done or cancelled
    _column("job"),
    _column("exam_at", sa.Double, index=True),
    _column("due_at", sa.Double),
    _column("expires_at", sa.Double),
    sa.Index("prefetches_by_turn", "state", "due_at"),
)

priors = sa.Table(
    "priors",
    metadata,
    _column("prefetch", primary_key=True),
    _column("study_uid", primary_key=True, index=True),
    _column("attributes", sa.JSON),  # as the source's search has returned them
    _column("state", index=True),
    _column("reason", sa.Text),
    _column("is_confirmed", sa.Boolean),  # a person has said that it is the order's patient
    _column("may_expire", sa.Boolean, index=True),  # expiry has still to look at the study
    _column("sent_at", sa.Double),
)
