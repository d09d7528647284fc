"""This revision creates the tables for prints, their jobs and the progress of those jobs."""

import sqlalchemy as sa
from alembic import op

from dimsehub.platform.jobs import job_tables

revision = "0001"
down_revision = None

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    metadata = sa.MetaData()
    job_tables("print", metadata)
    metadata.create_all(op.get_bind())
    op.create_table(
        "prints",
        sa.Column("id", TEXT, primary_key=True),
        sa.Column("created_at", sa.Double, nullable=False, index=True),
        *(sa.Column(name, TEXT, nullable=False) for name in ("peer", "printer", "study")),
        sa.Column("spool", TEXT, nullable=False, index=True),
        *(sa.Column(name, sa.JSON, nullable=False) for name in ("summary", "content")),
    )
    op.create_table(
        "print_progress",
        sa.Column("job", TEXT, primary_key=True),
        sa.Column("print", TEXT, nullable=False, index=True),
        sa.Column("reached", sa.Integer, nullable=False),
        sa.Column("info", TEXT, nullable=False),
        sa.Column("notes", sa.JSON, nullable=False),
    )
