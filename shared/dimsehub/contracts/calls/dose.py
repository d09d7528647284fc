"""Calls to the storage service about radiation dose."""

from datetime import date, datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import LISTED, by_handler, subjects_of
from dimsehub.contracts.call import Call, FileChunk, Request, Uid
from dimsehub.contracts.paging import Offset
from dimsehub.settings.dose import Quantity

DoseKind = Literal["projection", "ct", "radiopharmaceutical"]
DoseGrouping = Literal["exam", "device", "protocol"]
DoseAmounts = dict[Quantity, float]


class DoseFilter(Request):
    """The conditions that all dose queries accept."""

    study: Uid | None = None
    """Only the study with this Study Instance UID."""
    patient_id: str | None = None
    """Only the patient with this Patient ID."""
    device: str | None = None
    """Only this device, named as in the property `device` of the results."""
    since: date | None = None
    """Only exams on or after this day (YYYY-MM-DD)."""
    until: date | None = None
    """Only exams on or before this day (YYYY-MM-DD)."""


class DoseRecordFilter(DoseFilter):
    """Selects dose records."""

    with_steps: bool = False
    """Also return the dose that devices reported by MPPS."""
    only_not_understood: bool = False
    """Only reports in which the hub could not read some or all of the dose."""
    limit: int | None = Field(default=None, ge=1)
    """The maximum number of results. Null means no limit."""
    offset: Offset = 0
    """The number of results to skip."""


class DoseRecord(BaseModel):
    """The dose in one dose report or one MPPS."""

    sop_instance_uid: str
    """The SOP Instance UID of the report or the MPPS."""
    source: Literal["report", "step"]
    """`report` for a structured report, and `step` for an MPPS."""
    kind: DoseKind
    """The kind of exposure. `projection` includes fluoroscopy and mammography."""
    study: str
    """The Study Instance UID."""
    patient_id: str
    """The Patient ID."""
    patient_name: str
    """The patient's name as `Family^Given`."""
    accession_number: str
    """The accession number."""
    description: str
    """The description of the exam."""
    date: str
    """The date of the exam as YYYYMMDD."""
    time: str
    """The time of the exam in DICOM format, such as HHMMSS."""
    device: str
    """The Station Name of the device, or else its model name or its AE title."""
    event_count: int
    """The number of irradiation events or administrations."""
    totals: DoseAmounts
    """The totals as the report states them, by quantity. Each name ends with its unit:
    `dap_gy_cm2` is in Gy·cm², and `dlp_mgy_cm` is in mGy·cm."""
    counted: DoseAmounts
    """What this record adds to its exam: `totals` without what other records already include."""
    notes: list[str]
    """What the hub could not read, as text for people."""
    arrived: datetime | None = None
    """When the report arrived, or null if that is not known."""


class DoseSummaryRequest(DoseFilter):
    """Selects exams, and says how to group their dose."""

    by: DoseGrouping = "exam"
    """Return a row for each exam, for each device, or for each protocol of each device."""


class DoseRow(BaseModel):
    """The dose of one exam, device or protocol. Properties that do not apply to it are empty."""

    study: str = ""
    """The Study Instance UID of the exam."""
    date: str = ""
    """The date of the exam as YYYYMMDD."""
    patient_id: str = ""
    """The Patient ID of the exam."""
    patient_name: str = ""
    """The patient's name as `Family^Given`."""
    accession_number: str = ""
    """The accession number of the exam."""
    description: str = ""
    """The description of the exam."""
    device: str = ""
    """The Station Name of the device, or else its model name or its AE title."""
    protocol: str = ""
    """The name of the acquisition protocol."""
    exams: int
    """The number of exams in the row."""
    events: int
    """The number of irradiation events or administrations."""
    totals: DoseAmounts
    """The total by quantity, except that `ctdi_vol_mgy` is the highest value. Each name ends with
    its unit: `dap_gy_cm2` is in Gy·cm², and `dlp_mgy_cm` is in mGy·cm."""
    medians: DoseAmounts
    """The median of the row's exams, by quantity."""
    highest: DoseAmounts
    """The highest value of any of the row's exams, by quantity."""
    alerts: list[str]
    """The alert levels that an exam has exceeded, as text for people."""
    alerted: int
    """The number of exams that have exceeded an alert level."""


class DoseSummary(BaseModel):
    """A summary of dose, in which no irradiation event is counted twice."""

    rows: list[DoseRow]
    """A row for each exam, device or protocol."""
    levels: DoseAmounts
    """For each quantity, the lowest alert level that applies to all devices and protocols."""

    def audit_subjects(self) -> list[AuditSubject]:
        return [subject for row in self.rows for subject in subjects_of(row)]


DOSES = Call(
    "storage", "doses", DoseRecordFilter, DoseRecord, "read", is_search=True, audit=LISTED
).public(
    "List dose reports",
    "Returns each matching report, newest first. Reports may overlap, so use "
    "`storage/dose-summary` for totals.",
    example={"patient_id": "4711"},
)
SUMMARY = Call(
    "storage", "dose-summary", DoseSummaryRequest, DoseSummary, "read", is_search=True, audit=LISTED
).public(
    "Summarise dose by exam, device or protocol",
    "Combines dose reports and MPPS, and counts each irradiation event once.",
    example={"by": "device", "since": "2026-01-01"},
)
SPREADSHEET = Call(
    "storage",
    "dose-csv",
    DoseSummaryRequest,
    FileChunk,
    "read",
    is_search=True,
    audit=by_handler("export"),
).public(
    "Download the dose summary as CSV",
    "Returns the rows of `storage/dose-summary` in UTF-8 with a byte order mark.",
    example={"by": "protocol", "since": "2026-01-01"},
)
