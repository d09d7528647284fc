"""Calls to the storage service that correct, move or reject stored instances."""

from dataclasses import replace
from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import AuditSubject, Participant
from dimsehub.contracts.audit_rules import LISTED, VIEWED, subjects_of
from dimsehub.contracts.call import Call, Request, Uid
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.paging import Offset
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity, may_be_equal
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.rejection_notes import RejectionReason

CorrectionKind = Literal[
    "correct-patient", "merge-patients", "move-study", "move-series", "split-series", "reject",
    "correct-attributes",
]  # fmt: skip
CorrectionState = Literal["preview", "applying", "applied", "undoing", "undone", "failed"]


class CorrectionOptions(Request):
    """The options that every correction has."""

    reason: str = Field(default="", max_length=500)
    """Why the correction is made. It is kept with the correction."""
    resend: bool = False
    """Also send the corrected instances to the peers that have the old ones."""
    dry_run: bool = False
    """Change nothing, and only return what would change."""


class PatientCorrectionRequest(CorrectionOptions):
    """The base of corrections that apply to all studies of a patient."""

    patient_id: str = Field(min_length=1)
    """The patient's current Patient ID."""
    issuer: str | None = None
    """The Issuer of Patient ID. It selects one of several patients who share the ID."""
    named: str | None = None
    """The patient's current name. It selects one of several patients who share the ID."""
    everyone: bool = False
    """Apply the correction to all patients who share the ID."""


class CorrectPatientRequest(PatientCorrectionRequest):
    """New values for a patient's attributes."""

    values: dict[str, str] = Field(min_length=1)
    """The new values by DICOM keyword, such as `PatientName` or `PatientBirthDate` (YYYYMMDD)."""


class MergePatientsRequest(PatientCorrectionRequest):
    """Names a patient to merge, and the patient who remains."""

    into: str = Field(min_length=1)
    """The Patient ID of the patient who remains. The hub must already have that patient."""
    into_issuer: str | None = None
    """The Issuer of Patient ID of the patient who remains."""


class StudyCorrectionRequest(CorrectionOptions):
    """The base of corrections that select a study, a series or instances by UID."""

    patient_id: str | None = None
    """The current Patient ID. It is needed only if several patients have data under the UID."""


class MoveStudyRequest(StudyCorrectionRequest):
    """A study and its destination. Give one of `to_patient`, `to_order` and `values`."""

    study: Uid
    """The Study Instance UID, which does not change."""
    to_patient: str | None = None
    """The Patient ID of an existing patient who gets the study."""
    to_issuer: str | None = None
    """The Issuer of Patient ID for `to_patient`."""
    to_order: str | None = None
    """The accession number of an order. The study gets that order's patient and request."""
    values: dict[str, str] = {}
    """The attributes, by DICOM keyword, of a new patient, with `PatientID` and `PatientName`."""


class MoveSeriesRequest(StudyCorrectionRequest):
    """A series and its destination."""

    series: Uid
    """The Series Instance UID."""
    to_study: Uid | None = None
    """The Study Instance UID of the destination. Null creates a new study."""


class SplitSeriesRequest(StudyCorrectionRequest):
    """The instances that become a new series."""

    instances: list[Uid] = Field(min_length=1)
    """The SOP Instance UIDs, which must all be of one series."""
    to_study: Uid | None = None
    """The Study Instance UID for the new series. Null keeps the instances in their study."""


class RejectRequest(StudyCorrectionRequest):
    """Selects what to reject. Give one of `study`, `series` and `instances`."""

    study: Uid | None = None
    """The Study Instance UID of a study to reject."""
    series: Uid | None = None
    """The Series Instance UID of a series to reject."""
    instances: list[Uid] = []
    """The SOP Instance UIDs of instances to reject."""
    code: RejectionReason = "quality"
    """The reason that an IOCM rejection note gives to peers that accept such notes."""


class CorrectAttributesRequest(StudyCorrectionRequest):
    """New values for the attributes of a study or a series. Give `study` or `series`."""

    study: Uid | None = None
    """The Study Instance UID. Series attributes are then set in all series of the study."""
    series: Uid | None = None
    """The Series Instance UID."""
    values: dict[str, str] = Field(min_length=1)
    """The new values by DICOM keyword, such as `AccessionNumber` or `Laterality`."""


