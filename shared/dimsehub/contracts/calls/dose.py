"""Calls to the storage service about radiation dose."""

from datetime import date, datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import Subject
from dimsehub.contracts.audit_rules import LISTED, by_handler, subjects_of
from dimsehub.contracts.call import Call, Chunk, Question, Uid
from dimsehub.settings.dose import Quantity

DoseKind = Literal["projection", "ct", "radiopharmaceutical"]
Grouping = Literal["exam", "device", "protocol"]
Amounts = dict[Quantity, float]


class DoseFilter(Question):
    study: Uid | None = None
    patient_id: str | None = None
    device: str | None = None
    since: date | None = None
    until: date | None = None


class RecordFilter(DoseFilter):
    with_steps: bool = False
    only_not_understood: bool = False  # reports of which some or all of the dose could not be read
    limit: int | None = Field(default=None, ge=1)


class DoseRecord(BaseModel):
    sop_instance_uid: str
    source: Literal["report", "step"]
    kind: DoseKind
    study: str
    patient_id: str
    patient_name: str
    accession_number: str
    description: str
    date: str
    time: str
    device: str
    event_count: int
    totals: Amounts  # as it states them
    counted: Amounts  # without what another record has told already
    notes: list[str]
    arrived: datetime | None = None


class Summarise(DoseFilter):
    by: Grouping = "exam"


class DoseRow(BaseModel):
    """What is not of its grouping is empty."""

    study: str = ""
    date: str = ""
    patient_id: str = ""
    patient_name: str = ""
    accession_number: str = ""
    description: str = ""
    device: str = ""
    protocol: str = ""
    exams: int
    events: int
    totals: Amounts
    medians: Amounts  # of its exams
    highest: Amounts
    alerts: list[str]  # the levels that an exam has passed
    alerted: int  # exams


class DoseSummary(BaseModel):
    rows: list[DoseRow]
    levels: Amounts  # the lowest of those that apply to every exam

    def audit_subjects(self) -> list[Subject]:
        return [subject for row in self.rows for subject in subjects_of(row)]


DOSES = Call("storage", "doses", RecordFilter, DoseRecord, "read", is_search=True, audit=LISTED)
SUMMARY = Call(
    "storage", "dose-summary", Summarise, DoseSummary, "read", is_search=True, audit=LISTED
)
SPREADSHEET = Call(
    "storage", "dose-csv", Summarise, Chunk, "read", is_search=True, audit=by_handler("export")
)
