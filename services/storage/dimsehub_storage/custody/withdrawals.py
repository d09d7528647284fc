"""Withdrawals: the objects at a peer that a rejection note is to name. All run in a transaction.

A withdrawal is `queued` on a send job, `waived` with that job, or `sent`. Its row then stays, with
no patient data, because the peer will refuse that SOP Instance UID for ever.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.rejection_notes import PATIENT_AND_STUDY, RejectionReason
from dimsehub.platform.jobs import JobStore
from dimsehub_storage.custody.records import SEND_JOB
from dimsehub_storage.tables import withdrawals

_KEPT = (*PATIENT_AND_STUDY, "SeriesInstanceUID", "Rows")


@dataclass(frozen=True)
class Withdrawal:
    """One object to be withdrawn. `record` is its custody record, or has the same fields."""

    record: Any
    attributes: Attributes  # of the version that was sent
    reason: RejectionReason
    study_uid: str  # in which the instance is now
    is_known_to_peer: bool = False  # its own note has rejected the object


def sent_attributes_json(attributes: Attributes) -> str:
    """What a note needs of a version, as JSON. The version's file may be gone by then."""
    return json.dumps({keyword: attributes[keyword] for keyword in _KEPT if keyword in attributes})


def patient_digest(attributes: Attributes) -> str:
    return hashlib.sha256(text(attributes, "PatientID").encode()).hexdigest()[:32]


def queue_withdrawals(db: sa.Connection, jobs: JobStore, wanted: Sequence[Withdrawal]) -> None:
    """One that was waived is queued again. One that has been sent stays as it is."""
    job_ids: dict[tuple[str, str], str] = {}
    for each in wanted:
        record, attributes = each.record, each.attributes
        own = {"peer": record.peer, "sent_instance_uid": record.sent_instance_uid}
        state = db.scalar(sa.select(withdrawals.c.state).filter_by(**own))
        if state in ("queued", "sent"):
            continue
        target = record.peer, each.study_uid
        if target not in job_ids and not each.is_known_to_peer:
            job_ids[target] = jobs.add(db, SEND_JOB, *target)
        db.execute(withdrawals.delete().filter_by(**own))
        row = {
            "sop_instance_uid": record.sop_instance_uid,
            "sent_class_uid": record.sent_class_uid,
            "sent_study_uid": record.sent_study_uid or text(attributes, "StudyInstanceUID"),
            "sent_series_uid": record.sent_series_uid or text(attributes, "SeriesInstanceUID"),
            "patient_digest": patient_digest(attributes),
            "reason": each.reason,
            "state": "sent" if each.is_known_to_peer else "queued",
            "job": "" if each.is_known_to_peer else job_ids[target],
            "attributes": {}
            if each.is_known_to_peer
            else json.loads(sent_attributes_json(attributes)),
        }
        db.execute(withdrawals.insert(), own | row)
