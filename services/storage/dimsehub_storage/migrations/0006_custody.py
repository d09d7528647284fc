"""Separate receipts from versions, and add custody records and retention due dates."""

from datetime import datetime
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")

ARRIVAL = len("instances/2026/01/02/10/20260102T101500.000000Z")  # a blob key's prefix
PAGE = 5000


def required(name: str, kind: Any = TEXT, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, **options)


def partial_index(name: str, column: str, condition: str) -> sa.Index:
    where = sa.text(condition)
    return sa.Index(name, column, sqlite_where=where, postgresql_where=where)


def upgrade() -> None:
    versions_from_copies()
    receipts_from_copies()
    custody_from_deliveries()
    due_dates()
    conflicts_and_damage()
    op.add_column("corrections", required("is_saved", sa.Boolean, server_default=sa.true()))
    op.drop_table("deliveries")
    op.drop_table("copies")


def versions_from_copies() -> None:
    op.create_table(
        "versions",
        required("blob_key", primary_key=True),
        required("location", server_default="main"),
        required("sop_instance_uid", index=True),
        *map(required, ("sop_class_uid", "transfer_syntax_uid", "sha256")),
        required("size", sa.BigInteger),
        required("data_offset", sa.Integer),
        required("is_corrected", sa.Boolean),
        sa.Column("note", sa.Text),
        sa.Column("discarded_at", sa.Double),
        partial_index("ix_versions_discarded", "discarded_at", "discarded_at IS NOT NULL"),
    )
    same = """blob_key, sop_instance_uid, sop_class_uid, transfer_syntax_uid, sha256, size,
        data_offset, is_corrected"""
    op.execute(f"INSERT INTO versions ({same}) SELECT {same} FROM copies WHERE NOT is_dropped")


def receipts_from_copies() -> None:
    """Create receipts in the order of the blob keys. The called AE title is only in the file."""
    receipts = op.create_table(
        "receipts",
        required("blob_key", primary_key=True),
        required("sop_instance_uid", index=True),
        required("arrival"),
        required("position", sa.BigInteger),
        required("is_announced", sa.Boolean),
        required("received_at", sa.Double),
        required("calling_ae"),
        required("called_ae"),
    )
    page = sa.text(
        """SELECT c.blob_key, c.sop_instance_uid, c.calling_ae, c.is_dropped,
            i.blob_key AS current_key
        FROM copies c LEFT JOIN instances i ON i.uid = c.sop_instance_uid
        WHERE c.blob_key > :after AND NOT c.is_corrected ORDER BY c.blob_key LIMIT :size"""
    )
    after = ""
    while rows := op.get_bind().execute(page, {"after": after, "size": PAGE}).all():
        op.get_bind().execute(receipts.insert(), [receipt_of(row) for row in rows])
        after = rows[-1].blob_key


def receipt_of(copy: Any) -> dict[str, Any]:
    arrival = copy.blob_key[:ARRIVAL]
    received_at = datetime.fromisoformat(arrival.rpartition("/")[2]).timestamp()
    # A dropped copy that is later than the current version was a duplicate of it.
    if copy.is_dropped and copy.current_key and copy.blob_key > copy.current_key:
        arrival = copy.current_key[:ARRIVAL]
    return {
        "blob_key": copy.blob_key,
        "sop_instance_uid": copy.sop_instance_uid,
        "arrival": arrival,
        "position": round(received_at * 1_000_000),
        "is_announced": True,
        "received_at": received_at,
        "calling_ae": copy.calling_ae,
        "called_ae": "",
    }


def custody_from_deliveries() -> None:
    op.create_table(
        "custody",
        required("blob_key", primary_key=True),
        required("peer", primary_key=True),
        required("sop_instance_uid", index=True),
        required("study_uid"),
        required("state"),
        required("reason", sa.Text),
        required("is_committed", sa.Boolean),
        required("job", index=True),
        required("breaks", sa.Integer),
        required("resends", sa.Integer),
        required("batch", index=True),
        required("is_requested", sa.Boolean),
        required("sent_class_uid"),
        required("sent_instance_uid"),
        required("is_lossy", sa.Boolean),
        partial_index(
            "ix_custody_to_request", "study_uid", "state = 'origin' AND length(batch) = 0"
        ),
    )
    same = """blob_key, peer, sop_instance_uid, study_uid, state, reason, job, breaks, resends,
        batch, sent_class_uid, sent_instance_uid, is_lossy"""
    # It is unknown whether commitment was requested. If a peer has not committed, retention asks.
    op.execute(
        f"""INSERT INTO custody ({same}, is_committed, is_requested)
        SELECT {same}, state = 'committed', FALSE FROM deliveries"""
    )
    # Only finished and cancelled jobs are ever removed.
    op.execute(
        """UPDATE custody SET state = 'waived' WHERE state = 'failed' AND NOT EXISTS (
            SELECT 1 FROM storage_jobs j WHERE j.id = custody.job AND j.state <> 'cancelled')"""
    )


def due_dates() -> None:
    op.create_table(
        "retention",
        required("study_uid", primary_key=True),
        required("received_at", sa.Double),
        sa.Column("counts_from", sa.Double, index=True),
        sa.Column("obstacle", TEXT, index=True),
        required("revision", sa.BigInteger),
    )
    op.execute(
        """INSERT INTO retention (study_uid, received_at, counts_from, revision)
        SELECT coalesce(st.uid, i.rejected_from), max(r.received_at), max(r.received_at), 0
        FROM instances i JOIN receipts r ON r.sop_instance_uid = i.uid
        LEFT JOIN series se ON se.id = i.series LEFT JOIN studies st ON st.id = se.study
        WHERE coalesce(st.uid, i.rejected_from) IS NOT NULL
        GROUP BY coalesce(st.uid, i.rejected_from)"""
    )


def conflicts_and_damage() -> None:
    op.create_table(
        "conflicts",
        required("blob_key", primary_key=True),
        required("sop_instance_uid", index=True),
        required("conflict", index=True),
        required("cause"),
        required("hidden", sa.JSON),
        required("visible", sa.JSON),
        required("calling_ae"),
        required("received_at", sa.Double),
    )
    op.create_table(
        "damaged_files",
        required("blob_key", primary_key=True),
        required("reason", sa.Text),
        required("found_at", sa.Double),
    )
    # Review older versions: one may be another patient's image, or from an undone correction.
    op.create_table("instances_to_review", required("uid", primary_key=True))
    op.execute(
        f"""INSERT INTO instances_to_review (uid)
        SELECT DISTINCT i.uid FROM instances i JOIN versions v ON v.sop_instance_uid = i.uid
        WHERE v.blob_key <> i.blob_key AND (
            v.is_corrected
            OR substr(v.blob_key, 1, {ARRIVAL}) <> substr(i.blob_key, 1, {ARRIVAL}))"""
    )
