"""Calls about ADT messages that are held until a person says whom they mean."""

from datetime import datetime
from typing import Literal, Self

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import Subject
from dimsehub.contracts.audit_rules import LISTED, VIEWED, of_request
from dimsehub.contracts.call import Call, Nothing, Question
from dimsehub.contracts.calls.corrections import PatientNews
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity

ReviewState = Literal["open", "accepted", "dismissed"]


class Person(BaseModel):
    """A patient as an order, a study or a message has them."""

    patient_id: str
    issuer: str = ""
    name: str = ""
    birth_date: str = ""

    @classmethod
    def of(cls, patient: PatientIdentity) -> Self:
        patient_id, issuer, _ = patient.primary
        return cls(
            patient_id=patient_id, issuer=issuer, name=patient.name, birth_date=patient.birth_date
        )

    def subject(self, study: str) -> Subject:
        return Subject(study=study, patient_id=self.patient_id, patient_name=self.name)

    @property
    def identity(self) -> PatientIdentity:
        identifier = PatientIdentifier(self.patient_id, self.issuer)
        return PatientIdentity((identifier,), self.name, self.birth_date)


class HeldStudy(BaseModel):
    """A study that a message may or may not mean."""

    study: str
    patient: Person


class HoldStudies(Question):
    news: PatientNews
    studies: list[HeldStudy]

    def audit_subjects(self) -> list[Subject]:
        return [each.patient.subject(each.study) for each in self.studies]


class ReviewFilter(Question):
    id: str | None = Field(default=None, pattern=r"^[^\x00]{0,64}$")
    states: list[ReviewState] = ["open"]
    limit: int = Field(default=100, ge=1, le=1000)


class ReviewView(BaseModel):
    """One message, and one patient of the hub whom it may or may not mean."""

    id: str
    time: datetime
    state: ReviewState
    trigger: str = Field(description="The ADT event, such as A08.")
    is_merge: bool = Field(description="The message would give this patient another Patient ID.")
    held: Person = Field(description="The patient whom the hub has.")
    proposed: Person = Field(description="What the message would make of them.")
    studies: list[str]
    orders: list[str]

    def audit_subjects(self) -> list[Subject]:
        people = self.held, self.proposed
        return [person.subject(study) for person in people for study in self.studies or [""]]


class DecideReview(Question):
    id: str = Field(pattern=r"^[^\x00]{0,64}$")
    is_same_person: bool = Field(description="True applies the message, and false drops it.")
    reason: str = Field(default="", max_length=500)


REVIEWS = Call(
    "worklist", "reviews", ReviewFilter, ReviewView, "read", is_search=True, audit=LISTED
)
DECIDE = Call("worklist", "decide-review", DecideReview, ReviewView, audit=VIEWED)
HOLD = Call("worklist", "hold-studies", HoldStudies, Nothing, audit=of_request("listed"))
