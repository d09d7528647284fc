"""The index. `attributes` holds a row's query keys; the other columns only narrow a search."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom.query.models import Level
from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs import JobTables
from dimsehub.platform.ports.tables import RowId, SortedText, Tables

metadata = sa.MetaData()


def _partial_index(name: str, columns: str, condition: str) -> sa.Index:
    where = sa.text(condition)
    return sa.Index(name, *columns.split(), sqlite_where=where, postgresql_where=where)


patients = sa.Table(
    "patients",
    metadata,
    sa.Column("id", RowId, primary_key=True),
    sa.Column("identity", SortedText, nullable=False, unique=True),
    sa.Column("patient_id", SortedText, nullable=False, index=True),
    sa.Column("alphabetic_name", SortedText, nullable=False, index=True),
    sa.Column("ideographic_name", SortedText, nullable=False, index=True),
    sa.Column("phonetic_name", SortedText, nullable=False, index=True),
    sa.Column("name_words", SortedText, nullable=False),
    sa.Column("attributes", sa.JSON, nullable=False),
)

patient_words = sa.Table(
    "patient_words",  # of its name, so that any of them finds it
    metadata,
    sa.Column("word", SortedText, primary_key=True),
    sa.Column("patient", RowId, sa.ForeignKey("patients.id", ondelete="CASCADE"), primary_key=True),
    sa.Index("words_by_patient", "patient", "word"),
)

studies = sa.Table(
    "studies",
    metadata,
    sa.Column("id", RowId, primary_key=True),
    sa.Column("patient", RowId, sa.ForeignKey("patients.id"), nullable=False, index=True),
    sa.Column("identity", SortedText, nullable=False, unique=True),
    sa.Column("uid", SortedText, nullable=False, index=True),
    sa.Column("date", SortedText, nullable=False, index=True),
    sa.Column("accession_number", SortedText, nullable=False, index=True),
    sa.Column("attributes", sa.JSON, nullable=False),  # the patient's too, as this study has them
)

series = sa.Table(
    "series",
    metadata,
    sa.Column("id", RowId, primary_key=True),
    sa.Column("study", RowId, sa.ForeignKey("studies.id"), nullable=False),
    sa.Column("uid", SortedText, nullable=False, index=True),
    sa.Column("modality", SortedText, nullable=False, index=True),
    sa.Column("attributes", sa.JSON, nullable=False),
    sa.UniqueConstraint("study", "uid"),
)

instances = sa.Table(
    "instances",
    metadata,
    sa.Column("id", RowId, primary_key=True),
    sa.Column("series", RowId, sa.ForeignKey("series.id"), index=True),  # null: it has no patient
    sa.Column("uid", SortedText, nullable=False, unique=True),
    sa.Column("sop_class_uid", SortedText, nullable=False),
    sa.Column("blob_key", SortedText, nullable=False),  # of the current version
    sa.Column("attributes", sa.JSON, nullable=False),
    # These are null unless a correction applies.
    sa.Column("uncorrected_key", SortedText),  # of the version that the current one was made of
    sa.Column("corrections", SortedText),  # their IDs
    sa.Column("rejected_from", SortedText),  # a study's UID; it then has no series
    _partial_index("ix_instances_rejected", "rejected_from", "rejected_from IS NOT NULL"),
)

# One for each file. The row goes after its file, so a crash never leaves a file behind.
versions = sa.Table(
    "versions",
    metadata,
    sa.Column("blob_key", SortedText, primary_key=True),
    sa.Column("location", SortedText, nullable=False, server_default="main"),  # its blob store
    sa.Column("sop_instance_uid", SortedText, nullable=False, index=True),
    sa.Column("sop_class_uid", SortedText, nullable=False),
    sa.Column("transfer_syntax_uid", SortedText, nullable=False),
    sa.Column("sha256", SortedText, nullable=False),
    sa.Column("size", sa.BigInteger, nullable=False),
    sa.Column("data_offset", sa.Integer, nullable=False),
    sa.Column("is_corrected", sa.Boolean, nullable=False),  # corrections can make it again
    sa.Column("note", sa.Text),  # what index/notes.py has saved beside the file
    sa.Column("discarded_at", sa.Double),  # the file is still to be deleted
    _partial_index("ix_versions_discarded", "discarded_at", "discarded_at IS NOT NULL"),
)

# One for each store. It outlives its version, so that a repeated event has no effect.
receipts = sa.Table(
    "receipts",
    metadata,
    sa.Column("blob_key", SortedText, primary_key=True),  # of the file that the store wrote
    sa.Column("sop_instance_uid", SortedText, nullable=False, index=True),
    sa.Column("arrival", SortedText, nullable=False),  # starts the keys of the files that hold it
    sa.Column("position", sa.BigInteger, nullable=False),  # among the receipts of its instance
    sa.Column("is_announced", sa.Boolean, nullable=False),  # its event has fixed that position
    sa.Column("received_at", sa.Double, nullable=False),
    sa.Column("calling_ae", SortedText, nullable=False),
    sa.Column("called_ae", SortedText, nullable=False),
)

# Received copies that are held, but hidden until a person decides about them.
conflicts = sa.Table(
    "conflicts",
    metadata,
    sa.Column("blob_key", SortedText, primary_key=True),
    sa.Column("sop_instance_uid", SortedText, nullable=False, index=True),
    sa.Column("conflict", SortedText, nullable=False, index=True),  # the same for a whole study
    sa.Column("cause", SortedText, nullable=False),
    sa.Column("hidden", sa.JSON, nullable=False),  # its patient and study
    sa.Column("visible", sa.JSON, nullable=False),  # those of the current version
    sa.Column("calling_ae", SortedText, nullable=False),
    sa.Column("received_at", sa.Double, nullable=False),
)

damaged_files = sa.Table(
    "damaged_files",
    metadata,
    sa.Column("blob_key", SortedText, primary_key=True),
    sa.Column("reason", sa.Text, nullable=False),
    sa.Column("found_at", sa.Double, nullable=False),
)

# Filled by a migration, which cannot read files: instances whose versions are still to be compared.
instances_to_review = sa.Table(
    "instances_to_review", metadata, sa.Column("uid", SortedText, primary_key=True)
)

syntaxes = sa.Table(
    "held_syntaxes",  # in which each class has ever been received
    metadata,
    sa.Column("sop_class_uid", SortedText, primary_key=True),
    sa.Column("transfer_syntax_uid", SortedText, primary_key=True),
)

marks = sa.Table(
    "storage_marks",
    metadata,
    sa.Column("name", SortedText, primary_key=True),
    sa.Column("value", sa.Text, nullable=False),
)

# What one peer has, or is owed, of one version. custody/records.py explains the states.
custody = sa.Table(
    "custody",
    metadata,
    sa.Column("blob_key", SortedText, primary_key=True),
    sa.Column("peer", SortedText, primary_key=True),
    sa.Column("sop_instance_uid", SortedText, nullable=False, index=True),
    sa.Column("study_uid", SortedText, nullable=False),
    sa.Column("state", SortedText, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
    sa.Column("is_committed", sa.Boolean, nullable=False),  # stays true while it is sent again
    sa.Column("job", SortedText, nullable=False, index=True),
    sa.Column("breaks", sa.Integer, nullable=False),  # associations that ended while it was sent
    sa.Column("resends", sa.Integer, nullable=False),  # after a failed commitment
    sa.Column("batch", SortedText, nullable=False, index=True),  # in which it was announced
    sa.Column("is_requested", sa.Boolean, nullable=False),  # the peer is asked to commit the batch
    sa.Column("sent_class_uid", SortedText, nullable=False),
    sa.Column("sent_instance_uid", SortedText, nullable=False),
    sa.Column("is_lossy", sa.Boolean, nullable=False),
    # These two are empty unless it went as a replacement, under other UIDs.
    sa.Column("sent_study_uid", SortedText, nullable=False, server_default=""),
    sa.Column("sent_series_uid", SortedText, nullable=False, server_default=""),
    sa.Column("outdated_as", sa.Text),  # its patient and study as JSON, once it has been corrected
    _partial_index("ix_custody_to_request", "study_uid", "state = 'origin' AND batch = ''"),
    _partial_index("ix_custody_outdated", "peer study_uid", "outdated_as IS NOT NULL"),
    _partial_index("ix_custody_replacements", "sent_instance_uid", "sent_series_uid <> ''"),
)

# What a rejection note names, or is to name. custody/withdrawals.py explains it.
withdrawals = sa.Table(
    "withdrawals",
    metadata,
    sa.Column("peer", SortedText, primary_key=True),
    sa.Column("sent_instance_uid", SortedText, primary_key=True),
    sa.Column("sop_instance_uid", SortedText, nullable=False, index=True),
    sa.Column("sent_study_uid", SortedText, nullable=False, index=True),
    sa.Column("job", SortedText, nullable=False, index=True),
    sa.Column("sent_class_uid", SortedText, nullable=False),
    sa.Column("sent_series_uid", SortedText, nullable=False),
    sa.Column("patient_digest", SortedText, nullable=False),  # of the Patient ID that it went under
    sa.Column("reason", SortedText, nullable=False),
    sa.Column("state", SortedText, nullable=False),
    sa.Column("attributes", sa.JSON, nullable=False),
)

# One for each study. custody/due_dates.py explains it.
retention = sa.Table(
    "retention",
    metadata,
    sa.Column("study_uid", SortedText, primary_key=True),
    sa.Column("received_at", sa.Double, nullable=False),  # its latest receipt
    sa.Column("counts_from", sa.Double, index=True),  # the same, or null while it cannot go
    sa.Column("obstacle", SortedText, index=True),  # why it cannot
    sa.Column("revision", sa.BigInteger, nullable=False),
)

deletions = sa.Table(
    "deletions",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("study", SortedText, nullable=False),
    sa.Column("time", sa.Double, nullable=False),
    sa.Column("instances", sa.Integer, nullable=False),
    sa.Column("was_committed", sa.Boolean, nullable=False),
    sa.Column("cause", SortedText, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
)

corrections = sa.Table(
    "corrections",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("time", sa.Double, nullable=False, index=True),  # never before an earlier one's
    sa.Column("content", sa.Text, nullable=False),
    sa.Column("state", SortedText, nullable=False),
    sa.Column("is_saved", sa.Boolean, nullable=False, server_default=sa.true()),  # as a blob
)

corrected_uids = sa.Table(
    "corrected_uids",  # also the Patient IDs of a merge, as `patient_key` gives them
    metadata,
    sa.Column("uid", SortedText, primary_key=True),
    sa.Column("correction", SortedText, primary_key=True),
)

minutes = sa.Table(
    "arrival_minutes",
    metadata,
    sa.Column("time", sa.Double, nullable=False, index=True),
    *(sa.Column(name, sa.BigInteger, nullable=False) for name in ("instances", "size")),
)

# One for each dose report, and for each performed step that tells a dose.
doses = sa.Table(
    "doses",
    metadata,
    sa.Column("uid", SortedText, primary_key=True),
    sa.Column("is_step", sa.Boolean, nullable=False),
    *(
        sa.Column(n, SortedText, nullable=False, index=True)
        for n in ("study", "patient_id", "date")
    ),
    *(sa.Column(name, SortedText, nullable=False) for name in ("arrival", "time", "device")),
    sa.Column("patient_name", SortedText, nullable=False),
    *(sa.Column(name, SortedText, nullable=False) for name in ("accession_number", "description")),
    sa.Column("about", sa.JSON, nullable=False),  # what a list shows of `dose`
    sa.Column("share", sa.JSON, nullable=False),  # what it adds to the others
    sa.Column("dose", sa.JSON, nullable=False),
)

dose_keys = sa.Table(
    "dose_keys",
    metadata,
    sa.Column("key", SortedText, primary_key=True),
    sa.Column(
        "dose",
        SortedText,
        sa.ForeignKey("doses.uid", ondelete="CASCADE"),
        primary_key=True,
        index=True,
    ),
)

jobs = JobTables.declare("storage", metadata)
outbox = outbox_table("storage_outbox", metadata)

BY_LEVEL = {
    Level.PATIENT: patients,
    Level.STUDY: studies,
    Level.SERIES: series,
    Level.IMAGE: instances,
}


def joined_to_level(level: Level) -> sa.FromClause:
    """A level's table with all above it."""
    tables: sa.FromClause = patients
    for each in level.lineage[1:]:
        tables = tables.join(BY_LEVEL[each])
    return tables


def upsert(
    db: sa.Connection,
    tables: Tables,
    table: sa.Table,
    rows: list[dict[str, Any]],
    key: Sequence[str] = (),
) -> None:
    if rows:
        insert, key = tables.insert(table), key or table.primary_key.columns.keys()
        fresh = {name: insert.excluded[name] for name in rows[0] if name not in key}
        db.execute(insert.on_conflict_do_update(index_elements=key, set_=fresh), rows)


def stored_version_of(row: sa.Row[*tuple[object, ...]]) -> Copy:
    return Copy.model_validate(row, from_attributes=True)


def study_lock(study_uid: str) -> str:
    """The lock of all that change a study: the indexer, corrections, manual sends and deletion.

    A transaction takes it, and those of instances, before the lock of any queue.
    """
    return f"study {study_uid}"
