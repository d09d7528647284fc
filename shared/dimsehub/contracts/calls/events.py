"""Calls about the event log. Every process handles them."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel

from dimsehub.contracts.audit_rules import NO_PATIENT
from dimsehub.contracts.call import Call, Empty, Request
from dimsehub.contracts.paging import ListRequest


class DeadLetter(BaseModel):
    """An event that a consumer repeatedly failed to handle, and therefore set aside."""

    id: str
    """The ID of the dead letter."""
    time: datetime
    """When the consumer set the event aside."""
    group: str
    """The name of the consumer group, which starts with the name of its service."""
    topic: str
    """The topic of the event."""
    key: str
    """The key of the event in the event log, which is usually its `correlation_id`."""
    event: str
    """The JSON text of the event."""
    reason: str
    """The error that the consumer reported."""


class ReplayRequest(Request):
    """Selects the dead letters to replay."""

    ids: list[str] | None = None
    """The IDs of the dead letters. Null means all of them."""


class EventBatch(BaseModel):
    """A batch of new events."""

    events: list[dict[str, Any]]
    """The events. The list is empty in the first response, and in keep-alive responses."""


FOLLOW = Call("events", "follow", Empty, EventBatch, "read", audit=NO_PATIENT).public(
    "Follow new events",
    "Streams the public events that are published from now on, until the client disconnects.",
)
DEAD_LETTERS = Call(
    "events", "dead-letters", ListRequest, DeadLetter, "read", audit=NO_PATIENT
).public("List dead letters", "Returns the events that could not be handled and await a replay.")
REPLAY = Call("events", "replay", ReplayRequest, DeadLetter, audit=NO_PATIENT).public(
    "Replay dead letters",
    "Gives the events to their consumers again, and returns the replayed dead letters. Repair "
    "the cause first, or they become dead letters again.",
    example={"ids": ["3f9c01a2b7de4c58"]},
)
