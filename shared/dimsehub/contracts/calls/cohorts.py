"""Calls that export a list of studies or patients de-identified, with a separate key table.

None of them is open to researchers, because the list and both tables identify the patients.
"""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import LISTED, by_handler
from dimsehub.contracts.call import Call, FileChunk, Request
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.media import MediaView
from dimsehub.dicom.attributes import Attributes
from dimsehub.settings.deidentification import Deidentify
from dimsehub.settings.media import Capacity

MAX_LIST_SIZE = 5_000_000  # bytes

ListKey = Literal["StudyInstanceUID", "AccessionNumber", "PatientID"]


class CohortRequest(Request):
    """A list of studies or patients, and how to export them."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    name: str = "The list"
    """The name of the file, for use in messages."""
    content: bytes = Field(max_length=MAX_LIST_SIZE)
    """The list in Base64: a CSV file, or a text file with one value on each line."""
    key: ListKey | None = None
    """What the list holds. Null takes that from the headings."""
    column: str | None = None
    """The heading of the column to read, if it is unusual."""
    encoding: str | None = None
    """The character encoding of the file. Null detects it."""
    deidentify: Deidentify | None = None
    """How to de-identify the instances. Null stands for `deidentification.research`."""
    capacity: Capacity | None = None
    """The size of one volume, in bytes or with a unit such as `20GB`. Null is unlimited."""
    dry_run: bool = False
    """Only find out which rows match, and export nothing."""


class CohortOrder(BaseModel):
    """The media order for a cohort."""

    order: MediaView
    """The order. Its job looks the rows up."""
    notes: list[str]
    """What was guessed or left out when the list was read, as text for people."""


class CohortTableRequest(IdRequest):
    """Selects a table of a cohort's media order."""

    table: Literal["keys", "not-found"]
    """`keys` links each exported study to its patient. `not-found` has the rows that were not
    exported, each with the reason."""


class StudiesByValueRequest(Request):
    """Selects the studies that have exactly one of the values. There are no wildcards."""

    keyword: ListKey
    values: list[str]


class FoundStudy(BaseModel):
    """The attributes of a stored study and of its patient."""

    attributes: Attributes

    def audit_subjects(self) -> list[AuditSubject]:
        return [AuditSubject.of(self.attributes)]


EXPORT_COHORT = Call(
    "media", "cohort-export", CohortRequest, CohortOrder, "operate", audit=by_handler("export")
).public(
    "Export a cohort de-identified",
    "Creates a media order for a list of accession numbers, Patient IDs or Study Instance UIDs. "
    "Wait with `media/watch`, and then call `media/download` and `media/cohort-table`.",
    example={"name": "cohort.csv", "content": "QWNjZXNzaW9uTnVtYmVyCkExCg=="},
)
COHORT_TABLE = Call(
    "media", "cohort-table", CohortTableRequest, FileChunk, "operate", audit=by_handler("export")
).public(
    "Download the key table of a cohort, or its rows that were not found",
    "Returns a CSV file that identifies patients. It is never a part of the order's volumes.",
    example={"id": "5f1c0a9be2d4", "table": "keys"},
)

STUDIES_BY_VALUE = Call(
    "storage",
    "studies-by-value",
    StudiesByValueRequest,
    FoundStudy,
    "read",
    is_search=True,
    audit=LISTED,
)
