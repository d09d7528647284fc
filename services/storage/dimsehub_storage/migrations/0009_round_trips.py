"""Add the pending copies, and the round trips of studies to de-identified peers."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def texts(*names: str, index: bool = False) -> list[sa.Column[Any]]:
    return [sa.Column(name, TEXT, nullable=False, index=index) for name in names]


def create_trip_table(name: str, *columns: sa.Column[Any]) -> None:
    owner = sa.ForeignKey("round_trips.id", ondelete="CASCADE")
    op.create_table(name, sa.Column("trip", TEXT, owner, primary_key=True), *columns)


def upgrade() -> None:
    op.create_table(
        "pending_copies",
        sa.Column("arrival", TEXT, primary_key=True),
        *texts("sop_instance_uid", "subject", index=True),
        *texts("calling_ae", "called_ae"),
        *(sa.Column(name, sa.JSON, nullable=False) for name in ("file", "attributes", "decisions")),
        sa.Column("position", sa.BigInteger, nullable=False),
        sa.Column("hold", sa.Text),
        *(sa.Column(name, TEXT, index=True) for name in ("hold_id", "study_uid")),
    )
    op.create_table(
        "round_trips",
        sa.Column("id", TEXT, primary_key=True),
        *texts("peer", "patient_id", "patient_name"),
        *texts("study_uid", "sent_study_uid", "pseudonym", index=True),
        sa.Column("changed_at", sa.Double, nullable=False, index=True),
        sa.Column("sent_at", sa.Double),
        sa.Column("is_awaited", sa.Boolean, nullable=False, index=True),
    )
    create_trip_table(
        "round_trip_substitutes",
        sa.Column("substitute", TEXT, primary_key=True, index=True),
        *texts("original"),
    )
    create_trip_table(
        "round_trip_sources",
        sa.Column("sop_instance_uid", TEXT, primary_key=True, index=True),
        *texts("sent_key", "uncorrected_key", "identity"),
    )
    create_trip_table(
        "round_trip_identities",
        sa.Column("id", TEXT, primary_key=True),
        sa.Column("attributes", sa.JSON, nullable=False),
    )
    create_trip_table(
        "round_trip_results",
        sa.Column("sop_instance_uid", TEXT, primary_key=True),
        sa.Column("received_at", sa.Double, nullable=False),
    )
