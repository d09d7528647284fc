"""Records of this process's recent associations, which the console shows for each peer."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # a command that only uses HTTP starts faster without the network layer
    from dimsehub.dicom.net.negotiation import AssociateRequest, NegotiatedAssociation

_MAX_PEERS = 1000
_MAX_PER_PEER = 10


@dataclass(slots=True)
class AssociationRecord:
    """One association or attempted association: what was proposed, and how it ended."""

    peer: str
    host: str
    is_incoming: bool
    proposal: AssociateRequest
    outcome: Any = "failed"  # one of the outcomes of `AssociationView`
    reason: str = ""
    negotiated: NegotiatedAssociation | None = None
    forbidden: frozenset[str] = frozenset()  # SOP classes that the peer's `services` exclude
    requests: Mapping[str, int] = field(default_factory=dict)  # the number for each operation
    time: datetime = field(default_factory=lambda: datetime.now(UTC))


class AssociationBuffer:
    """The latest few associations of each peer, kept until they are published."""

    def __init__(self) -> None:
        self._by_peer: dict[str, deque[AssociationRecord]] = {}

    def add(self, association: AssociationRecord) -> None:
        peer = association.peer
        if peer in self._by_peer or len(self._by_peer) < _MAX_PEERS:
            self._by_peer.setdefault(peer, deque(maxlen=_MAX_PER_PEER)).append(association)

    def take(self) -> list[AssociationRecord]:
        """Remove and return all associations."""
        by_peer = self._by_peer
        self._by_peer = {}
        return [association for of_peer in by_peer.values() for association in of_peer]
