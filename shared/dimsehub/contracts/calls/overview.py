"""Calls about the state of the whole hub."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_rules import NO_PATIENT
from dimsehub.contracts.call import Call, Empty, Request
from dimsehub.contracts.calls.exams import Remedy
from dimsehub.contracts.calls.gateway import OpenAssociation

# Needs attention lists its items in this order.
AttentionKind = Literal[
    "service", "disk", "damaged file", "conflict", "identity", "hold", "outdated", "peer", "queue",
    "job", "commitment", "exam", "result", "caller", "dead letter", "retention", "hl7", "prior",
]  # fmt: skip


class ServiceHealth(BaseModel):
    """The readiness checks of one service."""

    service: str
    """The name of the service."""
    checks: dict[str, str]
    """The result of each check, by its name. It is `ok` or an error message."""
    degraded: list[str] = []
    """The names of the checks that fail for a full disk, or for damaged or locked tables."""


class ThroughputSample(BaseModel):
    """What the hub received during one minute."""

    time: datetime
    """The start of the minute."""
    instances: int
    """The number of received instances."""
    size: int
    """Their total size in bytes."""


class DiskUsage(BaseModel):
    """The usage of the disk that holds the blob store."""

    percent_full: float
    """The used space, from 0 to 100."""
    free: int
    """The free space in bytes."""


class AttentionItem(BaseModel):
    """A problem that needs a person. It contains no patient data."""

    kind: AttentionKind
    """The category of the problem."""
    what: str
    """A headline for people. Its wording may change in any release."""
    cause: str
    """The cause and what to do, as text for people."""
    time: datetime | None = None
    """When the problem arose, or null if that is not known."""
    study: str = ""
    """The Study Instance UID that the problem concerns, or empty."""
    peer: str = ""
    """The AE title or the queue that the problem concerns, or empty."""
    conflict: str = ""
    """For a UID conflict, its ID in `storage/conflicts`. Otherwise it is empty."""
    review: str = ""
    """For a held ADT message, its ID in `worklist/reviews`. Otherwise it is empty."""
    hold: str = ""
    """For held instances, their ID in `storage/holds`. Otherwise it is empty."""
    remedies: list[Remedy] = []
    """The calls that may solve or dismiss the problem."""


class Overview(BaseModel):
    """The state of the hub."""

    services: list[ServiceHealth]
    """The health of each service."""
    associations: list[OpenAssociation]
    """The incoming associations that are open."""
    throughput: list[ThroughputSample]
    """The minutes of the last hour in which instances arrived."""
    disk: DiskUsage | None
    """The disk usage, or null if the blob store is S3 or is unavailable."""
    attention: list[AttentionItem]
    """The problems that need a person, grouped by kind, and newest first within each kind."""
    is_cut_short: bool
    """True if a kind has more than 50 problems, of which `attention` has only the newest."""


class DismissRequest(Request):
    """Selects an item of Needs attention."""

    key: str = Field(max_length=300)
    """The key from the item's remedy Dismiss."""


def health_call(service: str) -> Call[Empty, ServiceHealth]:
    """Return the internal call for the readiness checks of a service."""
    return Call(service, "health", Empty, ServiceHealth, "read", audit=NO_PATIENT)


OVERVIEW = Call("console", "overview", Empty, Overview, "read", audit=NO_PATIENT).public(
    "Get the state of the hub",
    "Returns service health, open associations, throughput, disk usage and the list Needs "
    "attention. An unavailable service is reported in the response, and does not cause an error.",
)
DISMISS = Call("console", "dismiss", DismissRequest, Empty, "operate", audit=NO_PATIENT).public(
    "Dismiss an item of Needs attention",
    "Hides the item for all users. Only items that have the remedy Dismiss can be dismissed.",
    example={"key": "9b74c9897bac770ffc029102a200c5de"},
)

# The console builds its overview from these.
STORAGE_ATTENTION = Call("storage", "attention", Empty, AttentionItem, "read", audit=NO_PATIENT)
THROUGHPUT = Call("storage", "throughput", Empty, ThroughputSample, "read", audit=NO_PATIENT)
WORKLIST_ATTENTION = Call("worklist", "attention", Empty, AttentionItem, "read", audit=NO_PATIENT)
