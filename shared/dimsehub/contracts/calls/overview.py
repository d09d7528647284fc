"""Calls about how the hub as a whole is doing."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_rules import NO_PATIENT
from dimsehub.contracts.call import Call, Nothing, Question
from dimsehub.contracts.calls.exams import Remedy
from dimsehub.contracts.calls.gateway import LiveAssociation

Trouble = Literal[
    "service", "disk", "damaged file", "conflict", "identity", "outdated", "queue", "job",
    "commitment", "exam", "caller", "dead letter", "retention", "hl7",
]  # fmt: skip


class Health(BaseModel):
    service: str
    checks: dict[str, str]  # "ok", or the failure
    degraded: list[str] = []  # the checks that fail for a full disk or a damaged database


class Minute(BaseModel):
    time: datetime
    instances: int
    size: int


class Disk(BaseModel):
    percent_full: float
    free: int


class Attention(BaseModel):
    kind: Trouble
    what: str
    cause: str
    time: datetime | None = None
    study: str = ""
    peer: str = ""
    conflict: str = ""  # the ID that `storage/conflicts` gives it
    review: str = ""  # the ID that `worklist/reviews` gives it
    remedies: list[Remedy] = []


class Overview(BaseModel):
    services: list[Health]
    associations: list[LiveAssociation]
    throughput: list[Minute]  # the last hour's, without those in which nothing arrived
    disk: Disk | None  # None for S3
    attention: list[Attention]
    is_cut_short: bool


class Dismiss(Question):
    key: str = Field(max_length=300)


def health_of(service: str) -> Call[Nothing, Health]:
    return Call(service, "health", Nothing, Health, "read", audit=NO_PATIENT)


OVERVIEW = Call("console", "overview", Nothing, Overview, "read", audit=NO_PATIENT)
DISMISS = Call("console", "dismiss", Dismiss, Nothing, "operate", audit=NO_PATIENT)
STORAGE_ATTENTION = Call("storage", "attention", Nothing, Attention, "read", audit=NO_PATIENT)
THROUGHPUT = Call("storage", "throughput", Nothing, Minute, "read", audit=NO_PATIENT)
WORKLIST_ATTENTION = Call("worklist", "attention", Nothing, Attention, "read", audit=NO_PATIENT)
