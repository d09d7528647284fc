"""Keep the values of an order's last file import, for orders that were edited since."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.add_column("orders", sa.Column("imported", sa.JSON))
    op.add_column("orders", sa.Column("imported_key", TEXT))
    op.create_index("ix_orders_imported_key", "orders", ["imported_key"])
