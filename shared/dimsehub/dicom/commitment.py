"""The messages of the Storage Commitment Push Model (PS3.4 Annex J)."""

from typing import NamedTuple, Self

from pydantic import BaseModel

from dimsehub.dicom import attributes, status, uids
from dimsehub.dicom.attributes import Attributes, encode_attributes, items, text
from dimsehub.dicom.net.association import Association, DimseRequest
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.messages import DimseResponse
from dimsehub.dicom.net.negotiation import AcceptedContext
from dimsehub.dicom.status import DimseFailure

COMMITMENT_PUSH_MODEL = "1.2.840.10008.1.20.1"
_WELL_KNOWN_INSTANCE = "1.2.840.10008.1.20.1.1"

# The values of Failure Reason (PS3.3 C.14.1.1).
PROCESSING_FAILURE = 0x0110
NO_SUCH_INSTANCE = 0x0112
CLASS_CONFLICT = 0x0119
CLASS_NOT_SUPPORTED = 0x0122
DUPLICATE_TRANSACTION = 0x0131
RESOURCE_LIMITATION = 0x0213
_FAILURE_REASONS = {
    PROCESSING_FAILURE: "processing failure",
    NO_SUCH_INSTANCE: "no such instance",
    CLASS_CONFLICT: "the instance has a different SOP class",
    CLASS_NOT_SUPPORTED: "SOP class not supported",
    DUPLICATE_TRANSACTION: "the Transaction UID is in use",
    RESOURCE_LIMITATION: "resource limitation",
}

# DIMSE statuses (PS3.7 Annex C).
_NO_SUCH_EVENT_TYPE = 0x0113
_INVALID_ARGUMENT = 0x0115
_NO_SUCH_ACTION = 0x0123


def explain_failure_reason(code: int) -> str:
    return f"{code:04X} ({_FAILURE_REASONS.get(code, 'unknown reason')})"


class SopReference(NamedTuple):
    """The SOP class and SOP instance UIDs of one instance."""

    sop_class_uid: str
    sop_instance_uid: str

    def item(self) -> Attributes:
        """Return this reference as an item of Referenced SOP Sequence."""
        return attributes.sop_reference_item(*self)


class CommitmentRequest(BaseModel):
    """The N-ACTION with which an SCU requests storage commitment for a list of instances."""

    transaction_uid: str
    references: list[SopReference]

    @classmethod
    async def read(cls, request: DimseRequest) -> Self:
        """Read an incoming N-ACTION. Raises `DimseFailure` if it is invalid."""
        command = request.command
        if command.requested_sop_instance_uid != _WELL_KNOWN_INSTANCE:
            raise DimseFailure(
                NO_SUCH_INSTANCE, f"The SOP Instance UID must be {_WELL_KNOWN_INSTANCE}"
            )
        if command.action_type != 1:
            raise DimseFailure(_NO_SUCH_ACTION, "The Action Type ID must be 1")
        uid, data_set = await _read_transaction(request)
        references = [_read_reference(item) for item in items(data_set, "ReferencedSOPSequence")]
        if not references:
            raise DimseFailure(_INVALID_ARGUMENT, "ReferencedSOPSequence is missing or empty")
        return cls(transaction_uid=uid, references=list(dict.fromkeys(references)))

    async def send(
        self, association: Association, context: AcceptedContext, extra: Attributes | None = None
    ) -> DimseResponse:
        """Send the N-ACTION, with any further attributes, and return the peer's response."""
        command = Command(
            Operation.N_ACTION,
            requested_sop_class_uid=COMMITMENT_PUSH_MODEL,
            requested_sop_instance_uid=_WELL_KNOWN_INSTANCE,
            action_type=1,
        )
        referenced = [reference.item() for reference in self.references]
        information: Attributes = {
            "TransactionUID": self.transaction_uid,
            "ReferencedSOPSequence": referenced,
            **(extra or {}),
        }
        return await _send_request(association, context, command, information)


class CommitmentReport(BaseModel):
    """The N-EVENT-REPORT with which an SCP says which instances it has committed."""

    transaction_uid: str
    committed: list[SopReference]
    failed: list[tuple[SopReference, int]]  # each with its Failure Reason

    @classmethod
    async def read(cls, request: DimseRequest) -> Self:
        """Read an incoming N-EVENT-REPORT. Raises `DimseFailure` if it is invalid."""
        if request.command.event_type not in (1, 2):
            raise DimseFailure(_NO_SUCH_EVENT_TYPE, "The Event Type ID must be 1 or 2")
        uid, data_set = await _read_transaction(request)
        failed = []
        for item in items(data_set, "FailedSOPSequence"):
            reason = text(item, "FailureReason")
            failed.append(
                (_read_reference(item), int(reason) if reason.isdecimal() else PROCESSING_FAILURE)
            )
        committed = [_read_reference(item) for item in items(data_set, "ReferencedSOPSequence")]
        return cls(transaction_uid=uid, committed=committed, failed=failed)

    async def send(
        self, association: Association, context: AcceptedContext, retrieve_ae: str
    ) -> DimseResponse:
        """Send the N-EVENT-REPORT, and return the peer's response."""
        command = Command(
            Operation.N_EVENT_REPORT,
            sop_class_uid=COMMITMENT_PUSH_MODEL,
            sop_instance_uid=_WELL_KNOWN_INSTANCE,
            event_type=2 if self.failed else 1,
        )
        information: Attributes = {"TransactionUID": self.transaction_uid}
        if self.committed:
            information["RetrieveAETitle"] = retrieve_ae
            information["ReferencedSOPSequence"] = [
                reference.item() for reference in self.committed
            ]
        if self.failed:
            failures = [
                reference.item() | {"FailureReason": str(reason)}
                for reference, reason in self.failed
            ]
            information["FailedSOPSequence"] = failures
        return await _send_request(association, context, command, information)


async def _read_transaction(request: DimseRequest) -> tuple[str, Attributes]:
    """Return the Transaction UID and the whole data set of a request."""
    if (
        request.command.requested_sop_class_uid or request.command.sop_class_uid
    ) != COMMITMENT_PUSH_MODEL:
        raise DimseFailure(
            status.SOP_CLASS_NOT_SUPPORTED,
            "The SOP class differs from that of the presentation context",
        )
    data_set = await request.read_attributes()
    if not uids.is_usable_uid(text(data_set, "TransactionUID")):
        raise DimseFailure(_INVALID_ARGUMENT, "TransactionUID is missing or invalid")
    return text(data_set, "TransactionUID"), data_set


def _read_reference(item: Attributes) -> SopReference:
    reference = SopReference(
        text(item, "ReferencedSOPClassUID"), text(item, "ReferencedSOPInstanceUID")
    )
    if not all(map(uids.is_usable_uid, reference)):
        raise DimseFailure(_INVALID_ARGUMENT, "An item lacks its SOP class or instance UID")
    return reference


async def _send_request(
    association: Association, context: AcceptedContext, command: Command, information: Attributes
) -> DimseResponse:
    data = encode_attributes(information, context.transfer_syntax)
    return await (await association.request(context, command, data)).response()
