"""Add indexes for the latest orders, and for the MPPS whose instances are incomplete."""

from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_index("ix_orders_changed_at", "orders", ["changed_at"])
    op.create_index("steps_by_wholeness", "steps", ["was_whole", "created_at"])
