"""Calls to the storage service that correct what it holds."""

from dataclasses import replace
from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import Party, Subject
from dimsehub.contracts.audit_rules import LISTED, VIEWED, subjects_of
from dimsehub.contracts.call import Call, Question, Uid
from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity, may_be_equal
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.rejection_notes import RejectionReason

CorrectionKind = Literal[
    "correct-patient", "merge-patients", "move-study", "move-series", "split-series", "reject",
    "correct-attributes",
]  # fmt: skip
CorrectionState = Literal["preview", "applying", "applied", "undoing", "undone", "failed"]


class CorrectionRequest(Question):
    reason: str = Field(default="", max_length=500)
    resend: bool = False  # to the peers that had the instances
    dry_run: bool = False


class OfPatient(CorrectionRequest):
    patient_id: str = Field(min_length=1)
    issuer: str | None = None
    named: str | None = None  # picks among those who share the ID
    everyone: bool = False  # or takes them all


class CorrectPatient(OfPatient):
    values: dict[str, str] = Field(min_length=1)


class MergePatients(OfPatient):
    into: str = Field(min_length=1)
    into_issuer: str | None = None


class Chosen(CorrectionRequest):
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
    code: RejectionReason = "quality"  # what a rejection note gives as the reason


class CorrectAttributes(Chosen):
    study: Uid | None = None
    series: Uid | None = None
    values: dict[str, str] = Field(min_length=1)


class RejectedFilter(Question):
    text: str = Field(default="", max_length=200)  # a part of the patient's name or ID
    limit: int = Field(default=100, ge=1, le=1000)


class RejectedStudy(BaseModel):
    """The instances of one patient's study that are hidden by rejections."""

    study: str
    patient_id: str
    patient_name: str
    instances: int
    time: datetime  # of the latest rejection
    by: str
    reason: str
    corrections: list[str]


class Restore(Question):
    study: Uid
    patient_id: str | None = None  # if several patients have that UID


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
    after: Attributes = {}  # new values that are this study's own, such as the patient's age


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
    peers_with_notes: list[str] = []  # those of them that get a rejection note

    def audit_subjects(self) -> list[Subject]:
        """Both the patients who had the instances and the one who gets them."""
        before = [subject for each in self.affected for subject in subjects_of(each)]
        if "PatientID" not in self.values:
            return before
        after = Subject.of(self.values)
        return before + [after.model_copy(update={"study": after.study or s.study}) for s in before]


class OrderIssuer(BaseModel):
    """Whose ID an order has. It tells that of its images too, since devices drop the issuer."""

    patient_id: str
    issuer: str
    study: str
    accession_number: str


class PatientNews(BaseModel):
    """What an ADT message says. It is the attachment of `PatientChanged`."""

    by: Party | None
    values: dict[str, str]
    merged: list[tuple[str, str]]  # the IDs that give way, with their issuers
    identifiers: list[PatientIdentifier] = []  # all of PID-3, with the Patient ID first
    prior_name: str = ""  # MRG-7
    trigger: str = ""  # such as A08
    orders: list[OrderIssuer] = []  # those that had one of these IDs, before the message
    confirmed: list[tuple[str, str]] = []  # after a review: only these studies, with Patient IDs

    @property
    def patient(self) -> PatientIdentity:
        """The patient of PID, who is the survivor of a merge."""
        named = PatientIdentity.of({**self.values})
        return replace(named, identifiers=(named.primary, *self.identifiers[1:]))

    @property
    def prior(self) -> list[PatientIdentifier]:
        return [PatientIdentifier(*each) for each in self.merged]

    @property
    def patient_ids(self) -> set[str]:
        return {each.id for each in (*self.patient.identifiers, *self.prior)}

    def merges(self, record: PatientIdentity) -> bool:
        """Whether this record has one of the IDs that give way."""
        return any(may_be_equal(each, record.primary) for each in self.prior)

    def values_for(self, record: PatientIdentity) -> dict[str, str]:
        """A record that the message knows by a further identifier keeps that as its Patient ID."""
        if self.merges(record) or may_be_equal(self.patient.primary, record.primary):
            return self.values
        return {k: value for k, value in self.values.items() if "PatientID" not in k}


CORRECT_PATIENT = Call("storage", "correct-patient", CorrectPatient, CorrectionView, audit=VIEWED)
MERGE_PATIENTS = Call("storage", "merge-patients", MergePatients, CorrectionView, audit=VIEWED)
MOVE_STUDY = Call("storage", "move-study", MoveStudy, CorrectionView, audit=VIEWED)
MOVE_SERIES = Call("storage", "move-series", MoveSeries, CorrectionView, audit=VIEWED)
SPLIT_SERIES = Call("storage", "split-series", SplitSeries, CorrectionView, audit=VIEWED)
REJECT = Call("storage", "reject", Reject, CorrectionView, audit=VIEWED)
UNDO = Call("storage", "undo-correction", Undo, CorrectionView, audit=VIEWED)
CORRECT_ATTRIBUTES = Call(
    "storage", "correct-attributes", CorrectAttributes, CorrectionView, audit=VIEWED
)
REJECTED = Call(
    "storage", "rejected", RejectedFilter, RejectedStudy, "read", is_search=True, audit=LISTED
)
RESTORE = Call("storage", "restore", Restore, CorrectionView, audit=VIEWED)
CORRECTIONS = Call(
    "storage", "corrections", CorrectionFilter, CorrectionView, "read", is_search=True, audit=LISTED
)
EXPLAIN = Call(
    "storage", "explain-correction", ById, CorrectionView, "read", is_search=True, audit=VIEWED
)
