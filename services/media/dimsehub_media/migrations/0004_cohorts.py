"""This revision creates the table for the lists and the key tables of cohorts."""

import sqlalchemy as sa
from alembic import op

from dimsehub.platform.ports.tables import SortedText

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "media_cohorts",
        sa.Column("order", SortedText, primary_key=True),
        sa.Column("request", sa.JSON, nullable=False),
        sa.Column("results", sa.JSON, nullable=False),
    )
