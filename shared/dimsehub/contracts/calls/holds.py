"""Calls about held instances, and about the round trips of studies to de-identified peers."""

from datetime import datetime
from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT, VIEWED
from dimsehub.contracts.call import Call, Empty, PatientId, Request, Uid
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.paging import Offset
from dimsehub.dicom.attributes import Attributes

HoldCause = Literal[
    "no match", "other sender", "several patients", "source changed", "returned image",
    "hook held", "hook failed", "hook changed patient", "unreadable", "cancelled",
]  # fmt: skip
HoldAction = Literal["retry", "assign", "accept", "release", "discard"]
RoundTripState = Literal["sending", "waiting", "overdue", "held", "returned", "dismissed"]


class HoldFilter(Request):
    """Selects holds."""

    id: str | None = Field(default=None, max_length=64, pattern=r"^[^\x00]*$")
    """Only the hold with this ID."""
    study: Uid | None = None
    """Only the holds whose instances seem to belong to this study."""
    limit: int = Field(default=100, ge=1, le=1000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class HoldView(BaseModel):
    """A hold: the instances of one study and one sender that wait for a person for one cause.

    They are stored safely, but queries do not find them and routes do not send them.
    """

    id: str
    """The ID of the hold."""
    cause: HoldCause
    """Why the instances are held."""
    explanation: str
    """The cause and what to do, as text for people. It contains no patient data."""
    details: str
    """What a hook or the hub said about the latest instance, or empty. It may name the patient."""
    hook: str
    """The name of the hook that caused the hold, or empty."""
    instances: int
    """The number of held instances. One that was sent twice counts twice."""
    calling_ae: str
    """The AE title that sent the instances."""
    received: datetime
    """When the latest instance arrived."""
    attributes: Attributes
    """The patient and study attributes of the instances, as they were received."""
    proposed: Attributes
    """The patient and study attributes that a hook wants to set. Otherwise it is empty."""
    study: str
    """The Study Instance UID of the study that the instances seem to belong to, or empty."""
    actions: list[HoldAction]
    """The actions that can resolve this hold."""

    def audit_subjects(self) -> list[AuditSubject]:
        return [AuditSubject.of(each) for each in (self.attributes, self.proposed) if each]


class ResolveHoldRequest(Request):
    """The decision about a hold."""

    id: str = Field(max_length=64, pattern=r"^[^\x00]*$")
    """The ID of the hold."""
    action: HoldAction
    """`retry` tries again. `assign` files a result in a study. `accept` allows the patient that a
    hook has proposed. `release` skips the step that caused the hold. `discard` deletes."""
    study: Uid | None = None
    """For `assign`, the Study Instance UID of the study that the result belongs to."""
    patient_id: PatientId | None = None
    """For `assign`, the Patient ID of that study. The hub checks that the two agree."""
    reason: str = Field(default="", max_length=500)
    """The reason, for the audit trail."""

    @model_validator(mode="after")
    def _check_study(self) -> Self:
        is_assign = self.action == "assign"
        if is_assign != (self.study is not None) or is_assign != (self.patient_id is not None):
            raise ValueError("`assign` needs `study` and `patient_id`, and no other action does")
        return self


class HoldOutcome(BaseModel):
    """What became of the instances of a hold."""

    resolved: int
    """The number of instances that are now indexed, or that `discard` has deleted."""
    waiting: int
    """The number of instances that the queue INCOMING has not processed yet."""
    held: list[HoldView]
    """The holds that now contain some of the instances. It is empty if none is held again."""

    def audit_subjects(self) -> list[AuditSubject]:
        return [subject for hold in self.held for subject in hold.audit_subjects()]


class RoundTripFilter(Request):
    """Selects round trips."""

    study: Uid | None = None
    """Only the round trips of the study with this Study Instance UID."""
    only_overdue: bool = False
    """Only the round trips whose result is overdue."""
    limit: int = Field(default=100, ge=1, le=1000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class RoundTripView(BaseModel):
    """A round trip: one patient's study at a peer that has `reidentify = true`."""

    id: str
    """The ID of the round trip."""
    peer: str
    """The AE title of the peer."""
    state: RoundTripState
    """`sending` until the peer has stored an instance, then `waiting` or `overdue`, and finally
    `returned`. It is `held` while a result is held, and `dismissed` if a person gave up waiting."""
    study: str
    """The original Study Instance UID."""
    patient_id: str
    """The Patient ID that the study had when it was sent."""
    patient_name: str
    """The patient's name at that time, as `Family^Given`."""
    pseudonym: str
    """The Patient ID that the peer got."""
    sent_study: str
    """The Study Instance UID that the peer got."""
    sent: datetime | None
    """When the peer last stored an instance of the study, or null if it has stored none."""
    due: datetime | None
    """When the result becomes overdue, or null if nothing was sent or the peer has no limit."""
    results: int
    """The number of instances that came back and were re-identified."""
    returned: datetime | None
    """When the latest of them arrived, or null."""


HOLDS = Call("storage", "holds", HoldFilter, HoldView, "read", is_search=True, audit=LISTED).public(
    "List held instances", "Returns the holds, newest first."
)
# The handler also records the decision itself, in the transaction that carries it out.
RESOLVE_HOLD = Call(
    "storage", "resolve-hold", ResolveHoldRequest, HoldOutcome, audit=VIEWED
).public(
    "Resolve a hold",
    "Waits up to a minute for the outcome. Warning: `discard` deletes instances permanently.",
    example={"id": "3f9c01a2b7de", "action": "retry"},
)
ROUND_TRIPS = Call(
    "storage", "round-trips", RoundTripFilter, RoundTripView, "read", is_search=True, audit=LISTED
).public(
    "List round trips",
    "Returns the studies that were sent to peers with `reidentify = true`, newest first.",
    example={"only_overdue": True},
)
DISMISS_ROUND_TRIP = Call(
    "storage", "dismiss-round-trip", IdRequest, Empty, "operate", audit=NO_PATIENT
).public(
    "Stop waiting for a result",
    "The round trip is no longer overdue. A result that arrives later is still re-identified.",
    example={"id": "5d41402abc4b2a76"},
)
