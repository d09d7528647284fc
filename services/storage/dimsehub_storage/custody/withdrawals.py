"""Withdrawals: the instances at a peer that a rejection note must name.

A rejection note tells a peer to drop instances. A withdrawal is `queued` on a send job, `waived`
when a person has cancelled that job, or `sent`. A sent withdrawal keeps its row, without patient
data, because the peer will refuse that SOP Instance UID for ever. The functions here run in the
caller's transaction.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.rejection_notes import PATIENT_AND_STUDY, RejectionReason
from dimsehub.platform.jobs import JobStore
from dimsehub_storage.custody.records import SEND_JOB, CustodyRecord
from dimsehub_storage.tables import withdrawals

_NOTE_KEYWORDS = (*PATIENT_AND_STUDY, "SeriesInstanceUID", "Rows")


@dataclass(frozen=True)
class Withdrawal:
    """An instance that is to be withdrawn from a peer."""

    record: CustodyRecord
    attributes: Attributes  # of the version that was sent
    reason: RejectionReason
    study_uid: str  # the study in which the instance is now
    is_known_to_peer: bool = False  # the peer's own note rejected it, so it needs no note


class WithdrawalRow(NamedTuple):
    """A row of the table `withdrawals`. The `sent_` UIDs are those that the peer knows."""

    peer: str
    sent_instance_uid: str
    sop_instance_uid: str
    sent_study_uid: str
    job: str
    sent_class_uid: str
    sent_series_uid: str
    patient_digest: str
    reason: RejectionReason
    state: str
    attributes: Attributes


def sent_attributes_json(attributes: Attributes) -> str:
    """Return the attributes that a rejection note needs, as JSON.

    They are stored because the version's file may be deleted before the note is built.
    """
    return json.dumps(
        {keyword: attributes[keyword] for keyword in _NOTE_KEYWORDS if keyword in attributes}
    )


def patient_digest(attributes: Attributes) -> str:
    return hashlib.sha256(text(attributes, "PatientID").encode()).hexdigest()[:32]


def queue_withdrawals(
    db: sa.Connection, jobs: JobStore, new_withdrawals: Sequence[Withdrawal]
) -> None:
    """Queue the withdrawals. Those that were waived are queued again, but not those sent."""
    job_ids: dict[tuple[str, str], str] = {}
    for withdrawal in new_withdrawals:
        record = withdrawal.record
        attributes = withdrawal.attributes
        key = {"peer": record.peer, "sent_instance_uid": record.sent_instance_uid}
        state = db.scalar(sa.select(withdrawals.c.state).filter_by(**key))
        if state in ("queued", "sent"):
            continue
        target = record.peer, withdrawal.study_uid
        if target not in job_ids and not withdrawal.is_known_to_peer:
            job_ids[target] = jobs.add(db, SEND_JOB, *target)
        db.execute(withdrawals.delete().filter_by(**key))
        row = {
            "sop_instance_uid": record.sop_instance_uid,
            "sent_class_uid": record.sent_class_uid,
            "sent_study_uid": record.sent_study_uid or text(attributes, "StudyInstanceUID"),
            "sent_series_uid": record.sent_series_uid or text(attributes, "SeriesInstanceUID"),
            "patient_digest": patient_digest(attributes),
            "reason": withdrawal.reason,
            "state": "sent" if withdrawal.is_known_to_peer else "queued",
            "job": "" if withdrawal.is_known_to_peer else job_ids[target],
            "attributes": {}
            if withdrawal.is_known_to_peer
            else json.loads(sent_attributes_json(attributes)),
        }
        db.execute(withdrawals.insert(), key | row)
