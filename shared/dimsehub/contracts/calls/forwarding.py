"""Calls to the storage service about where instances have gone, and whether they are safe."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_rules import NO_PATIENT, by_handler, of_request, of_response
from dimsehub.contracts.call import Call, PatientId, Question, Uid
from dimsehub.contracts.calls.jobs import ById, JobView
from dimsehub.dicom.commitment import Reference

DeliveryState = Literal[
    "queued", "sent", "committed", "failed", "withheld", "waived", "origin", "outdated"
]
DeletionCause = Literal["by hand", "age", "disk space"]


class OfStudy(Question):
    """Names a study. The Patient ID picks one of the patients who share its UID."""

    study: Uid
    patient_id: PatientId | None = None


class Transfer(OfStudy):
    peer: str
    series: Uid | None = None
    priority: int = Field(default=0, ge=-1000, le=1000)


class Delivery(BaseModel):
    state: DeliveryState
    reason: str


class InstanceStates(BaseModel):
    sop_instance_uid: str
    peers: dict[str, Delivery]


class PeerState(BaseModel):
    state: DeliveryState  # of the instance that is furthest behind
    counts: dict[str, int]


class StudyStates(BaseModel):
    study: str
    peers: dict[str, PeerState]
    instances: list[InstanceStates]


class DeletionFilter(Question):
    study: Uid | None = None
    patient_id: PatientId | None = None  # leaves out what is known to have been another's


class Delete(OfStudy):
    reason: str = Field(default="", max_length=500)
    force: bool = False  # even if no archive has committed it


class Deletion(BaseModel):
    study: str
    time: datetime
    instances: int
    was_committed: bool
    cause: DeletionCause
    reason: str


class KeptFilter(Question):
    limit: int = Field(default=100, ge=1, le=10_000)


class KeptStudy(BaseModel):
    """A study that retention has looked at, and could not delete."""

    study: str
    received: datetime
    reason: str


class OutdatedFilter(Question):
    peer: str | None = None
    study: Uid | None = None
    limit: int = Field(default=100, ge=1, le=10_000)


class Outdated(BaseModel):
    """What a peer has of a study as it was before a correction or a rejection."""

    peer: str
    study: str
    corrected: int
    rejected: int
    has_old_identity: bool  # its patient differs, and not only the study or the series
    is_being_updated: bool  # a job will send the corrected instances, or a rejection note


class UpdatePeer(Question):
    peer: str
    study: Uid | None = None  # None: every study of which it has outdated instances
    patient_id: PatientId | None = None  # if several patients have that UID


class Check(Question):
    sop_instance_uids: list[str]
    read_back: bool = True
    archive: str | None = None  # whose commitment to report
    requester: str | None = None  # the AE title that asks us to commit


class Finding(BaseModel):
    sop_instance_uid: str
    sop_class_uid: str
    is_intact: bool
    at_archive: DeliveryState | None
    study: str | None = None


class Findings(BaseModel):
    """A page. An instance that we do not have is left out."""

    found: list[Finding]


class Sent(BaseModel):
    references: list[Reference]


SEND = Call("storage", "send", Transfer, JobView, "operate", audit=by_handler("begin-transfer"))
RETRIEVE = Call("storage", "retrieve", Transfer, JobView, "operate", audit=of_request("import"))
STUDY = Call("storage", "study", OfStudy, StudyStates, "read", audit=of_request("viewed"))
DELETE = Call("storage", "delete-study", Delete, Deletion, audit=by_handler("study-deleted"))
DELETIONS = Call("storage", "deletions", DeletionFilter, Deletion, "read", audit=NO_PATIENT)
KEPT = Call("storage", "kept-studies", KeptFilter, KeptStudy, "read", audit=NO_PATIENT)
CHECK = Call("storage", "check", Check, Findings, "operate", audit=NO_PATIENT)
SENT = Call("storage", "sent", ById, Sent, "read", audit=NO_PATIENT)
OUTDATED = Call("storage", "outdated", OutdatedFilter, Outdated, "read", audit=NO_PATIENT)
SEND_CORRECTED = Call(
    "storage",
    "send-corrected",
    UpdatePeer,
    Outdated,
    "operate",
    audit=of_response("begin-transfer"),
)
MARK_CORRECTED = Call(
    "storage", "mark-corrected", UpdatePeer, Outdated, audit=by_handler("updated")
)
