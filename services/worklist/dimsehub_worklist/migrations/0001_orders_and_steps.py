"""Orders, performed steps, jobs and the outbox."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs import job_tables

revision = "0001"
down_revision = None

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def columns(kind: Any, names: str, **options: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False, **options) for name in names.split()]


def upgrade() -> None:
    job_tables("worklist", metadata := sa.MetaData())
    outbox_table("worklist_outbox", metadata)
    metadata.create_all(op.get_bind())
    numbers = "patient_id accession_number placer_number filler_number study_uid"
    op.create_table(
        "orders",
        *columns(TEXT, "id", primary_key=True),
        *columns(TEXT, "state source date time stations modality"),
        *columns(sa.Boolean, "is_open"),
        *columns(sa.Integer, "revision"),
        *columns(sa.Double, "created_at changed_at"),
        *columns(TEXT, "alphabetic_name ideographic_name phonetic_name name_words"),
        *columns(TEXT, numbers, index=True),
        *columns(sa.JSON, "given attributes"),
    )
    op.create_index("orders_by_day", "orders", ["is_open", "date", "stations", "modality"])
    op.create_table(
        "hl7_messages",
        *columns(TEXT, "digest", primary_key=True),
        *columns(sa.Double, "received_at", index=True),
    )
    op.create_table(
        "worklist_polls",
        *columns(TEXT, "peer", primary_key=True),
        *columns(sa.Double, "tried_at"),
        sa.Column("answered_at", sa.Double),
        *columns(sa.Integer, "orders"),
        *columns(sa.Text, "reason"),
    )
    op.create_table(
        "steps",
        *columns(TEXT, "uid", primary_key=True),
        *columns(TEXT, "status calling_ae"),
        *columns(sa.Double, "created_at", index=True),
        *columns(sa.Double, "changed_at"),
        *columns(sa.Boolean, "was_created was_whole"),
        *columns(sa.JSON, "attributes"),
    )
    op.create_table(
        "step_messages",
        *columns(TEXT, "id", primary_key=True),
        *columns(TEXT, "step", index=True),
        *columns(sa.Integer, "position"),
        *columns(TEXT, "operation status transfer_syntax"),
        *columns(sa.Double, "received_at"),
        *columns(sa.LargeBinary, "data"),
    )
    op.create_table(
        "step_links",
        *columns(TEXT, "step", primary_key=True),
        *columns(sa.Integer, "position", primary_key=True),
        *columns(TEXT, "study_uid accession_number order_id", index=True),
    )
