"""This revision lets an arrival outlive its order, so that a replayed event burns no disc."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("media_arrivals", sa.Column("expired_at", sa.Double))
