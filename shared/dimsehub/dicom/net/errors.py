"""The ways in which an association fails."""

from enum import Enum, IntEnum

from dimsehub.errors import DimsehubError


class AssociationError(DimsehubError):
    """The association could not be made, or has ended."""


class NotAuthenticated(AssociationError):
    """TLS failed, or the peer's certificate did."""


class AbortReason(IntEnum):
    """PS3.8 Table 9-26."""

    NOT_SPECIFIED = 0
    UNRECOGNIZED_PDU = 1
    UNEXPECTED_PDU = 2
    INVALID_PARAMETER_VALUE = 6


class ProtocolViolation(AssociationError):
    """The peer broke the protocol, so we abort."""

    def __init__(self, what: str, reason: AbortReason = AbortReason.INVALID_PARAMETER_VALUE):
        super().__init__(f"The peer sent {what}.")
        self.reason = reason


class Rejection(Enum):
    """Result, source and reason of an A-ASSOCIATE-RJ (PS3.8 Table 9-21)."""

    NO_REASON = (1, 1, 1)
    APPLICATION_CONTEXT = (1, 1, 2)
    CALLING_AE = (1, 1, 3)
    CALLED_AE = (1, 1, 7)
    PROTOCOL_VERSION = (1, 2, 2)
    CONGESTION = (2, 3, 1)
    LOCAL_LIMIT = (2, 3, 2)


class AssociationRejected(AssociationError):
    def __init__(self, rejection: Rejection, explanation: str) -> None:
        super().__init__(explanation)
        self.rejection = rejection
