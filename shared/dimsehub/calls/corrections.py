"""Calls to the storage service that correct what it holds."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.audit import Party, Subject
from dimsehub.audit.rules import LISTED, VIEWED, subjects_of
from dimsehub.calls.jobs import ById
from dimsehub.dicom.attributes import Attributes
from dimsehub.identity import PatientIdentifier
from dimsehub.ports.calls import Call, Question, Uid

CorrectionKind = Literal[
    "correct-patient", "merge-patients", "move-study", "move-series", "split-series", "reject"
]
CorrectionState = Literal["preview", "applying", "applied", "undoing", "undone", "failed"]


class Wish(Question):
    reason: str = Field(default="", max_length=500)
    resend: bool = False  # to the peers that had the instances
    dry_run: bool = False


class OfPatient(Wish):
    patient_id: str = Field(min_length=1)
    issuer: str | None = None
    named: str | None = None  # picks among those who share the ID
    everyone: bool = False  # or takes them all


class CorrectPatient(OfPatient):
    values: dict[str, str] = Field(min_length=1)


class MergePatients(OfPatient):
    into: str = Field(min_length=1)
    into_issuer: str | None = None


class Chosen(Wish):
    patient_id: str | None = None  # if several patients have that UID


class MoveStudy(Chosen):
    study: Uid
    to_patient: str | None = None
    to_issuer: str | None = None
    to_order: str | None = None  # its accession number
    values: dict[str, str] = {}  # of a patient whom the hub does not have


class MoveSeries(Chosen):
    series: Uid
    to_study: Uid | None = None  # None: a new one


class SplitSeries(Chosen):
    instances: list[Uid] = Field(min_length=1)
    to_study: Uid | None = None  # None: their own


class Reject(Chosen):
    study: Uid | None = None
    series: Uid | None = None
    instances: list[Uid] = []


class Undo(Question):
    id: str
    resend: bool = False


class CorrectionFilter(Question):
    study: Uid | None = None
    limit: int = Field(default=100, ge=1, le=100_000)


class Affected(BaseModel):
    study: str
    patient_id: str
    patient_name: str
    instances: int
    before: Attributes  # what the index had for the attributes that change


class CorrectionView(BaseModel):
    id: str
    time: datetime
    kind: CorrectionKind
    state: CorrectionState
    by: str
    reason: str
    trouble: str = ""
    values: Attributes
    removed: list[str]
    affected: list[Affected]
    peers: list[str]  # that had some of the instances

    def audit_subjects(self) -> list[Subject]:
        """Both the patients who had the instances and the one who gets them."""
        before = [subject for each in self.affected for subject in subjects_of(each)]
        if "PatientID" not in self.values:
            return before
        after = Subject.of(self.values)
        return before + [after.model_copy(update={"study": after.study or s.study}) for s in before]


class PatientNews(BaseModel):
    """What an ADT message says. It is the attachment of `PatientChanged`."""

    by: Party | None
    values: dict[str, str]
    merged: list[tuple[str, str]]  # the IDs that give way, with their issuers
    identifiers: list[PatientIdentifier] = []  # all of PID-3, with the Patient ID first
    prior_name: str = ""  # MRG-7
    trigger: str = ""  # such as A08


CORRECT_PATIENT = Call("storage", "correct-patient", CorrectPatient, CorrectionView, audit=VIEWED)
MERGE_PATIENTS = Call("storage", "merge-patients", MergePatients, CorrectionView, audit=VIEWED)
MOVE_STUDY = Call("storage", "move-study", MoveStudy, CorrectionView, audit=VIEWED)
MOVE_SERIES = Call("storage", "move-series", MoveSeries, CorrectionView, audit=VIEWED)
SPLIT_SERIES = Call("storage", "split-series", SplitSeries, CorrectionView, audit=VIEWED)
REJECT = Call("storage", "reject", Reject, CorrectionView, audit=VIEWED)
UNDO = Call("storage", "undo-correction", Undo, CorrectionView, audit=VIEWED)
CORRECTIONS = Call(
    "storage", "corrections", CorrectionFilter, CorrectionView, "read", is_search=True, audit=LISTED
)
EXPLAIN = Call(
    "storage", "explain-correction", ById, CorrectionView, "read", is_search=True, audit=VIEWED
)
