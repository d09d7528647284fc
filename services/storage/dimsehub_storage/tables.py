"""The storage service's tables. The `index` and `custody` packages explain their terms.

In `patients`, `studies`, `series` and `instances`, the column `attributes` has the query keys. The
text columns beside it are copies that narrow a search.
"""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.query.models import Level
from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs import JobTables
from dimsehub.platform.ports.tables import RowId, SortedText, Tables
from dimsehub_storage.incoming import tables as incoming_tables
from dimsehub_storage.retrieval import tables as retrieval_tables
from dimsehub_storage.round_trips import tables as round_trip_tables
from dimsehub_storage.table_metadata import metadata

# These modules declare further tables. Importing them here makes `metadata` complete.
OTHER_TABLE_MODULES = (incoming_tables, retrieval_tables, round_trip_tables)


def _partial_index(name: str, columns: str, condition: str) -> sa.Index:
    where = sa.text(condition)
    return sa.Index(name, *columns.split(), sqlite_where=where, postgresql_where=where)


patients = sa.Table(
    "patients",
    metadata,
    sa.Column("id", RowId, primary_key=True),
    # a hash; see index/hierarchy.py
    sa.Column("identity", SortedText, nullable=False, unique=True),
    sa.Column("patient_id", SortedText, nullable=False, index=True),
    sa.Column("alphabetic_name", SortedText, nullable=False, index=True),
    sa.Column("ideographic_name", SortedText, nullable=False, index=True),
    sa.Column("phonetic_name", SortedText, nullable=False, index=True),
    sa.Column("name_words", SortedText, nullable=False),
    sa.Column("attributes", sa.JSON, nullable=False),
)

patient_words = sa.Table(
    "patient_words",  # each word of a patient's name, so that any word finds the patient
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
    sa.Column("attributes", sa.JSON, nullable=False),  # includes this study's patient values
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
    # Null if the instance is rejected, or is an object with no patient.
    sa.Column("series", RowId, sa.ForeignKey("series.id"), index=True),
    sa.Column("uid", SortedText, nullable=False, unique=True),
    sa.Column("sop_class_uid", SortedText, nullable=False),
    sa.Column("blob_key", SortedText, nullable=False),  # of the current version
    sa.Column("attributes", sa.JSON, nullable=False),
    # These are null unless a correction applies.
    sa.Column("uncorrected_key", SortedText),  # the file from which the corrected version was made
    sa.Column("corrections", SortedText),  # their IDs, separated by spaces
    sa.Column("rejected_from", SortedText),  # the study UID of a rejected instance
    _partial_index("ix_instances_rejected", "rejected_from", "rejected_from IS NOT NULL"),
)

# One row for each file. The row is deleted after its file, so a crash never leaves an unknown file.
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
    # corrections made it from another version
    sa.Column("is_corrected", sa.Boolean, nullable=False),
    sa.Column("note", sa.Text),  # a copy of the file's rebuild note (index/notes.py)
    sa.Column("discarded_at", sa.Double),  # set while the file is waiting to be deleted
    _partial_index("ix_versions_discarded", "discarded_at", "discarded_at IS NOT NULL"),
)

# One row for each C-STORE. It outlives its version, so that a repeated event has no effect.
receipts = sa.Table(
    "receipts",
    metadata,
    sa.Column("blob_key", SortedText, primary_key=True),  # the file that the C-STORE wrote
    sa.Column("sop_instance_uid", SortedText, nullable=False, index=True),
    # the key prefix of the files that have its data
    sa.Column("arrival", SortedText, nullable=False),
    sa.Column("position", sa.BigInteger, nullable=False),  # orders the receipts of one instance
    sa.Column("is_announced", sa.Boolean, nullable=False),  # its event has set that position
    sa.Column("received_at", sa.Double, nullable=False),
    sa.Column("calling_ae", SortedText, nullable=False),
    sa.Column("called_ae", SortedText, nullable=False),
    # These two are empty unless the hub has requested the instance (index/retrievals.py).
    *(
        sa.Column(n, SortedText, nullable=False, server_default="")
        for n in ("retrieval", "purpose")
    ),
)

