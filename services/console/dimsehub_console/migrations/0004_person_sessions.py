"""Add the sessions of people who sign in at the identity provider."""

import sqlalchemy as sa
from alembic import op

from dimsehub.platform.ports.tables import SortedText

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "person_sessions",
        sa.Column("digest", SortedText, primary_key=True),
        sa.Column("name", SortedText, nullable=False),
        sa.Column("subject", SortedText, nullable=False),
        sa.Column("provider_session", SortedText, nullable=False),
        sa.Column("groups", sa.JSON, nullable=False),
        sa.Column("id_token", sa.Text, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
    )
