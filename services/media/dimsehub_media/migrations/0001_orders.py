"""This revision creates the tables for orders, volumes, arrivals and jobs."""

import time

import sqlalchemy as sa
from alembic import op

from dimsehub.platform.jobs import job_tables

revision = "0001"
down_revision = None

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    job_tables("media", metadata := sa.MetaData())
    metadata.create_all(op.get_bind())
    op.create_table(
        "media_orders",
        sa.Column("id", TEXT, primary_key=True),
        sa.Column("created_at", sa.Double, nullable=False, index=True),
        *(sa.Column(name, TEXT, nullable=False) for name in ("peer", "burner", "patient", "spool")),
        *(sa.Column(name, sa.JSON, nullable=False) for name in ("wish", "contents")),
        sa.Column("stage", TEXT, nullable=False, index=True),
        *(sa.Column(name, sa.Integer, nullable=False) for name in ("percent", "written")),
        sa.Column("trouble", sa.Text, nullable=False),
    )
    op.create_table(
        "media_volumes",
        sa.Column("order", TEXT, primary_key=True),
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("file_set_id", TEXT, nullable=False),
        *(sa.Column(name, sa.JSON, nullable=False) for name in ("cover", "members")),
    )
    op.create_table(
        "media_arrivals",
        *(sa.Column(name, TEXT, primary_key=True) for name in ("event", "burner")),
        sa.Column("order", TEXT, nullable=False, index=True),
        sa.Column("sop_instance_uid", TEXT, nullable=False),
    )
    first_start = op.create_table("media_first_start", sa.Column("at", sa.Double, nullable=False))
    op.bulk_insert(first_start, [{"at": time.time()}])
