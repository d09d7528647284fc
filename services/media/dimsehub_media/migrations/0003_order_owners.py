"""This revision records who ordered a de-identified export for research."""

import sqlalchemy as sa
from alembic import op

from dimsehub.platform.ports.tables import SortedText

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("media_orders", sa.Column("owner", SortedText))
