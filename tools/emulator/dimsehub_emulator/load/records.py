"""This module defines the file in which a load records what the archive has acknowledged.

Each line is one exam, as JSON. The audit needs only this file and the template instances.
"""

from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel, ValidationError

from dimsehub.errors import UsageError

RECORDS_FILE = "ledger.jsonl"


class SentInstance(BaseModel):
    """A SentInstance is one instance of an exam."""

    mould: str  # the file name of the template instance from which it was made
    is_acknowledged: bool = False


class ReceivedReport(BaseModel):
    """A ReceivedReport is a storage commitment report that has reached a device."""

    transaction_uid: str
    at: float  # time.monotonic(), which all processes on a machine share
    committed: list[str]


class CommitmentRecord(BaseModel):
    """A CommitmentRecord is a storage commitment request that the archive has acknowledged."""

    transaction_uid: str
    at: float
    instances: list[str]  # may include a decoy, which is not an instance of the exam
    committed: list[str] | None = None  # None until the report arrives


class ExamRecord(BaseModel):
    """An ExamRecord says what was sent in one exam, and what the peers acknowledged."""

    device: str
    salt: str  # from which `IdentityMapper` derives the UIDs and the patient
    study_uid: str
    step_uid: str  # of the MPPS
    step_status: str = ""  # the last MPPS status that was acknowledged
    instances: dict[str, SentInstance] = {}
    commitments: list[CommitmentRecord] = []


def read_records(folder: Path) -> Iterator[ExamRecord]:
    with (folder / RECORDS_FILE).open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                yield ExamRecord.model_validate_json(line)
            except ValidationError:
                raise UsageError(f"Line {number} of {file.name} is damaged.") from None
