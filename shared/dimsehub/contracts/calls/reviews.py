"""Calls about reviews: ADT messages that are held until a user confirms whom they are about."""

from datetime import datetime
from typing import Literal, Self

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import LISTED, VIEWED, from_request
from dimsehub.contracts.call import Call, Empty, Request
from dimsehub.contracts.calls.corrections import PatientUpdate
from dimsehub.contracts.paging import Offset
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity

ReviewState = Literal["open", "accepted", "dismissed"]


class Person(BaseModel):
    """A patient's identity, as an order, a study or a message states it."""

    patient_id: str
    """The Patient ID."""
    issuer: str = ""
    """The Issuer of Patient ID, or empty."""
    name: str = ""
    """The patient's name as `Family^Given`."""
    birth_date: str = ""
    """The birth date as YYYYMMDD, or empty."""

    @classmethod
    def of(cls, patient: PatientIdentity) -> Self:
        return cls(
            patient_id=patient.primary.id,
            issuer=patient.primary.issuer,
            name=patient.name,
            birth_date=patient.birth_date,
        )

    def subject(self, study: str) -> AuditSubject:
        """Return this patient and the study as a subject for the audit trail."""
        return AuditSubject(study=study, patient_id=self.patient_id, patient_name=self.name)

    @property
    def identity(self) -> PatientIdentity:
        identifier = PatientIdentifier(self.patient_id, self.issuer)
        return PatientIdentity((identifier,), self.name, self.birth_date)


class HeldStudy(BaseModel):
    """A study whose patient might be the patient of an ADT message."""

    study: str
    patient: Person


class HoldStudiesRequest(Request):
    """An ADT message, with the studies for which it needs a review."""

    news: PatientUpdate
    studies: list[HeldStudy]

    def audit_subjects(self) -> list[AuditSubject]:
        return [held.patient.subject(held.study) for held in self.studies]


class ReviewFilter(Request):
    """Selects reviews."""

    id: str | None = Field(default=None, pattern=r"^[^\x00]{0,64}$")
    """Only the review with this ID."""
    states: list[ReviewState] = ["open"]
    """Only reviews in one of these states."""
    limit: int = Field(default=100, ge=1, le=1000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class ReviewView(BaseModel):
    """An ADT message, and one patient of the hub whom it might be about."""

    id: str
    """The ID of the review."""
    time: datetime
    """When the review was opened."""
    state: ReviewState
    """`accepted` means that the message was applied, and `dismissed` that it was not."""
    trigger: str
    """The trigger event of the ADT message, such as `A08`."""
    is_merge: bool
    """True if the message would give this patient another Patient ID."""
    held: Person
    """The patient as the hub has them."""
    proposed: Person
    """The patient as they would be after the message."""
    studies: list[str]
    """The Study Instance UIDs of the studies that would change."""
    orders: list[str]
    """The IDs of the orders that would change."""

    def audit_subjects(self) -> list[AuditSubject]:
        studies = self.studies or [""]
        return [person.subject(study) for person in (self.held, self.proposed) for study in studies]


class DecideReviewRequest(Request):
    """The decision about a review."""

    id: str = Field(pattern=r"^[^\x00]{0,64}$")
    """The ID of the review."""
    is_same_person: bool
    """True applies the message to the review's orders and studies. False leaves them unchanged."""
    reason: str = Field(default="", max_length=500)
    """The reason, for the audit trail."""


REVIEWS = Call(
    "worklist", "reviews", ReviewFilter, ReviewView, "read", is_search=True, audit=LISTED
).public(
    "List ADT messages that are held for review",
    "The hub holds a message if it may be about another person. Returns the newest first.",
)
DECIDE = Call("worklist", "decide-review", DecideReviewRequest, ReviewView, audit=VIEWED).public(
    "Apply or dismiss a held ADT message",
    "A dismissed review is not opened again for the same data, unless more orders or studies "
    "are then affected.",
    example={"id": "5f1c0a9be2d4", "is_same_person": True, "reason": "Identified by the ward"},
)

# The storage service opens a review with this, when it has doubts about stored studies.
HOLD = Call("worklist", "hold-studies", HoldStudiesRequest, Empty, audit=from_request("listed"))
