"""The tables of the commitment service. `repository.Transaction` explains the columns."""

import sqlalchemy as sa

from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs import JobTables
from dimsehub.platform.ports.tables import SortedText

metadata = sa.MetaData()

transactions = sa.Table(
    "transactions",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("transaction_uid", SortedText, nullable=False, index=True),
    sa.Column("role", SortedText, nullable=False),
    sa.Column("peer", SortedText, nullable=False),
    sa.Column("called_ae", SortedText, nullable=False),
    sa.Column("batch", SortedText, nullable=False),
    sa.Column("correlation_id", SortedText, nullable=False),
    sa.Column("state", SortedText, nullable=False, index=True),
    sa.Column("reason", sa.Text, nullable=False),
    sa.Column("instances", sa.Integer, nullable=False),
    sa.Column("committed", sa.Integer),
    sa.Column("created_at", sa.Double, nullable=False, index=True),
    sa.Column("expires_at", sa.Double, nullable=False),
    sa.Column("asked", sa.JSON, nullable=False),
    sa.Column("report", sa.JSON),
)

# The studies that each transaction is about. `owner` is the transaction's ID.
transaction_studies = sa.Table(
    "transaction_studies",
    metadata,
    sa.Column(
        "owner", SortedText, sa.ForeignKey("transactions.id", ondelete="CASCADE"), primary_key=True
    ),
    sa.Column("study", SortedText, primary_key=True, index=True),
)

jobs = JobTables.declare("commitment", metadata)
outbox = outbox_table("commitment_outbox", metadata)
