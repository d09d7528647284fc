"""Create the tables for sessions, past associations, dismissed items and webhooks."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "console_sessions",
        sa.Column("digest", TEXT, primary_key=True),
        sa.Column("name", TEXT, nullable=False),
        sa.Column("expires", sa.Double, nullable=False),
    )
    op.create_table(
        "past_associations",
        sa.Column("id", TEXT, primary_key=True),
        *(sa.Column(name, TEXT, nullable=False) for name in ("peer", "contexts")),
        sa.Column("time", sa.Double, nullable=False),
        sa.Column("view", sa.JSON, nullable=False),
        sa.Index("associations_by_peer", "peer", "time"),
    )
    op.create_table(
        "proposed_contexts",
        sa.Column("digest", TEXT, primary_key=True),
        sa.Column("views", sa.JSON, nullable=False),
    )
    for table, key in (("dismissals", "key"), ("webhook_starts", "name")):
        op.create_table(table, sa.Column(key, TEXT, primary_key=True), sa.Column("time", sa.Double))
