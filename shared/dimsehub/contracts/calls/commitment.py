"""Calls to the commitment service about storage commitment transactions."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_rules import NO_PATIENT, by_handler
from dimsehub.contracts.call import Call, Request, Uid
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.paging import Offset
from dimsehub.dicom.commitment import CommitmentReport

CommitmentRole = Literal["scp", "scu"]
TransactionState = Literal[
    "checking", "reporting", "asking", "awaiting", "done", "refused", "expired", "cancelled"
]


class TransactionFilter(Request):
    """Selects storage commitment transactions."""

    states: list[TransactionState] = []
    """Only transactions in one of these states. An empty list means any state."""
    peer: str | None = None
    """Only transactions with the device or archive that has this AE title."""
    study: Uid | None = None
    """Only transactions that include instances of the study with this Study Instance UID."""
    limit: int = Field(default=100, ge=1, le=100_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class TransactionView(BaseModel):
    """A storage commitment transaction."""

    id: str
    """The hub's ID for the transaction."""
    transaction_uid: str
    """The DICOM Transaction UID."""
    role: CommitmentRole
    """The hub's role: `scp` if a device sent the request, and `scu` if the hub sent it."""
    peer: str
    """The AE title of the device or the archive."""
    state: TransactionState
    """As SCP, the hub is first `checking` the instances and then `reporting` to the device. As SCU,
    it is first `asking` the archive and then `awaiting` the report. `done` means that the report
    was delivered, although it may list failures. The other states mean that no report was."""
    reason: str
    """Why the transaction is delayed or has failed. It is empty if there is nothing to say."""
    instances: int
    """The number of instances in the request."""
    committed: int | None
    """The number of committed instances, or null until there is a result."""
    created: datetime
    """When the transaction began."""
    expires: datetime | None
    """When the hub will stop trying, or null if the transaction has ended."""
    studies: list[str] = []
    """The Study Instance UIDs of the instances, as far as the hub knows them."""
    failures: dict[str, str] = {}
    """The failure reason by SOP Instance UID. Only `commitment/explain` fills this in."""


class CommitmentDecision(BaseModel):
    """The report for a device's request. A response without a report is a keep-alive."""

    report: CommitmentReport | None = None


TRANSACTIONS = Call(
    "commitment", "transactions", TransactionFilter, TransactionView, "read", audit=NO_PATIENT
).public(
    "List storage commitment transactions",
    "Returns the matching transactions of both roles, newest first.",
    example={"states": ["expired", "refused"]},
)
EXPLAIN = Call(
    "commitment", "explain", IdRequest, TransactionView, "read", audit=NO_PATIENT
).public(
    "Get a transaction with its failed instances",
    "`id` is the hub's ID, the beginning of that ID, or the Transaction UID.",
    example={"id": "5f1c0a9be2d4"},
)
RETRY = Call("commitment", "retry", IdRequest, TransactionView, "operate", audit=NO_PATIENT).public(
    "Retry a transaction",
    "An open transaction skips its back-off. If it has ended or is awaiting a report, the hub "
    "checks and reports again as SCP, or sends a request with a new Transaction UID as SCU.",
    example={"id": "5f1c0a9be2d4"},
)
CANCEL = Call(
    "commitment", "cancel", IdRequest, TransactionView, "operate", audit=by_handler("job-cancelled")
).public(
    "Cancel a transaction",
    "Ends an open transaction. If the hub is the SCU, the instances become `waived` for that peer.",
    example={"id": "5f1c0a9be2d4"},
)

# The gateway waits for the report, so that it can send it on the device's own association.
DECISION = Call("commitment", "decision", IdRequest, CommitmentDecision, "read", audit=NO_PATIENT)
# The gateway has delivered that report, so the transaction is done.
ANSWERED = Call("commitment", "answered", IdRequest, TransactionView, audit=NO_PATIENT)


def open_association_key(request_id: str) -> str:
    """Return the state store key that is set while a gateway can report to the requester.

    That is possible for as long as the association that brought the request is open.
    """
    return f"reporting:{request_id}"
