"""The exceptions and reason codes for an association that fails."""

from enum import Enum, IntEnum

from dimsehub.errors import DimsehubError


class AssociationError(DimsehubError):
    """The association could not be established, or it has ended."""


class NotAuthenticated(AssociationError):
    """The TLS handshake failed, or the peer's certificate is not trusted."""


class AbortReason(IntEnum):
    """The reason field of an A-ABORT PDU (PS3.8 Table 9-26)."""

    NOT_SPECIFIED = 0
    UNRECOGNIZED_PDU = 1
    UNEXPECTED_PDU = 2
    INVALID_PARAMETER_VALUE = 6


class ProtocolViolation(AssociationError):
    """The peer broke the protocol, so the association is aborted with `reason`."""

    def __init__(
        self, what_was_sent: str, reason: AbortReason = AbortReason.INVALID_PARAMETER_VALUE
    ):
        super().__init__(f"The peer sent {what_was_sent}.")
        self.reason = reason


class RejectReason(Enum):
    """The result, source and reason fields of an A-ASSOCIATE-RJ PDU (PS3.8 Table 9-21)."""

    NO_REASON = (1, 1, 1)
    APPLICATION_CONTEXT = (1, 1, 2)
    CALLING_AE = (1, 1, 3)
    CALLED_AE = (1, 1, 7)
    PROTOCOL_VERSION = (1, 2, 2)
    CONGESTION = (2, 3, 1)
    LOCAL_LIMIT = (2, 3, 2)


class AssociationRejected(AssociationError):
    """The association request was rejected, by the peer or by us."""

    def __init__(self, rejection: RejectReason, explanation: str) -> None:
        super().__init__(explanation)
        self.rejection = rejection