# Received copies that are kept, but hidden until a person resolves the conflict.
conflicts = sa.Table(
    "conflicts",
    metadata,
    sa.Column("blob_key", SortedText, primary_key=True),
    sa.Column("sop_instance_uid", SortedText, nullable=False, index=True),
    # an ID that a whole study shares
    sa.Column("conflict", SortedText, nullable=False, index=True),
    sa.Column("cause", SortedText, nullable=False),
    sa.Column("hidden", sa.JSON, nullable=False),  # the hidden copy's patient and study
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

# The instances whose versions must still be compared. A migration fills this table, because a
# migration cannot read files itself.
instances_to_review = sa.Table(
    "instances_to_review", metadata, sa.Column("uid", SortedText, primary_key=True)
)

syntaxes = sa.Table(
    "held_syntaxes",  # each transfer syntax in which each SOP class has ever been received
    metadata,
    sa.Column("sop_class_uid", SortedText, primary_key=True),
    sa.Column("transfer_syntax_uid", SortedText, primary_key=True),
)

# Named values with which background work remembers its progress.
marks = sa.Table(
    "storage_marks",
    metadata,
    sa.Column("name", SortedText, primary_key=True),
    sa.Column("value", sa.Text, nullable=False),
)

# What one peer has of one version, or is owed. custody/records.py explains the states and columns.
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
    # associations that broke off while it was sent
    sa.Column("breaks", sa.Integer, nullable=False),
    sa.Column("resends", sa.Integer, nullable=False),  # after a failed commitment
    # the ID in its `InstancesSent` event
    sa.Column("batch", SortedText, nullable=False, index=True),
    sa.Column("is_requested", sa.Boolean, nullable=False),  # commitment of the batch was requested
    sa.Column("sent_class_uid", SortedText, nullable=False),
    sa.Column("sent_instance_uid", SortedText, nullable=False),
    sa.Column("is_lossy", sa.Boolean, nullable=False),
    # These two are empty unless the version was sent as a replacement, under other UIDs.
    sa.Column("sent_study_uid", SortedText, nullable=False, server_default=""),
    sa.Column("sent_series_uid", SortedText, nullable=False, server_default=""),
    # Set after a correction: the patient and study as the peer has them, as JSON.
    sa.Column("outdated_as", sa.Text),
    _partial_index("ix_custody_to_request", "study_uid", "state = 'origin' AND length(batch) = 0"),
    _partial_index("ix_custody_outdated", "peer study_uid", "outdated_as IS NOT NULL"),
    _partial_index("ix_custody_replacements", "sent_instance_uid", "sent_series_uid <> ''"),
)

# The instances that a rejection note names, or will name. custody/withdrawals.py explains them.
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
    # a hash of the Patient ID that was sent
    sa.Column("patient_digest", SortedText, nullable=False),
    sa.Column("reason", SortedText, nullable=False),
    sa.Column("state", SortedText, nullable=False),
    sa.Column("attributes", sa.JSON, nullable=False),
)

# When retention must look at each study. custody/due_dates.py explains it.
retention = sa.Table(
    "retention",
    metadata,
    sa.Column("study_uid", SortedText, primary_key=True),
    sa.Column("received_at", sa.Double, nullable=False),  # the time of its latest receipt
    # the same time, or null while it has an obstacle
    sa.Column("counts_from", sa.Double, index=True),
    sa.Column("obstacle", SortedText, index=True),  # why it cannot be deleted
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
    sa.Column("time", sa.Double, nullable=False, index=True),  # `Correction.order`
    sa.Column("content", sa.Text, nullable=False),
    sa.Column("state", SortedText, nullable=False),
    # The blob store has the current content.
    sa.Column("is_saved", sa.Boolean, nullable=False, server_default=sa.true()),
)

corrected_uids = sa.Table(
    "corrected_uids",  # the UIDs that a correction names, and the `patient_key` values of a merge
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

# One row for each dose report, and for each MPPS that states a dose.
doses = sa.Table(
    "doses",
    metadata,
    sa.Column("uid", SortedText, primary_key=True),
    sa.Column("is_step", sa.Boolean, nullable=False),
    *(
        sa.Column(name, SortedText, nullable=False, index=True)
        for name in ("study", "patient_id", "date")
    ),
    *(sa.Column(name, SortedText, nullable=False) for name in ("arrival", "time", "device")),
    sa.Column("patient_name", SortedText, nullable=False),
    *(sa.Column(name, SortedText, nullable=False) for name in ("accession_number", "description")),
    sa.Column("about", sa.JSON, nullable=False),  # the part of `dose` that a list shows
    sa.Column("share", sa.JSON, nullable=False),  # what it adds to its exam (dose/shares.py)
    sa.Column("dose", sa.JSON, nullable=False),
)

# The study, scope and event UIDs of each dose record, by which overlapping records are found.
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
    """Return the table of a query level, joined with the tables of all levels above it."""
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
    """Insert the rows, or update them where their `key` (by default the primary key) exists."""
    if not rows:
        return
    insert = tables.insert(table)
    key = key or table.primary_key.columns.keys()
    new_values = {name: insert.excluded[name] for name in rows[0] if name not in key}
    db.execute(insert.on_conflict_do_update(index_elements=key, set_=new_values), rows)


def stored_version_of(row: sa.Row[*tuple[object, ...]]) -> StoredVersion:
    return StoredVersion.model_validate(row, from_attributes=True)


def study_lock(study_uid: str) -> str:
    """Return the name of the lock that guards changes to a study.

    The indexer, corrections, manual sends and deletion take it. A transaction takes the locks of
    studies and instances before the lock of any queue.
    """
    return f"study {study_uid}"
