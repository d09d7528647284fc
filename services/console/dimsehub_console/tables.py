"""Tokens and audit records."""

import sqlalchemy as sa

from dimsehub.jobs import job_tables
from dimsehub.ports.tables import SortedText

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

jobs = job_tables("console", metadata)
