"""Corrections, and the versions that they make."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    for name in ("uncorrected_key", "corrections", "rejected_from"):
        op.add_column("instances", sa.Column(name, TEXT))
    some = sa.text("rejected_from IS NOT NULL")
    op.create_index(
        "ix_instances_rejected",
        "instances",
        ["rejected_from"],
        sqlite_where=some,
        postgresql_where=some,
    )
    flag = sa.Column("is_corrected", sa.Boolean, nullable=False, server_default=sa.false())
    op.add_column("copies", flag)
    op.create_table(
        "corrections",
        sa.Column("id", TEXT, primary_key=True),
        sa.Column("time", sa.Double, nullable=False, index=True),
        sa.Column("content", sa.Text, nullable=False),
        sa.Column("state", TEXT, nullable=False),
    )
    op.create_table(
        "corrected_uids",
        *(sa.Column(name, TEXT, primary_key=True) for name in ("uid", "correction")),
    )
