"""Encode and decode DIMSE command sets (PS3.7 9.3, 10.3 and Annex E)."""

import struct
from enum import IntEnum
from typing import Any, NamedTuple

from dimsehub.dicom.elements import tag_of, vr_of
from dimsehub.dicom.net.errors import ProtocolViolation

_HEADER = struct.Struct("<HHL")  # group, element and length
_US_ELEMENT = struct.Struct("<HHLH")
_RESPONSE_BIT = 0x8000  # in Command Field
_NO_DATA_SET = 0x0101  # a value of Command Data Set Type


class Operation(IntEnum):
    """The DIMSE operations, each with the Command Field value of its request."""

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
        """Return the name as the standard writes it, such as `C-STORE`."""
        return self.name.replace("_", "-")


class Command(NamedTuple):
    """The command set of a DIMSE message. It is a response if it has a `status`.

    Fields that are None are not sent. `_KEYWORDS` gives the DICOM keyword of each field.
    """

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
        """Build the response to this request. `values` set further fields."""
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
        command_field = self.operation | (0 if self.status is None else _RESPONSE_BIT)
        data_set_type = 1 if self.has_data_set else _NO_DATA_SET
        values = (command_field, data_set_type, *self[2:])
        body = b"".join(
            [
                _encode_element(tag, vr, values[index])
                for tag, (index, vr) in _FIELDS.items()
                if values[index] is not None
            ]
        )
        return struct.pack("<HHLL", 0, 0, 4, len(body)) + body

    @classmethod
    def decode(cls, data: bytes) -> "Command":
        """Parse a command set, or raise `ProtocolViolation`."""
        try:
            command_field, data_set_type, *values = _decode_values(data)
            if command_field is None or data_set_type is None:
                raise ValueError
            operation = Operation(command_field & ~_RESPONSE_BIT)
        except (ValueError, struct.error):
            raise ProtocolViolation("a malformed command") from None
        command = cls(operation, data_set_type != _NO_DATA_SET, *values)
        if command_field & _RESPONSE_BIT:
            is_complete = command.status is not None and command.responding_to is not None
        else:
            if command.status is not None:  # it would make the request look like a response
                command = command._replace(status=None)
            is_complete = operation is Operation.C_CANCEL or command.message_id is not None
        if not is_complete:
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
# Maps each tag, in ascending order, to its field's index in `Command` and its VR.
_FIELDS = {
    tag: (Command._fields.index(name), vr_of(tag))
    for tag, name in sorted((tag_of(keyword), name) for name, keyword in _KEYWORDS.items())
}


def _decode_values(data: bytes) -> list[Any]:
    """Return the values in the order of the fields of `Command`, with None for absent ones.

    A command set has no sequences, and is always Implicit VR Little Endian (PS3.7 6.3.1).
    """
    values: list[Any] = [None] * len(_FIELDS)
    end = 0
    while end + _HEADER.size <= len(data):
        group, number, length = _HEADER.unpack_from(data, end)
        end += _HEADER.size + length
        if length and not group and number in _FIELDS:
            index, vr = _FIELDS[number]
            values[index] = _decode_value(vr, data[end - length : end])
    if end > len(data) or any(data[end:]):
        raise ValueError
    return values


def _encode_element(tag: int, vr: str, value: Any) -> bytes:
    match vr:
        case "US":
            return _US_ELEMENT.pack(0, tag, 2, min(value, 0xFFFF))  # a count can exceed 16 bits
        case "AT":
            data = b"".join(
                struct.pack("<HH", value_tag >> 16, value_tag & 0xFFFF) for value_tag in value
            )
        case _:
            data = value.replace("\\", "/").encode("ascii", "replace")[:64]
            data += (b"\0" if vr == "UI" else b" ") * (len(data) % 2)
    return _HEADER.pack(0, tag, len(data)) + data


def _decode_value(vr: str, data: bytes) -> Any:
    match vr:
        case "US":
            return struct.unpack("<H", data)[0]
        case "AT":
            return tuple(group << 16 | number for group, number in struct.iter_unpack("<HH", data))
        case _:
            return data.decode("latin_1").strip(" \0")