class RejectedFilter(Request):
    """Selects studies that have rejected instances."""

    text: str = Field(default="", max_length=200)
    """Only patients whose name or Patient ID contains this text."""
    limit: int = Field(default=100, ge=1, le=1000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class RejectedStudy(BaseModel):
    """The rejected instances of one patient's study."""

    study: str
    """The Study Instance UID."""
    patient_id: str
    """The Patient ID."""
    patient_name: str
    """The patient's name as `Family^Given`."""
    instances: int
    """The number of rejected instances."""
    time: datetime
    """When the latest rejection was made."""
    by: str
    """Who made the latest rejection: a token name or an AE title."""
    reason: str
    """The reason for the latest rejection."""
    corrections: list[str]
    """The correction IDs of the rejections."""


class RestoreRequest(Request):
    """Selects a study whose rejected instances become visible again."""

    study: Uid
    """The Study Instance UID."""
    patient_id: str | None = None
    """The Patient ID. It is needed only if several patients have a study with this UID."""


class UndoRequest(Request):
    """Selects a correction to undo."""

    id: str
    """The ID of the correction."""
    resend: bool = False
    """Also send the restored instances to the peers that have the corrected ones."""


class CorrectionFilter(Request):
    """Selects corrections."""

    study: Uid | None = None
    """Only corrections that affect the study with this Study Instance UID."""
    limit: int = Field(default=100, ge=1, le=100_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class AffectedStudy(BaseModel):
    """A study that a correction affects."""

    study: str
    """The Study Instance UID before the correction."""
    patient_id: str
    """The Patient ID before the correction."""
    patient_name: str
    """The patient's name before the correction, as `Family^Given`."""
    instances: int
    """The number of affected instances in this study."""
    before: Attributes
    """The old values of the attributes that change, as the index had them."""
    after: Attributes = {}
    """New values that apply only to this study, such as a recalculated Patient's Age."""


class CorrectionView(BaseModel):
    """A correction. While one is applied or undone, each response reports its current state."""

    id: str
    """The ID of the correction."""
    time: datetime
    """When the correction was made."""
    kind: CorrectionKind
    """The kind of correction."""
    state: CorrectionState
    """`preview` is the result of a dry run. `applying` and `undoing` are in progress. `failed`
    means that only a part of the work is done."""
    by: str
    """Who made the correction: a token name, an AE title or an HL7 sender."""
    reason: str
    """The reason that was given."""
    trouble: str = ""
    """The error that delays or has stopped the correction. It is empty if there is none."""
    values: Attributes
    """The attributes that the correction sets."""
    removed: list[str]
    """The keywords of the attributes that the correction removes."""
    affected: list[AffectedStudy]
    """The affected studies."""
    peers: list[str]
    """The AE titles of the peers that had some of the instances before the correction."""
    peers_with_notes: list[str] = []
    """Those of `peers` that get an IOCM rejection note."""

    def audit_subjects(self) -> list[AuditSubject]:
        """Return the patients who had the instances, and the patient who gets them."""
        before = [subject for study in self.affected for subject in subjects_of(study)]
        if "PatientID" not in self.values:
            return before
        new = AuditSubject.of(self.values)
        after = [new.model_copy(update={"study": new.study or old.study}) for old in before]
        return before + after


class OrderIssuer(BaseModel):
    """The issuer of an order's Patient ID. It applies to the images too, as devices omit it."""

    patient_id: str
    issuer: str
    study: str
    accession_number: str


class PatientUpdate(BaseModel):
    """The content of an HL7 ADT message. It is the attachment of the event `PatientChanged`."""

    by: Participant | None
    values: dict[str, str]
    """The patient's new attributes, by DICOM keyword."""
    merged: list[tuple[str, str]]
    """The Patient ID and issuer of each patient who is merged into this one (MRG-1)."""
    identifiers: list[PatientIdentifier] = []
    """All identifiers of PID-3, with the Patient ID first."""
    prior_name: str = ""
    """The name of the merged patient (MRG-7)."""
    trigger: str = ""
    """The trigger event, such as A08."""
    orders: list[OrderIssuer] = []
    """The orders that had one of the message's Patient IDs before the message was applied."""
    confirmed: list[tuple[str, str]] = []
    """After a review, the only studies to change, each as Study Instance UID and Patient ID."""

    @property
    def patient(self) -> PatientIdentity:
        """Return the patient of the PID segment, who is the survivor of a merge."""
        identity = PatientIdentity.of({**self.values})
        return replace(identity, identifiers=(identity.primary, *self.identifiers[1:]))

    @property
    def prior(self) -> list[PatientIdentifier]:
        """Return the identifiers that a merge retires."""
        return [PatientIdentifier(patient_id, issuer) for patient_id, issuer in self.merged]

    @property
    def patient_ids(self) -> set[str]:
        return {identifier.id for identifier in (*self.patient.identifiers, *self.prior)}

    def merges(self, record: PatientIdentity) -> bool:
        """Return whether the record has one of the identifiers that the merge retires."""
        return any(may_be_equal(identifier, record.primary) for identifier in self.prior)

    def values_for(self, record: PatientIdentity) -> dict[str, str]:
        """Return the values to set. A record that matches only another ID of PID-3 keeps its ID."""
        if self.merges(record) or may_be_equal(self.patient.primary, record.primary):
            return self.values
        return {key: value for key, value in self.values.items() if "PatientID" not in key}


_RESULT = " The last response has the final state of the correction."

CORRECT_PATIENT = Call(
    "storage", "correct-patient", CorrectPatientRequest, CorrectionView, audit=VIEWED
).public(
    "Correct a patient's attributes",
    "Creates a new version of every instance of the patient, and keeps the originals." + _RESULT,
    example={"patient_id": "4711", "values": {"PatientName": "Doe^Jane"}, "dry_run": True},
)
MERGE_PATIENTS = Call(
    "storage", "merge-patients", MergePatientsRequest, CorrectionView, audit=VIEWED
).public(
    "Merge a patient into another",
    "Moves all studies of one patient to the other." + _RESULT,
    example={"patient_id": "TRAUMA7", "into": "4711", "dry_run": True},
)
MOVE_STUDY = Call("storage", "move-study", MoveStudyRequest, CorrectionView, audit=VIEWED).public(
    "Move a study to another patient or to an order",
    "Replaces or removes all identifying attributes of the previous patient." + _RESULT,
    example={"study": "1.2.3", "to_order": "A1001", "dry_run": True},
)
MOVE_SERIES = Call(
    "storage", "move-series", MoveSeriesRequest, CorrectionView, audit=VIEWED
).public(
    "Move a series to another study or to a new one",
    "The series gets the patient and the study attributes of its destination." + _RESULT,
    example={"series": "1.2.3.4", "to_study": "1.2.5", "dry_run": True},
)
SPLIT_SERIES = Call(
    "storage", "split-series", SplitSeriesRequest, CorrectionView, audit=VIEWED
).public(
    "Move instances into a new series",
    "The instances keep their SOP Instance UIDs." + _RESULT,
    example={"instances": ["1.2.3.4.5"], "dry_run": True},
)
REJECT = Call("storage", "reject", RejectRequest, CorrectionView, audit=VIEWED).public(
    "Reject a study, a series or instances",
    "Hides the instances from queries and retrieves, but does not delete them." + _RESULT,
    example={"series": "1.2.3.4", "reason": "Motion artefacts", "dry_run": True},
)
UNDO = Call("storage", "undo-correction", UndoRequest, CorrectionView, audit=VIEWED).public(
    "Undo a correction",
    "If a later correction builds on this one, undo the later one first." + _RESULT,
    example={"id": "5f1c0a9be2d4"},
)
CORRECT_ATTRIBUTES = Call(
    "storage", "correct-attributes", CorrectAttributesRequest, CorrectionView, audit=VIEWED
).public(
    "Correct attributes of a study or a series",
    "This can also give a patient to a study that has no Patient ID." + _RESULT,
    example={"study": "1.2.3", "values": {"AccessionNumber": "A1001"}, "dry_run": True},
)
REJECTED = Call(
    "storage", "rejected", RejectedFilter, RejectedStudy, "read", is_search=True, audit=LISTED
).public("List studies with rejected instances", "Returns the most recently rejected first.")
RESTORE = Call("storage", "restore", RestoreRequest, CorrectionView, audit=VIEWED).public(
    "Restore the rejected instances of a study",
    "Undoes each rejection of the study. The responses are those corrections.",
    example={"study": "1.2.3"},
)
CORRECTIONS = Call(
    "storage", "corrections", CorrectionFilter, CorrectionView, "read", is_search=True, audit=LISTED
).public("List corrections", "The list includes rejections and the effects of ADT messages.")
EXPLAIN = Call(
    "storage", "explain-correction", IdRequest, CorrectionView, "read", is_search=True, audit=VIEWED
).public(
    "Get a correction",
    "Returns one correction, with the old and the new values.",
    example={"id": "5f1c0a9be2d4"},
)
