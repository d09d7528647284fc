"""Add the tags that hooks give to instances."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    version = sa.ForeignKey("versions.blob_key", ondelete="CASCADE")
    op.create_table(
        "version_tags",
        sa.Column("blob_key", TEXT, version, primary_key=True),
        sa.Column("tag", TEXT, primary_key=True, index=True),
    )
