"""Calls to the worklist service about the HL7 message log."""

from datetime import datetime
from typing import Literal

from pydantic import AwareDatetime, BaseModel, Field

from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT, VIEWED
from dimsehub.contracts.call import Call, Empty, Request
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.paging import Offset

Hl7Outcome = Literal["applied", "duplicate", "ignored", "refused"]


class Hl7Filter(Request):
    """Selects logged HL7 messages."""

    text: str = Field(default="", max_length=200)
    """Only messages that contain this text, in any letter case, within their first 16 KiB."""
    patient_id: str = Field(default="", max_length=200)
    """Only messages that have this ID in PID-3 or MRG-1."""
    message_type: str = Field(default="", max_length=20)
    """Only messages of this type, such as `ADT` or `ADT^A08`."""
    sender: str = Field(default="", max_length=200)
    """Only messages with this sending application (MSH-3) or sending facility (MSH-4)."""
    outcome: Hl7Outcome | None = None
    """Only messages with this outcome."""
    since: AwareDatetime | None = None
    """Only messages received at or after this time. It must include a time zone."""
    until: AwareDatetime | None = None
    """Only messages received at or before this time. It must include a time zone."""
    limit: int = Field(default=100, ge=1, le=10_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class ReplayHl7Request(IdRequest):
    """Selects a logged HL7 message to process again."""

    force: bool = False
    """Replay the message even if it has been applied. That may undo later messages."""


class Hl7MessageView(BaseModel):
    """A logged HL7 message, with the result of processing it."""

    id: str
    """The ID of the entry in the message log."""
    received: datetime
    """When the message was received or replayed."""
    host: str
    """The IP address of the sender."""
    application: str
    """The sending application (MSH-3)."""
    facility: str
    """The sending facility (MSH-4)."""
    message_type: str
    """The message type and trigger event (MSH-9), such as `ADT^A08`."""
    control_id: str
    """The message control ID (MSH-10)."""
    patient_id: str
    """The Patient ID, or empty if the message names no patient."""
    patient_name: str
    """The patient's name as `Family^Given`."""
    study: str
    """The Study Instance UID that the message concerns, or empty."""
    outcome: Hl7Outcome
    """Whether the hub applied the message, had seen it before, had no use for it, or refused it."""
    codes: list[str]
    """The code (MSA-1) of each acknowledgement that the hub sent, such as `AA`."""
    effect: str
    """What the message changed, or why it was refused, as text for people."""
    replay_of: str
    """The ID of the entry that this one is a replay of, or empty."""
    is_resolved: bool
    """True if the message was refused, but was later sent again or replayed with success."""
    message: str = ""
    """The message, with one segment per line. It is empty in the results of a search."""
    acknowledgements: list[str] = []
    """The acknowledgements, with one segment per line. It is empty in the results of a search."""


class Hl7Refusals(BaseModel):
    """One sender's unresolved messages that were refused for one cause. It names no patient."""

    application: str
    cause: str
    count: int
    latest: datetime


MESSAGES = Call(
    "worklist", "hl7-messages", Hl7Filter, Hl7MessageView, "operate", is_search=True, audit=LISTED
).public(
    "Search the HL7 message log",
    "Returns the matching entries, newest first, without the text of the messages.",
    example={"outcome": "refused"},
)
EXPLAIN = Call(
    "worklist",
    "explain-hl7-message",
    IdRequest,
    Hl7MessageView,
    "operate",
    is_search=True,
    audit=VIEWED,
).public(
    "Get a logged HL7 message",
    "Returns one entry, with the text of the message and of its acknowledgements.",
    example={"id": "3f9c1e0a7b42"},
)
# This requires the role admin, since a message may merge patients.
REPLAY = Call(
    "worklist", "replay-hl7-message", ReplayHl7Request, Hl7MessageView, audit=VIEWED
).public(
    "Process a logged HL7 message again",
    "Uses the current settings, and sends no acknowledgement. The response is the new log entry, "
    "whose outcome may be `refused`.",
    example={"id": "3f9c1e0a7b42"},
)

# The console lists these under Needs attention.
REFUSALS = Call("worklist", "hl7-refusals", Empty, Hl7Refusals, "read", audit=NO_PATIENT)
