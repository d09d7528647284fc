"""Add the worklist items that a hook did not pass."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "hook_problems",
        *(sa.Column(name, TEXT, primary_key=True) for name in ("calling_ae", "order_id")),
        sa.Column("hook", TEXT, nullable=False),
        sa.Column("problem", sa.Text, nullable=False),
        sa.Column("time", sa.Double, nullable=False),
    )
