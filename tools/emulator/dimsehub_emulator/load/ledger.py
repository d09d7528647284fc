"""What the archive has promised, one exam to a line. The audit needs only this and the moulds."""

from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel, ValidationError

from dimsehub.errors import UsageError

LEDGER = "ledger.jsonl"


class SentInstance(BaseModel):
    mould: str  # the name of its file
    is_acknowledged: bool = False


class ReceivedReport(BaseModel):
    transaction_uid: str
    at: float  # by the monotonic clock, which a machine's processes share
    committed: list[str]


class CommitmentRecord(BaseModel):
    """A request for commitment that was acknowledged."""

    transaction_uid: str
    at: float
    instances: list[str]  # a decoy among them is no instance of the exam
    committed: list[str] | None = None  # None until its report


class ExamRecord(BaseModel):
    device: str
    salt: str
    study_uid: str
    step_uid: str
    step_status: str = ""  # the last that was acknowledged
    instances: dict[str, SentInstance] = {}
    commitments: list[CommitmentRecord] = []


def read_records(folder: Path) -> Iterator[ExamRecord]:
    with (folder / LEDGER).open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                yield ExamRecord.model_validate_json(line)
            except ValidationError:
                raise UsageError(f"Line {number} of {file.name} is damaged.") from None
