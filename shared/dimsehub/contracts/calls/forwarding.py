"""Calls to the storage service about sending and deleting studies, and about what peers have."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_rules import NO_PATIENT, by_handler, from_request, from_response
from dimsehub.contracts.call import Call, PatientId, Request, Uid
from dimsehub.contracts.calls.jobs import IdRequest, JobView
from dimsehub.contracts.paging import ListRequest, Offset
from dimsehub.dicom.commitment import SopReference

# The field `Delivery.state` explains these.
DeliveryState = Literal[
    "queued", "sent", "committed", "failed", "withheld", "waived", "origin", "outdated"
]
DeletionCause = Literal["by hand", "age", "disk space", "expired prior"]


class StudyRequest(Request):
    """Selects one patient's study."""

    study: Uid
    """The Study Instance UID."""
    patient_id: PatientId | None = None
    """The Patient ID. It selects one of several patients who share the Study Instance UID. An
    empty string selects the patient who has no ID."""


class TransferRequest(StudyRequest):
    """A study or a series to send to a peer, or to retrieve from it."""

    peer: str
    """The AE title of the peer. It must have a host and a port."""
    series: Uid | None = None
    """The Series Instance UID of one series. Null means the whole study."""
    priority: int = Field(default=0, ge=-1000, le=1000)
    """The priority of the job. Within a queue, jobs with a higher value run first."""


class Delivery(BaseModel):
    """The state of one instance at one peer."""

    state: DeliveryState
    """`queued`: a job will send it. `sent`: the peer has stored it. `committed`: the peer has
    confirmed it by storage commitment. `failed`: its job needs a retry or a cancellation.
    `withheld`: it is rejected, or cannot be de-identified. `waived`: a user has cancelled its job
    or its commitment. `origin`: it came from this archive, or was fetched from this peer.
    `outdated`: the peer has it as it was before a correction."""
    reason: str
    """An explanation of the state, or empty."""


class InstanceStates(BaseModel):
    """The state of one instance at every peer."""

    sop_instance_uid: str
    """The SOP Instance UID."""
    peers: dict[str, Delivery]
    """The state of the instance's current version, by the peer's AE title."""


class PeerState(BaseModel):
    """The state of a study at one peer."""

    state: DeliveryState
    """The delivery state of the instance that is furthest behind."""
    counts: dict[str, int]
    """The number of instances in each delivery state."""


class StudyStates(BaseModel):
    """The state of a study and of its instances at every peer."""

    study: str
    """The Study Instance UID."""
    peers: dict[str, PeerState]
    """The state of the whole study, by the peer's AE title."""
    instances: list[InstanceStates]
    """The states of each instance."""


class DeletionFilter(ListRequest):
    """Selects records of deletions."""

    study: Uid | None = None
    """Only deletions of the study with this Study Instance UID."""
    patient_id: PatientId | None = None
    """Omit deletions that are known to have concerned a patient with another Patient ID."""


class DeleteStudyRequest(StudyRequest):
    """Selects a study to delete."""

    reason: str = Field(default="", max_length=500)
    """The reason, for the deletion record and the audit trail."""
    force: bool = False
    """Delete the study even if retention could not, as when no archive has committed it. The hub
    may then be deleting the only copy."""


class Deletion(BaseModel):
    """The record of a deleted study."""

    study: str
    """The Study Instance UID."""
    time: datetime
    """When the study was deleted."""
    instances: int
    """The number of deleted instances."""
    was_committed: bool
    """True if an archive had committed all deleted instances."""
    cause: DeletionCause
    """`by hand` if a user deleted the study, `age` or `disk space` if retention did, and
    `expired prior` if no order needed it any more."""
    reason: str
    """The reason that was given, or empty."""


