"""Create the tables for tokens, audit records and jobs."""

import sqlalchemy as sa
from alembic import op

from dimsehub.platform.jobs import job_tables

revision = "0001"
down_revision = None

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    metadata = sa.MetaData()
    job_tables("console", metadata)
    metadata.create_all(op.get_bind())
    op.create_table(
        "console_tokens",
        sa.Column("name", TEXT, primary_key=True),
        sa.Column("sha256", TEXT, nullable=False, unique=True),
        sa.Column("role", TEXT, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
        sa.Column("revoked", sa.Double),
    )
    op.create_table(
        "audit_records",
        sa.Column("id", TEXT, primary_key=True),
        sa.Column("time", sa.Double, nullable=False, index=True),
        sa.Column("failed", sa.Boolean, nullable=False),
        *(sa.Column(name, TEXT, nullable=False, index=True) for name in ("patient_id", "study")),
        *(sa.Column(name, TEXT, nullable=False) for name in ("kind", "by", "host", "peer")),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("detail", "message")),
        sa.Column("is_owed", sa.Boolean, nullable=False, index=True),
    )
