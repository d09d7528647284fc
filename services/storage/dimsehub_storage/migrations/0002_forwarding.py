"""Jobs, deliveries and deletions."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from dimsehub.platform.jobs import job_tables

revision = "0002"
down_revision = "0001"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def required(name: str, kind: Any = TEXT, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, **options)


def upgrade() -> None:
    job_tables("storage", metadata := sa.MetaData())
    metadata.create_all(op.get_bind())
    op.create_table(
        "deliveries",
        required("sop_instance_uid", primary_key=True),
        required("peer", primary_key=True),
        required("study_uid"),
        required("blob_key"),
        required("job", index=True),
        required("state"),
        required("reason", sa.Text),
        required("breaks", sa.Integer),
        required("resends", sa.Integer),
        required("batch", index=True),
        required("sent_class_uid"),
        required("sent_instance_uid"),
        required("is_lossy", sa.Boolean),
    )
    op.create_table(
        "deletions",
        required("id", primary_key=True),
        required("study"),
        required("time", sa.Double),
        required("instances", sa.Integer),
        required("was_committed", sa.Boolean),
        required("cause"),
        required("reason", sa.Text),
    )
