"""The instance record: all the rows that the index has about one instance.

The package's docstring defines these terms: entry, version, receipt, conflict, arrival, position
and announced.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.contracts.calls.conflicts import ConflictCause
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import Attributes
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_storage import tables
from dimsehub_storage.index.notes import Preparation, RebuildNote
from dimsehub_storage.tables import instances, series, stored_version_of, studies

UNROUTED_PURPOSES = ("pull", "prior")


class Receipt(NamedTuple):
    """One C-STORE of an instance: who sent it, to which AE title, and when."""

    blob_key: str  # the file that the C-STORE wrote; it is deleted if it was a duplicate
    sop_instance_uid: str
    arrival: str  # the ID of its received copy; for a duplicate, of the copy that it repeats
    position: int  # a later receipt has a higher position, even if the clock was set back
    # False until its event is handled. Until then, its position comes from the clock alone.
    is_announced: bool
    received_at: float
    calling_ae: str
    called_ae: str
    # If the hub has requested the instance: the ID and the purpose of that retrieval.
    retrieval: str = ""
    purpose: str = ""

    @property
    def skips_routes(self) -> bool:
        return self.purpose in UNROUTED_PURPOSES


class Version(NamedTuple):
    """One file of an instance."""

    stored: StoredVersion  # the file's UIDs, blob key, checksum and size
    is_corrected: bool
    note: str | None = None  # its rebuild note, as JSON
    discarded_at: float | None = None


def preparations_of(versions: Iterable[Version]) -> dict[str, Preparation]:
    """Return the preparations in the notes of these versions, by arrival."""
    return {
        arrival_prefix(each.stored.blob_key): preparation
        for each in versions
        if each.note and (preparation := RebuildNote.model_validate_json(each.note).preparation)
    }


class Conflict(NamedTuple):
    """A received copy that is hidden until a person resolves the conflict."""

    blob_key: str
    sop_instance_uid: str
    conflict: str  # the conflict's ID
    cause: ConflictCause
    hidden: Attributes  # the patient and study of this copy
    visible: Attributes  # the patient and study of the current version
    calling_ae: str
    received_at: float


@dataclass(frozen=True)
class IndexEntry:
    """An instance's row in the table `instances`, with its study."""

    blob_key: str  # of the current version
    uncorrected_key: str  # of the version to which the corrections were applied
    corrections: str  # the IDs of those corrections, separated by spaces
    rejected_from: str | None  # if the instance is rejected, the UID of the study that it was in
    study_uid: str | None
    # Any instance of the study can change these, so they are left out when records are compared.
    study_attributes: Attributes | None = field(compare=False)

    @property
    def arrival(self) -> str:
        """The ID of the received copy from which the current version comes."""
        return arrival_prefix(self.blob_key)


@dataclass
class InstanceRecord:
    """Everything that the index has about one instance.

    The dictionaries' keys are blob keys. Equal records lead to the same decisions, so the indexer
    compares them to detect other writers.
    """

    entry: IndexEntry | None = None
    versions: dict[str, Version] = field(default_factory=dict)
    receipts: dict[str, Receipt] = field(default_factory=dict)
    conflicts: dict[str, Conflict] = field(default_factory=dict)


_ENTRIES = sa.select(
    *instances.c["uid", "blob_key", "uncorrected_key", "corrections", "rejected_from"],
    studies.c.uid.label("study_uid"),
    studies.c.attributes,
).select_from(instances.outerjoin(series).outerjoin(studies))


def read_records(uids: Collection[str], db: sa.Connection) -> dict[str, InstanceRecord]:
    """Return the record of each instance. An unknown instance gets an empty record."""
    records: dict[str, InstanceRecord] = defaultdict(InstanceRecord)

    def rows_of(table: sa.Table, instance_uids: Collection[str]) -> list[Any]:
        return select_in_batches(db, table.select(), table.c.sop_instance_uid, instance_uids)

    for row in rows_of(tables.receipts, uids):
        records[row.sop_instance_uid].receipts[row.blob_key] = Receipt(**row._mapping)
    for row in rows_of(tables.versions, uids):
        version = Version(stored_version_of(row), row.is_corrected, row.note, row.discarded_at)
        records[row.sop_instance_uid].versions[row.blob_key] = version
    known = list(records)  # most instances are new, and need no further queries
    for row in rows_of(tables.conflicts, known):
        records[row.sop_instance_uid].conflicts[row.blob_key] = Conflict(**row._mapping)
    for row in select_in_batches(db, _ENTRIES, instances.c.uid, known):
        records[row.uid].entry = IndexEntry(
            blob_key=row.blob_key,
            uncorrected_key=row.uncorrected_key or row.blob_key,
            corrections=row.corrections or "",
            rejected_from=row.rejected_from,
            study_uid=row.study_uid or row.rejected_from,
            study_attributes=row.attributes,
        )
    return {uid: records[uid] for uid in uids}
