"""DIMSE command sets (PS3.7 9.3, 10.3 and Annex E)."""

import struct
from enum import IntEnum
from typing import Any, NamedTuple

from dimsehub.dicom.elements import tag_of, vr_of
from dimsehub.dicom.net.errors import ProtocolViolation

_HEADER, _NUMBER = struct.Struct("<HHL"), struct.Struct("<HHLH")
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
        command_field = self.operation | (0 if self.status is None else _RESPONSE)
        values = (command_field, 1 if self.has_data_set else _NO_DATA_SET, *self[2:])
        body = b"".join(
            [
                _encode(tag, vr, values[place])
                for tag, (place, vr) in _FIELDS.items()
                if values[place] is not None
            ]
        )
        return struct.pack("<HHLL", 0, 0, 4, len(body)) + body

    @classmethod
    def decode(cls, data: bytes) -> "Command":
        try:
            command_field, data_set_type, *values = _values(data)
            if command_field is None or data_set_type is None:
                raise ValueError
            operation = Operation(command_field & ~_RESPONSE)
        except (ValueError, struct.error):
            raise ProtocolViolation("a malformed command") from None
        command = cls(operation, data_set_type != _NO_DATA_SET, *values)
        if command_field & _RESPONSE:
            whole = command.status is not None and command.responding_to is not None
        else:
            command = command if command.status is None else command._replace(status=None)
            whole = operation is Operation.C_CANCEL or command.message_id is not None
        if not whole:
            raise ProtocolViolation(f"a {operation.label} message without its ID or status")
        return command


_KEYWORDS = {
    "operation": "CommandField",
    "has_data_set": "CommandDataSetType",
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
# In the order of their tags, each with its place in a `Command` and its VR.
_FIELDS = {
    tag: (Command._fields.index(name), vr_of(tag))
    for tag, name in sorted((tag_of(keyword), name) for name, keyword in _KEYWORDS.items())
}


def _values(data: bytes) -> list[Any]:
    """A command set is flat, and always implicit VR little endian (PS3.7 6.3.1)."""
    values: list[Any] = [None] * len(_FIELDS)
    end = 0
    while end + _HEADER.size <= len(data):
        group, number, length = _HEADER.unpack_from(data, end)
        end += _HEADER.size + length
        if length and not group and number in _FIELDS:
            place, vr = _FIELDS[number]
            values[place] = _decode(vr, data[end - length : end])
    if end > len(data) or any(data[end:]):
        raise ValueError
    return values


def _encode(tag: int, vr: str, value: Any) -> bytes:
    match vr:
        case "US":
            return _NUMBER.pack(0, tag, 2, min(value, 0xFFFF))  # a count can outgrow its field
        case "AT":
            data = b"".join(struct.pack("<HH", each >> 16, each & 0xFFFF) for each in value)
        case _:
            data = value.replace("\\", "/").encode("ascii", "replace")[:64]
            data += (b"\0" if vr == "UI" else b" ") * (len(data) % 2)
    return _HEADER.pack(0, tag, len(data)) + data


def _decode(vr: str, data: bytes) -> Any:
    match vr:
        case "US":
            return struct.unpack("<H", data)[0]
        case "AT":
            return tuple(group << 16 | number for group, number in struct.iter_unpack("<HH", data))
        case _:
            return data.decode("latin_1").strip(" \0")
