"""Calls to the worklist service about the log of HL7 messages."""

from datetime import datetime
from typing import Literal

from pydantic import AwareDatetime, BaseModel, Field

from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT, VIEWED
from dimsehub.contracts.call import Call, Nothing, Question
from dimsehub.contracts.calls.jobs import ById

Hl7Outcome = Literal["applied", "duplicate", "ignored", "refused"]


class Hl7Filter(Question):
    text: str = Field(default="", max_length=200)  # any part of the message, in any letter case
    patient_id: str = Field(default="", max_length=200)  # any of those in PID and MRG
    message_type: str = Field(default="", max_length=20)  # ADT, or ADT^A08
    sender: str = Field(default="", max_length=200)  # MSH-3 or MSH-4
    outcome: Hl7Outcome | None = None
    since: AwareDatetime | None = None
    until: AwareDatetime | None = None
    limit: int = Field(default=100, ge=1, le=10_000)


class ReplayHl7(ById):
    force: bool = False  # even if the message has been applied


class Hl7MessageView(BaseModel):
    """A message in the log, with what the hub made of it."""

    id: str
    received: datetime
    host: str
    application: str
    facility: str
    message_type: str
    control_id: str
    patient_id: str
    patient_name: str
    study: str
    outcome: Hl7Outcome
    codes: list[str]  # MSA-1 of each acknowledgement that was sent
    effect: str  # or the reason for a refusal
    replay_of: str
    is_resolved: bool  # it was refused, and has since been sent again or replayed with success
    # These are only given for a message that is asked for by its ID. Each has a line per segment.
    message: str = ""
    acknowledgements: list[str] = []


class Hl7Refusals(BaseModel):
    """One sender's unresolved messages that were refused for one cause. It names no patient."""

    application: str
    cause: str
    count: int
    latest: datetime


MESSAGES = Call(
    "worklist", "hl7-messages", Hl7Filter, Hl7MessageView, "operate", is_search=True, audit=LISTED
)
EXPLAIN = Call(
    "worklist", "explain-hl7-message", ById, Hl7MessageView, "operate", is_search=True, audit=VIEWED
)
# For an admin, since it may merge patients.
REPLAY = Call("worklist", "replay-hl7-message", ReplayHl7, Hl7MessageView, audit=VIEWED)
REFUSALS = Call("worklist", "hl7-refusals", Nothing, Hl7Refusals, "read", audit=NO_PATIENT)
