"""Calls about exams: a study together with its order and its MPPS.

The storage and worklist services each return their part, and the console joins the parts.
"""

from datetime import date, datetime
from typing import Any, Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import LISTED, VIEWED, from_request, subjects_of
from dimsehub.contracts.call import Call, Request, Uid
from dimsehub.contracts.calls.forwarding import DeliveryState, OutdatedStudy, StudyRequest
from dimsehub.contracts.events.worklist import OrderState

MAX_EXAMS = 1000  # the most exams that one search finds

Tone = Literal["good", "waiting", "bad"]
Stage = Literal[
    "ordered", "started", "received", "completed", "committed", "forwarded", "printed", "burnt",
    "corrected", "deleted",
]  # fmt: skip


class ExamFilter(Request):
    """Selects exams. An exam must meet all given conditions."""

    text: str = Field(default="", max_length=200)
    """The beginning of a Patient ID, an accession number or words of the patient's name, or else
    a whole Study Instance UID. Names are compared without case and accents."""
    since: date | None = None
    """Only exams on or after this day (YYYY-MM-DD)."""
    until: date | None = None
    """Only exams on or before this day (YYYY-MM-DD)."""
    modality: str = Field(default="", max_length=16)
    """Only exams with this modality, such as `CT`."""
    studies: list[Uid] | None = Field(default=None, max_length=1000)
    """Only exams with one of these Study Instance UIDs. Null means any."""
    accession_numbers: list[str] | None = Field(default=None, max_length=1000)
    """Only exams with one of these accession numbers. Null means any."""
    limit: int = Field(default=50, ge=1, le=MAX_EXAMS)
    """The maximum number of results."""
    offset: int | None = Field(default=None, ge=0, le=MAX_EXAMS)
    """The number of results to skip. Send 0 for the first page, because with null the hub uses a
    faster search whose results may differ. The pages cover the latest 1,000 matches."""


class Exam(BaseModel):
    """One patient's study, which has an order, an MPPS or stored instances."""

    study: str
    """The Study Instance UID."""
    patient_id: str = ""
    """The Patient ID."""
    patient_name: str = ""
    """The patient's name as `Family^Given`."""
    birth_date: str = ""
    """The patient's birth date as YYYYMMDD, or empty."""
    accession_number: str = ""
    """The accession number."""
    description: str = ""
    """The description of the study, or else of its order."""
    date: str = ""
    """The study date as YYYYMMDD. Without images, it is the scheduled or the performed date."""
    modalities: list[str] = []
    """The modalities of the exam."""
    changed: datetime
    """The time of the latest instance, order change or MPPS message."""
    instances: int = 0
    """The number of stored instances."""
    peers: dict[str, DeliveryState] = {}
    """For each peer's AE title, the delivery state of the instance that is furthest behind."""
    order: OrderState | None = None
    """The state of the order, or null if the exam has no order."""
    step: str | None = None
    """The status of the latest MPPS, such as `COMPLETED`, or null if the exam has no MPPS."""
    issuer: str = ""
    """The Issuer of Patient ID, or empty."""
    order_study: str = ""
    """The Study Instance UID of the order, if it differs from that of the images."""


class Remedy(BaseModel):
    """A call that may solve a problem. The console shows it as a button."""

    label: str
    """The text of the button."""
    route: str
    """The route under `/api/v1/`, such as `storage/retry-job`."""
    question: dict[str, Any]
    """The request to post to that route."""


class TimelineEntry(BaseModel):
    """One entry in the timeline of an exam."""

    stage: Stage
    """The stage of the workflow that the entry belongs to."""
    time: datetime | None
    """When it happened. Null means that the entry describes the present, or has no known time."""
    tone: Tone
    """`good` for a success, `waiting` for unfinished work, and `bad` for a problem."""
    what: str
    """A headline for people. Its wording may change in any release."""
    cause: str = ""
    """An explanation for people, or empty."""
    remedies: list[Remedy] = []
    """The calls that may solve the problem or undo the action."""
    hold: str = ""
    """For held instances, their ID in `storage/holds`. Otherwise it is empty."""


class Timeline(BaseModel):
    """The history of an exam."""

    exams: list[Exam]
    """Normally one exam. There are several if patients share the UID and the request names no
    Patient ID, and none if the hub has no order, MPPS or instance for it."""
    moments: list[TimelineEntry]
    """The entries of the timeline, oldest first."""
    unknown: list[str]
    """The error of each service that failed to respond. If any, the timeline may be incomplete."""
    other_patients: int = 0
    """The number of other patients who have this UID, and whom the request's Patient ID omits."""

    def audit_subjects(self) -> list[AuditSubject]:
        return [subject for exam in self.exams for subject in subjects_of(exam)]


class InboundTransfer(BaseModel):
    """The instances of a study that came from one sender, with their total size in bytes."""

    calling_ae: str
    instances: int
    size: int
    first: datetime
    last: datetime


class OutboundTransfer(BaseModel):
    """What one send job has done with the current versions of a study's instances."""

    peer: str
    job: str
    counts: dict[DeliveryState, int]
    reason: str


class StudyTransfers(BaseModel):
    """Where the instances of a study came from, and where they were sent."""

    arrivals: list[InboundTransfer]
    departures: list[OutboundTransfer]
    rejected: int
    """The number of rejected instances."""
    outdated: list[OutdatedStudy] = []


SEARCH = Call(
    "console", "exams", ExamFilter, Exam, "read", is_search=True, also="view", audit=LISTED
).public(
    "Search for exams",
    "Finds exams that are ordered, started or stored, most recently changed first. If a service "
    "is unavailable, the results that were found are followed by an error with status 503.",
    example={"text": "Doe", "since": "2026-01-01"},
)
TIMELINE = Call(
    "console", "timeline", StudyRequest, Timeline, "read", is_search=True, audit=VIEWED
).public(
    "Get the timeline of an exam",
    "Returns all that has happened to the exam, with the cause and the remedies of each problem.",
    example={"study": "1.2.3"},
)

# The console builds its search and its timeline from these.
STORED_EXAMS = Call("storage", "exams", ExamFilter, Exam, "read", is_search=True, audit=LISTED)
MOVEMENTS = Call(
    "storage", "movements", StudyRequest, StudyTransfers, "read", audit=from_request("viewed")
)
WORKLIST_EXAMS = Call("worklist", "exams", ExamFilter, Exam, "read", is_search=True, audit=LISTED)
