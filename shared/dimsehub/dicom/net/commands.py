"""DIMSE command sets (PS3.7 9.3, 10.3 and Annex E)."""

import struct
from enum import IntEnum
from typing import Any, NamedTuple

from dimsehub.dicom.elements import MalformedDataSet, tag_of, vr_of
from dimsehub.dicom.net.errors import ProtocolViolation
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.uids import IMPLICIT

_RESPONSE = 0x8000
_NO_DATA_SET = 0x0101


class Operation(IntEnum):
    C_STORE = 0x0001
    C_GET = 0x0010
    C_FIND = 0x0020
    C_MOVE = 0x0021
    C_ECHO = 0x0030
    N_EVENT_REPORT = 0x0100
    N_GET = 0x0110
    N_SET = 0x0120
    N_ACTION = 0x0130
    N_CREATE = 0x0140
    N_DELETE = 0x0150
    C_CANCEL = 0x0FFF

    @property
    def label(self) -> str:
        return self.name.replace("_", "-")


class Command(NamedTuple):
    """A request, or with `status` a response. What is None is not sent."""

    operation: Operation
    has_data_set: bool = False
    sop_class_uid: str | None = None
    requested_sop_class_uid: str | None = None
    message_id: int | None = None
    responding_to: int | None = None
    move_destination: str | None = None
    priority: int | None = None
    status: int | None = None
    offending_tags: tuple[int, ...] | None = None
    error_comment: str | None = None
    sop_instance_uid: str | None = None
    requested_sop_instance_uid: str | None = None
    event_type: int | None = None
    action_type: int | None = None
    remaining: int | None = None
    completed: int | None = None
    failed: int | None = None
    warned: int | None = None
    move_originator: str | None = None
    move_originator_message_id: int | None = None
    error_id: int | None = None
    attribute_tags: tuple[int, ...] | None = None

    def response(self, status: int, **values: Any) -> "Command":
        """The response to this request."""
        response = Command(
            self.operation,
            sop_class_uid=self.sop_class_uid or self.requested_sop_class_uid,
            sop_instance_uid=self.sop_instance_uid or self.requested_sop_instance_uid,
            event_type=self.event_type,
            action_type=self.action_type,
            responding_to=self.message_id,
            status=status,
        )
        return response._replace(**values) if values else response

    def encode(self) -> bytes:
        values = {tag: v for tag, name in _NAMES.items() if (v := getattr(self, name)) is not None}
        values[_COMMAND_FIELD] = self.operation | (0 if self.status is None else _RESPONSE)
        values[_DATA_SET_TYPE] = 1 if self.has_data_set else _NO_DATA_SET
        body = b"".join(_encode(tag, value) for tag, value in sorted(values.items()))
        return struct.pack("<HHLL", 0, 0, 4, len(body)) + body

    @classmethod
    def decode(cls, data: bytes) -> "Command":
        try:
            values = {
                tag: _decode(tag, value)
                for tag, (_, value) in parse_data_set(data, IMPLICIT).items()
                if value and isinstance(value, bytes) and (tag in _NAMES or tag in _FRAMING)
            }
            command_field = values.pop(_COMMAND_FIELD)
            operation = Operation(command_field & ~_RESPONSE)
            has_data_set = values.pop(_DATA_SET_TYPE) != _NO_DATA_SET
        except (MalformedDataSet, KeyError, ValueError, struct.error):
            raise ProtocolViolation("a malformed command") from None
        command = cls(operation, has_data_set, **{_NAMES[tag]: v for tag, v in values.items()})
        if command_field & _RESPONSE:
            whole = command.status is not None and command.responding_to is not None
        else:
            command = command if command.status is None else command._replace(status=None)
            whole = operation is Operation.C_CANCEL or command.message_id is not None
        if not whole:
            raise ProtocolViolation(f"a {operation.label} message without its ID or status")
        return command


_KEYWORDS = {
    "sop_class_uid": "AffectedSOPClassUID",
    "requested_sop_class_uid": "RequestedSOPClassUID",
    "message_id": "MessageID",
    "responding_to": "MessageIDBeingRespondedTo",
    "move_destination": "MoveDestination",
    "priority": "Priority",
    "status": "Status",
    "offending_tags": "OffendingElement",
    "error_comment": "ErrorComment",
    "error_id": "ErrorID",
    "attribute_tags": "AttributeIdentifierList",
    "sop_instance_uid": "AffectedSOPInstanceUID",
    "requested_sop_instance_uid": "RequestedSOPInstanceUID",
    "event_type": "EventTypeID",
    "action_type": "ActionTypeID",
    "remaining": "NumberOfRemainingSuboperations",
    "completed": "NumberOfCompletedSuboperations",
    "failed": "NumberOfFailedSuboperations",
    "warned": "NumberOfWarningSuboperations",
    "move_originator": "MoveOriginatorApplicationEntityTitle",
    "move_originator_message_id": "MoveOriginatorMessageID",
}
_NAMES = {tag_of(keyword): name for name, keyword in _KEYWORDS.items()}
_FRAMING = _COMMAND_FIELD, _DATA_SET_TYPE = tag_of("CommandField"), tag_of("CommandDataSetType")


def _encode(tag: int, value: Any) -> bytes:
    match vr_of(tag):
        case "US":
            data = struct.pack("<H", min(value, 0xFFFF))  # a count can outgrow its field
        case "AT":
            data = b"".join(struct.pack("<HH", each >> 16, each & 0xFFFF) for each in value)
        case vr:
            data = value.replace("\\", "/").encode("ascii", "replace")[:64]
            data += (b"\0" if vr == "UI" else b" ") * (len(data) % 2)
    return struct.pack("<HHL", 0, tag, len(data)) + data


def _decode(tag: int, data: bytes) -> Any:
    match vr_of(tag):
        case "US":
            return struct.unpack("<H", data)[0]
        case "AT":
            return tuple(group << 16 | number for group, number in struct.iter_unpack("<HH", data))
        case _:
            return data.decode("latin_1").strip(" \0")
