"""Add the tables of retrievals, pulls and priors, and record which receipts were requested."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def columns(kind: Any, names: str, **options: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False, **options) for name in names.split()]


def upgrade() -> None:
    for column in columns(TEXT, "retrieval purpose", server_default=""):
        op.add_column("receipts", column)
    op.create_table(
        "retrievals",
        *columns(TEXT, "id", primary_key=True),
        *columns(TEXT, "study_uid", index=True),
        *columns(TEXT, "peer job purpose"),
        *columns(sa.JSON, "instances"),
        sa.Column("ends_at", sa.Double),
    )
    add_pulls()
    add_priors()


def add_pulls() -> None:
    op.create_table(
        "pulls",
        *columns(TEXT, "id", primary_key=True),
        *columns(TEXT, "job"),
        *columns(sa.JSON, "request requester search"),
        *columns(sa.Integer, "entries searched round studies complete incomplete"),
        *columns(sa.Integer, "failures_in_a_row"),
        *columns(sa.Boolean, "is_listed is_finished"),
        *columns(sa.BigInteger, "instances fetched size"),
        *columns(sa.Double, "worked next_at created_at changed_at"),
    )
    op.create_table(
        "pull_entries",
        *columns(TEXT, "pull", primary_key=True),
        *columns(sa.Integer, "number", primary_key=True, autoincrement=False),
        *columns(sa.Integer, "row"),
        *columns(sa.JSON, "matching_keys"),
        *columns(sa.Boolean, "is_found"),
    )
    op.create_table(
        "pull_studies",
        *columns(TEXT, "pull study_uid", primary_key=True),
        *columns(TEXT, "state send_job"),
        *columns(sa.Integer, "attempts position"),
        *columns(sa.JSON, "attributes differences"),
        *columns(sa.Text, "reason"),
        sa.Index("pull_studies_by_turn", "pull", "state", "attempts", "position"),
    )


def add_priors() -> None:
    op.create_table(
        "prefetches",
        *columns(TEXT, "id", primary_key=True),
        *columns(TEXT, "order_id", index=True),
        *columns(TEXT, "peer state job"),
        *columns(sa.JSON, "destinations attributes"),
        *columns(sa.Double, "exam_at", index=True),
        *columns(sa.Double, "due_at expires_at"),
        sa.Index("prefetches_by_turn", "state", "due_at"),
    )
    op.create_table(
        "priors",
        *columns(TEXT, "prefetch", primary_key=True),
        *columns(TEXT, "study_uid", primary_key=True, index=True),
        *columns(sa.JSON, "attributes"),
        *columns(TEXT, "state", index=True),
        *columns(sa.Text, "reason"),
        *columns(sa.Boolean, "is_confirmed"),
        *columns(sa.Boolean, "may_expire", index=True),
        *columns(sa.Double, "sent_at"),
    )
