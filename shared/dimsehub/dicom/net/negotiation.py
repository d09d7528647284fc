"""What the two sides of an association propose and accept (PS3.8 7.1.1, PS3.7 Annex D)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dimsehub.dicom.uids import IMPLEMENTATION_CLASS_UID, IMPLEMENTATION_VERSION_NAME

MAX_CONTEXTS = 128  # presentation context IDs are the odd numbers up to 255


class RoleSelection(NamedTuple):
    """The requestor's roles for a SOP class (PS3.7 D.3.3.4)."""

    scu: bool = True
    scp: bool = False


class OperationsWindow(NamedTuple):
    """How many requests one side may have outstanding as invoker and as performer.

    0 means no limit (PS3.7 D.3.3.3).
    """

    invoked: int = 1
    performed: int = 1


class Implementation(NamedTuple):
    """The Implementation Class UID and Implementation Version Name (PS3.7 D.3.3.2)."""

    class_uid: str = IMPLEMENTATION_CLASS_UID
    version_name: str = IMPLEMENTATION_VERSION_NAME


DIMSEHUB_IMPLEMENTATION = Implementation()


@dataclass(frozen=True, slots=True)
class ProposedContext:
    """A proposed presentation context."""

    abstract_syntax: str
    transfer_syntaxes: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class AcceptedContext:
    """An accepted presentation context, with our roles in it."""

    id: int
    abstract_syntax: str
    transfer_syntax: str
    as_scu: bool
    as_scp: bool


@dataclass(frozen=True, eq=False)
class AssociateRequest:
    """An A-ASSOCIATE-RQ.

    Contexts are keyed by their ID, and `roles` and `extended` by SOP class.
    """

    calling_ae: str
    called_ae: str
    proposed_contexts: Mapping[int, ProposedContext]
    max_pdu: int
    window: OperationsWindow | None = None
    roles: Mapping[str, RoleSelection] = field(default_factory=dict)
    extended: Mapping[str, bytes] = field(default_factory=dict)
    implementation: Implementation = DIMSEHUB_IMPLEMENTATION


@dataclass(frozen=True, eq=False)
class NegotiatedAssociation:
    """The result of a successful negotiation, seen from our side."""

    calling_ae: str
    called_ae: str
    contexts: Mapping[int, AcceptedContext]  # the accepted ones, by ID
    peer_max_pdu: int
    window: OperationsWindow
    extended: Mapping[str, bytes]
    peer_class_uid: str = ""  # the peer's Implementation Class UID
    # The result code (PS3.8 Table 9-18) of each rejected presentation context, by ID.
    refusals: Mapping[int, int] = field(default_factory=dict)


class ContextDecision(NamedTuple):
    """The acceptor's decision on one proposed presentation context."""

    transfer_syntax: str | None  # None if we support none of the proposed ones
    requestor_may_be: RoleSelection = RoleSelection()
    extended: bytes | None = None  # our response to SOP class extended negotiation
