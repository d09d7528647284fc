"""The log of HL7 messages."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    names = """host application facility message_type control_id patient_id patient_name study
        outcome cause effect replay_of codec"""
    op.create_table(
        "hl7_log",
        sa.Column("id", TEXT, primary_key=True),
        sa.Column("received_at", sa.Double, nullable=False, index=True),
        sa.Column("digest", TEXT, nullable=False, index=True),
        sa.Column("is_resolved", sa.Boolean, nullable=False),
        sa.Column("is_whole", sa.Boolean, nullable=False),
        *(sa.Column(name, TEXT, nullable=False) for name in names.split()),
        sa.Column("acknowledgements", sa.JSON, nullable=False),
        sa.Column("folded_text", sa.Text, nullable=False),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_index("hl7_log_by_outcome", "hl7_log", ["outcome", "received_at"])
    op.create_table(
        "hl7_log_patients",
        sa.Column("message", TEXT, primary_key=True),
        sa.Column("patient_id", TEXT, primary_key=True, index=True),
    )
