"""The studies that each transaction is about."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    owner = sa.ForeignKey("transactions.id", ondelete="CASCADE")
    op.create_table(
        "transaction_studies",
        sa.Column("owner", TEXT, owner, primary_key=True),
        sa.Column("study", TEXT, primary_key=True, index=True),
    )
    op.execute(
        "INSERT INTO transaction_studies (owner, study) "
        "SELECT id, correlation_id FROM transactions WHERE role = 'scu'"
    )
