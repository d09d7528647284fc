"""Calls to the commitment service."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_rules import NO_PATIENT, by_handler
from dimsehub.contracts.call import Call, Question, Uid
from dimsehub.contracts.calls.jobs import ById
from dimsehub.dicom.commitment import Report

Role = Literal["scp", "scu"]  # ours: a device asked us, or we asked an archive
State = Literal[
    "checking", "reporting", "asking", "awaiting", "done", "refused", "expired", "cancelled"
]


class TransactionFilter(Question):
    states: list[State] = []  # none: any
    peer: str | None = None
    study: Uid | None = None
    limit: int = Field(default=100, ge=1, le=100_000)


class TransactionView(BaseModel):
    id: str
    transaction_uid: str
    role: Role
    peer: str
    state: State
    reason: str
    instances: int
    committed: int | None  # None until there is a result
    created: datetime
    expires: datetime | None
    studies: list[str] = []  # as far as they are known
    failures: dict[str, str] = {}  # when explained: each failed instance with its reason


class Decision(BaseModel):
    """With no report, a sign that the wait goes on."""

    report: Report | None = None


TRANSACTIONS = Call(
    "commitment", "transactions", TransactionFilter, TransactionView, "read", audit=NO_PATIENT
)
EXPLAIN = Call("commitment", "explain", ById, TransactionView, "read", audit=NO_PATIENT)
RETRY = Call("commitment", "retry", ById, TransactionView, "operate", audit=NO_PATIENT)
CANCEL = Call(
    "commitment", "cancel", ById, TransactionView, "operate", audit=by_handler("job-cancelled")
)
DECISION = Call("commitment", "decision", ById, Decision, "read", audit=NO_PATIENT)
ANSWERED = Call("commitment", "answered", ById, TransactionView, audit=NO_PATIENT)


def holding_key(request_id: str) -> str:
    """In the shared state while a gateway can report on the requester's own association."""
    return f"reporting:{request_id}"
