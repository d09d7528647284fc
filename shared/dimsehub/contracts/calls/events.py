"""Calls about the event log, which every process answers."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel

from dimsehub.contracts.audit_rules import NO_PATIENT
from dimsehub.contracts.call import Call, Nothing, Question


class DeadLetter(BaseModel):
    id: str
    time: datetime
    group: str
    topic: str
    key: str
    event: str
    reason: str


class Replay(Question):
    ids: list[str] | None = None  # None: all


class Happened(BaseModel):
    """Empty when following begins, and now and then to show that it goes on."""

    events: list[dict[str, Any]]


FOLLOW = Call("events", "follow", Nothing, Happened, "read", audit=NO_PATIENT)
DEAD_LETTERS = Call("events", "dead-letters", Nothing, DeadLetter, "read", audit=NO_PATIENT)
REPLAY = Call("events", "replay", Replay, DeadLetter, audit=NO_PATIENT)
