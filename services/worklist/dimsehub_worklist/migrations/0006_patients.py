"""Merged Patient IDs, and the ADT messages that are held for review."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "merged_patients",
        *(sa.Column(name, TEXT, primary_key=True) for name in ("patient_id", "issuer")),
        sa.Column("survivor", sa.JSON, nullable=False),
    )
    op.create_table(
        "identity_reviews",
        sa.Column("id", TEXT, primary_key=True),
        sa.Column("state", TEXT, nullable=False, index=True),
        sa.Column("time", sa.Double, nullable=False),
        *(
            sa.Column(name, sa.JSON, nullable=False)
            for name in ("news", "held", "studies", "orders")
        ),
    )
