"""Track the peers that have outdated instances, and the rejection notes that withdraw them."""

import json

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")

ARRIVAL = len("instances/2026/01/02/10/20260102T101500.000000Z")  # a blob key's prefix


def partial_index(name: str, columns: list[str], condition: str) -> None:
    where = sa.text(condition)
    op.create_index(name, "custody", columns, sqlite_where=where, postgresql_where=where)


def upgrade() -> None:
    for name in ("sent_study_uid", "sent_series_uid"):
        op.add_column("custody", sa.Column(name, TEXT, nullable=False, server_default=""))
    op.add_column("custody", sa.Column("outdated_as", sa.Text))
    partial_index("ix_custody_outdated", ["peer", "study_uid"], "outdated_as IS NOT NULL")
    partial_index("ix_custody_replacements", ["sent_instance_uid"], "sent_series_uid <> ''")
    op.execute(
        f"""UPDATE custody SET outdated_as = '{{}}' WHERE state IN ('sent', 'origin', 'committed')
        AND EXISTS (SELECT 1 FROM instances i WHERE i.uid = custody.sop_instance_uid AND (
            i.rejected_from IS NOT NULL OR i.blob_key <> custody.blob_key
            AND substr(i.blob_key, 1, {ARRIVAL}) = substr(custody.blob_key, 1, {ARRIVAL})))"""
    )
    plain = "sent_class_uid", "sent_series_uid", "patient_digest", "reason", "state"
    op.create_table(
        "withdrawals",
        *(sa.Column(name, TEXT, primary_key=True) for name in ("peer", "sent_instance_uid")),
        *(
            sa.Column(n, TEXT, nullable=False, index=True)
            for n in ("sop_instance_uid", "sent_study_uid", "job")
        ),
        *(sa.Column(name, TEXT, nullable=False) for name in plain),
        sa.Column("attributes", sa.JSON, nullable=False),
    )
    note_merged_ids()


def note_merged_ids() -> None:
    """Index earlier merges by Patient ID, so that a new merge can follow their chain."""
    rows = op.get_bind().execute(sa.text("SELECT id, content FROM corrections")).all()
    insert = sa.text("INSERT INTO corrected_uids (uid, correction) VALUES (:uid, :correction)")
    for row in rows:
        correction = json.loads(row.content)
        if correction["kind"].endswith(("-patient", "-patients")) and correction["changes"].get(
            "PatientID"
        ):
            ids = {
                correction["changes"]["PatientID"],
                *(a["patient_id"] for a in correction["affected"]),
            }
            op.get_bind().execute(
                insert, [{"uid": f"patient {i}", "correction": row.id} for i in ids]
            )
