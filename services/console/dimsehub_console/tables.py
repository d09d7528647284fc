"""Tokens, sessions, audit records and past associations."""

import sqlalchemy as sa

from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs import JobTables
from dimsehub.platform.ports.tables import SortedText

metadata = sa.MetaData()

# A revoked one keeps its name, so that a name in the trail means one token.
tokens = sa.Table(
    "console_tokens",
    metadata,
    sa.Column("name", SortedText, primary_key=True),
    sa.Column("sha256", SortedText, nullable=False, unique=True),
    sa.Column("role", SortedText, nullable=False),
    sa.Column("created", sa.Double, nullable=False),
    sa.Column("revoked", sa.Double),
)

records = sa.Table(
    "audit_records",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("time", sa.Double, nullable=False, index=True),
    sa.Column("failed", sa.Boolean, nullable=False),
    *(sa.Column(name, SortedText, nullable=False, index=True) for name in ("patient_id", "study")),
    *(sa.Column(name, SortedText, nullable=False) for name in ("kind", "by", "host", "peer")),
    *(sa.Column(name, sa.Text, nullable=False) for name in ("detail", "message")),
    sa.Column("is_owed", sa.Boolean, nullable=False, index=True),  # to the syslog server
)

sessions = sa.Table(
    "console_sessions",  # and the links that give one
    metadata,
    sa.Column("digest", SortedText, primary_key=True),
    sa.Column("name", SortedText, nullable=False),  # of its token
    sa.Column("expires", sa.Double, nullable=False),
)

associations = sa.Table(
    "past_associations",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("peer", SortedText, nullable=False),
    sa.Column("contexts", SortedText, nullable=False),
    sa.Column("time", sa.Double, nullable=False),
    sa.Column("view", sa.JSON, nullable=False),
    sa.Index("associations_by_peer", "peer", "time"),
)

contexts = sa.Table(
    "proposed_contexts",
    metadata,
    sa.Column("digest", SortedText, primary_key=True),
    sa.Column("views", sa.JSON, nullable=False),
)

dismissals = sa.Table(
    "dismissals",
    metadata,
    sa.Column("key", SortedText, primary_key=True),
    sa.Column("time", sa.Double),
)

webhook_starts = sa.Table(
    "webhook_starts",
    metadata,
    sa.Column("name", SortedText, primary_key=True),
    sa.Column("time", sa.Double),  # null: it is no longer in the settings
)

jobs = JobTables.declare("console", metadata)
outbox = outbox_table("console_outbox", metadata)
