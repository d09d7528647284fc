"""The messages of the Storage Commitment Push Model (PS3.4 Annex J)."""

from typing import NamedTuple, Self

from pydantic import BaseModel

from dimsehub.dicom import attributes, status, uids
from dimsehub.dicom.attributes import Attributes, encode_attributes, items, text
from dimsehub.dicom.net.association import Association, Request
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.messages import Response
from dimsehub.dicom.net.negotiation import Context
from dimsehub.dicom.status import Refusal

PUSH_MODEL = "1.2.840.10008.1.20.1"
_WELL_KNOWN_INSTANCE = "1.2.840.10008.1.20.1.1"

# Failure Reason, PS3.3 C.14.1.1
PROCESSING_FAILURE, NO_SUCH_INSTANCE, CLASS_CONFLICT = 0x0110, 0x0112, 0x0119
CLASS_NOT_SUPPORTED, DUPLICATE_TRANSACTION, RESOURCE_LIMITATION = 0x0122, 0x0131, 0x0213
_REASONS = {
    PROCESSING_FAILURE: "processing failure",
    NO_SUCH_INSTANCE: "no such instance",
    CLASS_CONFLICT: "the instance is of another class",
    CLASS_NOT_SUPPORTED: "class not supported",
    DUPLICATE_TRANSACTION: "the Transaction UID is in use",
    RESOURCE_LIMITATION: "resource limitation",
}
_NO_SUCH_EVENT_TYPE, _INVALID_ARGUMENT, _NO_SUCH_ACTION = 0x0113, 0x0115, 0x0123


def explain_reason(code: int) -> str:
    return f"{code:04X} ({_REASONS.get(code, 'unknown reason')})"


class Reference(NamedTuple):
    sop_class_uid: str
    sop_instance_uid: str

    def item(self) -> Attributes:
        return attributes.reference(*self)


class Ask(BaseModel):
    transaction_uid: str
    references: list[Reference]

    @classmethod
    async def read(cls, request: Request) -> Self:
        command = request.command
        if command.requested_sop_instance_uid != _WELL_KNOWN_INSTANCE:
            raise Refusal(NO_SUCH_INSTANCE, f"The SOP instance is {_WELL_KNOWN_INSTANCE}")
        if command.action_type != 1:
            raise Refusal(_NO_SUCH_ACTION, "The only action type is 1")
        uid, found = await _information(request)
        references = [_reference(item) for item in items(found, "ReferencedSOPSequence")]
        if not references:
            raise Refusal(_INVALID_ARGUMENT, "ReferencedSOPSequence is missing or empty")
        return cls(transaction_uid=uid, references=list(dict.fromkeys(references)))

    async def send(
        self, association: Association, context: Context, more: Attributes | None = None
    ) -> Response:
        command = Command(
            Operation.N_ACTION,
            requested_sop_class_uid=PUSH_MODEL,
            requested_sop_instance_uid=_WELL_KNOWN_INSTANCE,
            action_type=1,
        )
        listed = [reference.item() for reference in self.references]
        information: Attributes = {
            "TransactionUID": self.transaction_uid,
            "ReferencedSOPSequence": listed,
            **(more or {}),
        }
        return await _exchange(association, context, command, information)


class Report(BaseModel):
    transaction_uid: str
    committed: list[Reference]
    failed: list[tuple[Reference, int]]

    @classmethod
    async def read(cls, request: Request) -> Self:
        if request.command.event_type not in (1, 2):
            raise Refusal(_NO_SUCH_EVENT_TYPE, "The event type is 1 or 2")
        uid, found = await _information(request)
        failed = [
            (_reference(item), int(reason) if reason.isdecimal() else PROCESSING_FAILURE)
            for item in items(found, "FailedSOPSequence")
            for reason in [text(item, "FailureReason")]
        ]
        committed = [_reference(item) for item in items(found, "ReferencedSOPSequence")]
        return cls(transaction_uid=uid, committed=committed, failed=failed)

    async def send(self, association: Association, context: Context, retrieve_ae: str) -> Response:
        command = Command(
            Operation.N_EVENT_REPORT,
            sop_class_uid=PUSH_MODEL,
            sop_instance_uid=_WELL_KNOWN_INSTANCE,
            event_type=2 if self.failed else 1,
        )
        information: Attributes = {"TransactionUID": self.transaction_uid}
        if self.committed:
            information["RetrieveAETitle"] = retrieve_ae
            information["ReferencedSOPSequence"] = [each.item() for each in self.committed]
        if self.failed:
            failures = [each.item() | {"FailureReason": str(why)} for each, why in self.failed]
            information["FailedSOPSequence"] = failures
        return await _exchange(association, context, command, information)


async def _information(request: Request) -> tuple[str, Attributes]:
    if (request.command.requested_sop_class_uid or request.command.sop_class_uid) != PUSH_MODEL:
        raise Refusal(status.SOP_CLASS_NOT_SUPPORTED, "SOP class is not that of its context")
    found = await request.read_attributes()
    if not uids.is_usable(text(found, "TransactionUID")):
        raise Refusal(_INVALID_ARGUMENT, "TransactionUID is missing or is no UID")
    return text(found, "TransactionUID"), found


def _reference(item: Attributes) -> Reference:
    found = Reference(text(item, "ReferencedSOPClassUID"), text(item, "ReferencedSOPInstanceUID"))
    if not all(map(uids.is_usable, found)):
        raise Refusal(_INVALID_ARGUMENT, "An item lacks its SOP class or instance UID")
    return found


async def _exchange(
    association: Association, context: Context, command: Command, information: Attributes
) -> Response:
    data = encode_attributes(information, context.transfer_syntax)
    return await (await association.ask(context, command, data)).response()
