"""Calls about whole exams. Each service says what it knows, and the console puts that together."""

from datetime import date, datetime
from typing import Any, Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import Subject
from dimsehub.contracts.audit_rules import LISTED, VIEWED, of_request, subjects_of
from dimsehub.contracts.call import Call, Question, Uid
from dimsehub.contracts.calls.forwarding import DeliveryState, OfStudy, Outdated
from dimsehub.contracts.events.worklist import OrderState

Tone = Literal["good", "waiting", "bad"]
Stage = Literal[
    "ordered", "started", "received", "completed", "committed", "forwarded", "printed", "burnt",
    "corrected", "deleted",
]  # fmt: skip


class ExamFilter(Question):
    text: str = Field(default="", max_length=200)  # the start of a name, an ID or a number
    since: date | None = None
    until: date | None = None
    modality: str = Field(default="", max_length=16)
    studies: list[Uid] | None = Field(default=None, max_length=1000)
    accession_numbers: list[str] | None = Field(default=None, max_length=1000)
    limit: int = Field(default=50, ge=1, le=1000)


class Exam(BaseModel):
    study: str
    patient_id: str = ""
    patient_name: str = ""
    birth_date: str = ""
    accession_number: str = ""
    description: str = ""
    date: str = ""
    modalities: list[str] = []
    changed: datetime  # its latest instance, order or step
    instances: int = 0
    peers: dict[str, DeliveryState] = {}  # of the instance that is furthest behind
    order: OrderState | None = None
    step: str | None = None  # the status of its latest performed step
    issuer: str = ""  # of the Patient ID
    order_study: str = ""  # the Study UID of its order, if the images have another


class Remedy(BaseModel):
    """A call that may put it right."""

    label: str
    route: str
    question: dict[str, Any]


class Moment(BaseModel):
    stage: Stage
    time: datetime | None
    tone: Tone
    what: str
    cause: str = ""
    remedies: list[Remedy] = []


class Timeline(BaseModel):
    exams: list[Exam]  # several if patients share the UID, and the request names none
    moments: list[Moment]
    unknown: list[str]  # what a service that is away would have told
    other_patients: int = 0  # who have the UID too, and whom the request's Patient ID leaves out

    def audit_subjects(self) -> list[Subject]:
        return [subject for exam in self.exams for subject in subjects_of(exam)]


class Arrival(BaseModel):
    calling_ae: str
    instances: int
    size: int
    first: datetime
    last: datetime


class Departure(BaseModel):
    """What one job has done with the current versions."""

    peer: str
    job: str
    counts: dict[DeliveryState, int]
    reason: str


class Movements(BaseModel):
    arrivals: list[Arrival]
    departures: list[Departure]
    rejected: int
    outdated: list[Outdated] = []


SEARCH = Call("console", "exams", ExamFilter, Exam, "read", is_search=True, audit=LISTED)
TIMELINE = Call("console", "timeline", OfStudy, Timeline, "read", is_search=True, audit=VIEWED)
STORED = Call("storage", "exams", ExamFilter, Exam, "read", is_search=True, audit=LISTED)
MOVEMENTS = Call("storage", "movements", OfStudy, Movements, "read", audit=of_request("viewed"))
EXPECTED = Call("worklist", "exams", ExamFilter, Exam, "read", is_search=True, audit=LISTED)
