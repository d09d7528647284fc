"""The upper layer state machine: which PDU may be sent or received when (PS3.8 Table 9-10).

It does no I/O and has no clock. Opening the connection (Sta1 and Sta4) is left to the socket, so a
machine exists only while there is a connection. Comments name the standard's actions.
"""

from enum import Enum, IntEnum

from dimsehub.dicom.net.errors import AbortReason, AssociationError, ProtocolViolation


class Pdu(IntEnum):
    """The PDU types, each with the value of its first byte (PS3.8 9.3)."""

    ASSOCIATE_RQ = 1
    ASSOCIATE_AC = 2
    ASSOCIATE_RJ = 3
    DATA = 4
    RELEASE_RQ = 5
    RELEASE_RP = 6
    ABORT = 7


class State(Enum):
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
    (State.CONNECTED, Pdu.ASSOCIATE_RQ): State.AWAITING_RESPONSE,  # AE-2
    (State.AWAITING_LOCAL_RESPONSE, Pdu.ASSOCIATE_AC): State.ESTABLISHED,  # AE-7
    (State.AWAITING_LOCAL_RESPONSE, Pdu.ASSOCIATE_RJ): State.AWAITING_CLOSE,  # AE-8
    (State.ESTABLISHED, Pdu.DATA): State.ESTABLISHED,  # DT-1
    (State.ESTABLISHED, Pdu.RELEASE_RQ): State.AWAITING_RELEASE_RP,  # AR-1
    (State.AWAITING_LOCAL_RELEASE, Pdu.DATA): State.AWAITING_LOCAL_RELEASE,  # AR-7
    (State.AWAITING_LOCAL_RELEASE, Pdu.RELEASE_RP): State.AWAITING_CLOSE,  # AR-4
    (State.COLLISION_REQUESTOR_TO_SEND, Pdu.RELEASE_RP): State.COLLISION_REQUESTOR_WAITING,  # AR-9
    (State.COLLISION_ACCEPTOR_TO_SEND, Pdu.RELEASE_RP): State.AWAITING_CLOSE,  # AR-4
}
_ON_RECEIVE = {
    (State.AWAITING_REQUEST, Pdu.ASSOCIATE_RQ): State.AWAITING_LOCAL_RESPONSE,  # AE-6
    (State.AWAITING_RESPONSE, Pdu.ASSOCIATE_AC): State.ESTABLISHED,  # AE-3
    (State.AWAITING_RESPONSE, Pdu.ASSOCIATE_RJ): State.CLOSED,  # AE-4
    (State.ESTABLISHED, Pdu.DATA): State.ESTABLISHED,  # DT-2
    (State.ESTABLISHED, Pdu.RELEASE_RQ): State.AWAITING_LOCAL_RELEASE,  # AR-2
    (State.AWAITING_RELEASE_RP, Pdu.DATA): State.AWAITING_RELEASE_RP,  # AR-6
    (State.AWAITING_RELEASE_RP, Pdu.RELEASE_RP): State.CLOSED,  # AR-3
    (State.COLLISION_ACCEPTOR_WAITING, Pdu.RELEASE_RP): State.COLLISION_ACCEPTOR_TO_SEND,  # AR-10
    (State.COLLISION_REQUESTOR_WAITING, Pdu.RELEASE_RP): State.CLOSED,  # AR-3
}


def after_sending(state: State, pdu: Pdu) -> State:
    """Return the next state, or raise `AssociationError` if the PDU may not be sent now."""
    if pdu is Pdu.ABORT and state not in (State.CLOSED, State.AWAITING_CLOSE):
        return State.AWAITING_CLOSE  # AA-1, AA-8
    if (state, pdu) not in _ON_SEND:
        raise AssociationError("The association has ended.")
    return _ON_SEND[state, pdu]


def after_receiving(state: State, pdu: Pdu, *, is_requestor: bool) -> State:
    """Return the next state, or raise `ProtocolViolation` if the PDU is not expected now."""
    if pdu is Pdu.ABORT:
        return State.CLOSED  # AA-2, AA-3
    if (state, pdu) == (State.AWAITING_RELEASE_RP, Pdu.RELEASE_RQ):  # AR-8
        return (
            State.COLLISION_REQUESTOR_TO_SEND if is_requestor else State.COLLISION_ACCEPTOR_WAITING
        )
    if (state, pdu) not in _ON_RECEIVE:
        raise ProtocolViolation(f"an unexpected {pdu.name} PDU", AbortReason.UNEXPECTED_PDU)
    return _ON_RECEIVE[state, pdu]


def may_send(state: State, pdu: Pdu) -> bool:
    return (state, pdu) in _ON_SEND