class KeptStudyFilter(Request):
    """Limits the list of studies that retention could not delete."""

    limit: int = Field(default=100, ge=1, le=10_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class KeptStudy(BaseModel):
    """A study that retention has examined, but could not delete."""

    study: str
    """The Study Instance UID."""
    received: datetime
    """When the study's latest instance arrived."""
    reason: str
    """What prevents the deletion, as text for people."""


class OutdatedFilter(Request):
    """Selects studies that are outdated at a peer."""

    peer: str | None = None
    """Only studies at the peer with this AE title."""
    study: Uid | None = None
    """Only the study with this Study Instance UID."""
    limit: int = Field(default=100, ge=1, le=10_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class OutdatedStudy(BaseModel):
    """A study that a peer has as it was before a correction or a rejection."""

    peer: str
    """The AE title of the peer."""
    study: str
    """The Study Instance UID."""
    corrected: int
    """The number of instances of which the peer has an uncorrected version."""
    rejected: int
    """The number of rejected instances that the peer still has."""
    has_old_identity: bool
    """True if the patient has changed, and not only attributes of the study or a series."""
    is_being_updated: bool
    """True if a job will send the corrected instances or a rejection note."""


class UpdatePeerRequest(Request):
    """Selects outdated studies at one peer."""

    peer: str
    """The AE title of the peer."""
    study: Uid | None = None
    """The Study Instance UID. Null means every study that is outdated at the peer."""
    patient_id: PatientId | None = None
    """The Patient ID. It selects one of several patients who share the Study Instance UID."""


class CheckInstancesRequest(Request):
    """The instances that the commitment service needs to have checked."""

    sop_instance_uids: list[str]
    read_back: bool = True
    """Read each file, and compare it with its checksum."""
    archive: str | None = None
    """The AE title of an archive whose state for each instance is to be returned."""
    requester: str | None = None
    """The AE title of the device that has requested storage commitment."""


class InstanceCheck(BaseModel):
    """The result of checking one instance."""

    sop_instance_uid: str
    sop_class_uid: str
    is_intact: bool
    at_archive: DeliveryState | None
    """The delivery state at the archive that the request names, if there is one."""
    study: str | None = None


class InstanceCheckPage(BaseModel):
    """A page of results. It omits instances that the hub does not have."""

    found: list[InstanceCheck]


class SentInstances(BaseModel):
    """The instances of a batch, under the UIDs with which they were sent."""

    references: list[SopReference]


SEND = Call(
    "storage", "send", TransferRequest, JobView, "operate", audit=by_handler("begin-transfer")
).public(
    "Send a study or a series to a peer",
    "Queues a C-STORE job and returns it immediately. Follow it with `storage/explain-job`.",
    example={"study": "1.2.3", "peer": "PACS"},
)
RETRIEVE = Call(
    "storage", "retrieve", TransferRequest, JobView, "operate", audit=from_request("import")
).public(
    "Retrieve a study or a series from a peer",
    "Queues a job that sends the peer a C-MOVE with the hub as its destination, and returns it. "
    "For a DICOMweb peer, the job uses WADO-RS.",
    example={"study": "1.2.3", "peer": "PACS"},
)
STUDY = Call(
    "storage", "study", StudyRequest, StudyStates, "read", audit=from_request("viewed")
).public(
    "Get the delivery states of a study",
    "Returns, for each instance and each peer, whether it is queued, sent, committed or failed.",
    example={"study": "1.2.3"},
)
DELETE = Call(
    "storage", "delete-study", DeleteStudyRequest, Deletion, audit=by_handler("study-deleted")
).public(
    "Delete a study",
    "Warning: this deletes the study's files permanently. It also cancels its waiting send jobs.",
    example={"study": "1.2.3", "reason": "Test images"},
)
DELETIONS = Call("storage", "deletions", DeletionFilter, Deletion, "read", audit=NO_PATIENT).public(
    "List deleted studies", "Returns the record of each deletion, by a user or by retention."
)
KEPT_STUDIES = Call(
    "storage", "kept-studies", KeptStudyFilter, KeptStudy, "read", audit=NO_PATIENT
).public(
    "List studies that retention could not delete",
    "Returns each such study with the reason, oldest first.",
)
OUTDATED = Call(
    "storage", "outdated", OutdatedFilter, OutdatedStudy, "read", audit=NO_PATIENT
).public(
    "List studies that are outdated at a peer",
    "Returns the studies that a peer has as they were before a correction or a rejection.",
    example={"peer": "PACS"},
)
SEND_CORRECTED = Call(
    "storage",
    "send-corrected",
    UpdatePeerRequest,
    OutdatedStudy,
    "operate",
    audit=from_response("begin-transfer"),
).public(
    "Send corrections to a peer",
    "Queues the corrected instances, after rejection notes if the peer accepts those. Many "
    "archives keep their first copy of an instance, so check the result there.",
    example={"peer": "PACS", "study": "1.2.3"},
)
MARK_CORRECTED = Call(
    "storage", "mark-corrected", UpdatePeerRequest, OutdatedStudy, audit=by_handler("updated")
).public(
    "Record that a peer has been corrected",
    "Use this after the same corrections were made at the peer. The peer's storage commitment "
    "then counts for the corrected version, so retention may delete the hub's copy.",
    example={"peer": "PACS", "study": "1.2.3"},
)

# The commitment service makes these calls: CHECK as SCP, and SENT (with a batch ID) as SCU.
CHECK = Call(
    "storage", "check", CheckInstancesRequest, InstanceCheckPage, "operate", audit=NO_PATIENT
)
SENT = Call("storage", "sent", IdRequest, SentInstances, "read", audit=NO_PATIENT)
