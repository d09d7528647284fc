"""Transactions, jobs and the outbox."""

import sqlalchemy as sa
from alembic import op

from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs import job_tables

revision = "0001"
down_revision = None

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    job_tables("commitment", metadata := sa.MetaData())
    outbox_table("commitment_outbox", metadata)
    metadata.create_all(op.get_bind())
    texts = ("role", "peer", "called_ae", "batch", "correlation_id")
    op.create_table(
        "transactions",
        sa.Column("id", TEXT, primary_key=True),
        sa.Column("transaction_uid", TEXT, nullable=False, index=True),
        *(sa.Column(name, TEXT, nullable=False) for name in texts),
        sa.Column("state", TEXT, nullable=False, index=True),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("instances", sa.Integer, nullable=False),
        sa.Column("committed", sa.Integer),
        sa.Column("created_at", sa.Double, nullable=False, index=True),
        sa.Column("expires_at", sa.Double, nullable=False),
        sa.Column("asked", sa.JSON, nullable=False),
        sa.Column("report", sa.JSON),
    )
