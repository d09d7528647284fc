"""The rows of pending copies. The functions here run in the caller's transaction.

The package's docstring defines these terms: pending, waiting, held and hold.
"""

import hashlib
import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.platform.jobs import JobStore
from dimsehub_storage.incoming.tables import pending_copies
from dimsehub_storage.index.notes import Decisions, Hold, Preparation, RebuildNote
from dimsehub_storage.index.received_copies import position_by_clock

PREPARE_JOB = "prepare"
QUEUE = "INCOMING"

IS_WAITING = pending_copies.c.hold_id.is_(None)
IS_HELD = pending_copies.c.hold_id.is_not(None)


@dataclass(frozen=True)
class PendingCopy:
    """A row of the table `pending_copies`."""

    arrival: str
    file: StoredVersion  # the received file
    position: int  # the position that its receipt will get
    subject: str  # the subject of its job: its Study Instance UID as received
    calling_ae: str
    called_ae: str
    attributes: Attributes  # its patient and study as received
    decisions: Decisions
    hold: Hold | None = None  # None while it is waiting

    @classmethod
    def from_row(cls, row: sa.Row[*tuple[Any, ...]]) -> "PendingCopy":
        return cls(
            arrival=row.arrival,
            file=StoredVersion.model_validate(row.file),
            position=row.position,
            subject=row.subject,
            calling_ae=row.calling_ae,
            called_ae=row.called_ae,
            attributes=row.attributes,
            decisions=Decisions.model_validate(row.decisions),
            hold=Hold.model_validate_json(row.hold) if row.hold else None,
        )

    def columns(self) -> dict[str, Any]:
        hold = self.hold
        return {
            "arrival": self.arrival,
            "sop_instance_uid": self.file.sop_instance_uid,
            "file": self.file.model_dump(),
            "position": self.position,
            "subject": self.subject,
            "calling_ae": self.calling_ae,
            "called_ae": self.called_ae,
            "attributes": self.attributes,
            "decisions": self.decisions.model_dump(mode="json", exclude_defaults=True),
            "hold": hold.model_dump_json() if hold else None,
            "hold_id": self._hold_id(hold) if hold else None,
            "study_uid": hold.study_uid if hold else None,
        }

    def note(self, preparation: Preparation) -> RebuildNote:
        """Return the rebuild note of the received file."""
        is_by_clock = self.position == position_by_clock(self.file.blob_key)
        return RebuildNote(position=None if is_by_clock else self.position, preparation=preparation)

    def _hold_id(self, hold: Hold) -> str:
        """Return an ID that depends on all that a person's decision is based on."""
        patient = [text(self.attributes, each) for each in ("PatientID", "PatientName")]
        facts = [self.calling_ae, self.subject, patient, hold.model_dump(exclude={"details"})]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:12]


def select_copies(
    condition: sa.ColumnElement[bool], db: sa.Connection, limit: int | None = None
) -> list[PendingCopy]:
    """Return the pending copies that meet a condition, in the order in which they arrived."""
    query = pending_copies.select().where(condition).order_by(pending_copies.c.position)
    return [PendingCopy.from_row(row) for row in db.execute(query.limit(limit))]


def update_copies(db: sa.Connection, copies: Collection[PendingCopy]) -> None:
    for copy in copies:
        db.execute(pending_copies.update().filter_by(arrival=copy.arrival), copy.columns())


def delete_copies(db: sa.Connection, copies: Collection[PendingCopy]) -> None:
    for copy in copies:
        db.execute(pending_copies.delete().filter_by(arrival=copy.arrival))


def queue_jobs(db: sa.Connection, jobs: JobStore, copies: Collection[PendingCopy]) -> None:
    """Queue a job for each study that has a waiting copy among these."""
    for subject in dict.fromkeys(copy.subject for copy in copies if not copy.hold):
        jobs.add(db, PREPARE_JOB, QUEUE, subject)
