"""The upper layer state machine: which PDU may be sent or received when (PS3.8 Table 9-10).

This module does no I/O and has no clock. Opening the connection (Sta1 and Sta4) is left to the
socket, so a machine exists only while there is a connection. Comments name the standard's actions.
"""

from enum import Enum, IntEnum

from dimsehub.dicom.net.errors import AbortReason, AssociationError, ProtocolViolation


class PduType(IntEnum):
    """The PDU types, each with the value of its first byte (PS3.8 9.3)."""

    ASSOCIATE_RQ = 1
    ASSOCIATE_AC = 2
    ASSOCIATE_RJ = 3
    DATA = 4
    RELEASE_RQ = 5
    RELEASE_RP = 6
    ABORT = 7


class UpperLayerState(Enum):
    """The states, each with its name in PS3.8 9.2.1. Sta9 to Sta12 are release collisions."""

    CLOSED = "Sta1"
    AWAITING_REQUEST = "Sta2"
    AWAITING_LOCAL_RESPONSE = "Sta3"
    CONNECTED = "Sta4"
    AWAITING_RESPONSE = "Sta5"
    ESTABLISHED = "Sta6"
    AWAITING_RELEASE_RP = "Sta7"
    AWAITING_LOCAL_RELEASE = "Sta8"
    COLLISION_REQUESTOR_TO_SEND = "Sta9"
    COLLISION_ACCEPTOR_WAITING = "Sta10"
    COLLISION_REQUESTOR_WAITING = "Sta11"
    COLLISION_ACCEPTOR_TO_SEND = "Sta12"
    AWAITING_CLOSE = "Sta13"


_ON_SEND = {
    (UpperLayerState.CONNECTED, PduType.ASSOCIATE_RQ): UpperLayerState.AWAITING_RESPONSE,  # AE-2
    (
        UpperLayerState.AWAITING_LOCAL_RESPONSE,
        PduType.ASSOCIATE_AC,
    ): UpperLayerState.ESTABLISHED,  # AE-7
    (
        UpperLayerState.AWAITING_LOCAL_RESPONSE,
        PduType.ASSOCIATE_RJ,
    ): UpperLayerState.AWAITING_CLOSE,  # AE-8
    (UpperLayerState.ESTABLISHED, PduType.DATA): UpperLayerState.ESTABLISHED,  # DT-1
    (UpperLayerState.ESTABLISHED, PduType.RELEASE_RQ): UpperLayerState.AWAITING_RELEASE_RP,  # AR-1
    (
        UpperLayerState.AWAITING_LOCAL_RELEASE,
        PduType.DATA,
    ): UpperLayerState.AWAITING_LOCAL_RELEASE,  # AR-7
    (
        UpperLayerState.AWAITING_LOCAL_RELEASE,
        PduType.RELEASE_RP,
    ): UpperLayerState.AWAITING_CLOSE,  # AR-4
    (
        UpperLayerState.COLLISION_REQUESTOR_TO_SEND,
        PduType.RELEASE_RP,
    ): UpperLayerState.COLLISION_REQUESTOR_WAITING,  # AR-9
    (
        UpperLayerState.COLLISION_ACCEPTOR_TO_SEND,
        PduType.RELEASE_RP,
    ): UpperLayerState.AWAITING_CLOSE,  # AR-4
}
_ON_RECEIVE = {
    (
        UpperLayerState.AWAITING_REQUEST,
        PduType.ASSOCIATE_RQ,
    ): UpperLayerState.AWAITING_LOCAL_RESPONSE,  # AE-6
    (UpperLayerState.AWAITING_RESPONSE, PduType.ASSOCIATE_AC): UpperLayerState.ESTABLISHED,  # AE-3
    (UpperLayerState.AWAITING_RESPONSE, PduType.ASSOCIATE_RJ): UpperLayerState.CLOSED,  # AE-4
    (UpperLayerState.ESTABLISHED, PduType.DATA): UpperLayerState.ESTABLISHED,  # DT-2
    (
        UpperLayerState.ESTABLISHED,
        PduType.RELEASE_RQ,
    ): UpperLayerState.AWAITING_LOCAL_RELEASE,  # AR-2
    (
        UpperLayerState.AWAITING_RELEASE_RP,
        PduType.DATA,
    ): UpperLayerState.AWAITING_RELEASE_RP,  # AR-6
    (UpperLayerState.AWAITING_RELEASE_RP, PduType.RELEASE_RP): UpperLayerState.CLOSED,  # AR-3
    (
        UpperLayerState.COLLISION_ACCEPTOR_WAITING,
        PduType.RELEASE_RP,
    ): UpperLayerState.COLLISION_ACCEPTOR_TO_SEND,  # AR-10
    (
        UpperLayerState.COLLISION_REQUESTOR_WAITING,
        PduType.RELEASE_RP,
    ): UpperLayerState.CLOSED,  # AR-3
}


def after_sending(state: UpperLayerState, pdu: PduType) -> UpperLayerState:
    """Return the next state, or raise `AssociationError` if the PDU must not be sent now."""
    if pdu is PduType.ABORT and state not in (
        UpperLayerState.CLOSED,
        UpperLayerState.AWAITING_CLOSE,
    ):
        return UpperLayerState.AWAITING_CLOSE  # AA-1, AA-8
    if (state, pdu) not in _ON_SEND:
        raise AssociationError("The association has ended.")
    return _ON_SEND[state, pdu]


def after_receiving(state: UpperLayerState, pdu: PduType, *, is_requestor: bool) -> UpperLayerState:
    """Return the next state, or raise `ProtocolViolation` if the PDU is not expected now."""
    if pdu is PduType.ABORT:
        return UpperLayerState.CLOSED  # AA-2, AA-3
    if (state, pdu) == (UpperLayerState.AWAITING_RELEASE_RP, PduType.RELEASE_RQ):  # AR-8
        return (
            UpperLayerState.COLLISION_REQUESTOR_TO_SEND
            if is_requestor
            else UpperLayerState.COLLISION_ACCEPTOR_WAITING
        )
    if (state, pdu) not in _ON_RECEIVE:
        raise ProtocolViolation(f"an unexpected {pdu.name} PDU", AbortReason.UNEXPECTED_PDU)
    return _ON_RECEIVE[state, pdu]


def may_send(state: UpperLayerState, pdu: PduType) -> bool:
    return (state, pdu) in _ON_SEND
