"""The associations that this process has had lately, on their way to the console."""

import hashlib
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from dimsehub.contracts.calls.console import Associations
from dimsehub.contracts.calls.peers import AssociationView, ContextView
from dimsehub.dicom.net.negotiation import Agreement, Proposal
from dimsehub.dicom.uids import name_of
from dimsehub.util.ids import new_id

_MOST_PEERS, _OF_EACH = 1000, 10
# PS3.8 Table 9-18
_REFUSALS = {
    1: "The user rejected it.",
    3: "This class is not supported.",
    4: "None of these transfer syntaxes is supported.",
}
_FORBIDDEN = "This class is not among the peer's `services`."


@dataclass(slots=True)
class Meeting:
    peer: str
    host: str
    is_incoming: bool
    proposal: Proposal
    outcome: Any = "failed"
    reason: str = ""
    agreement: Agreement | None = None
    forbidden: frozenset[str] = frozenset()  # classes
    requests: Mapping[str, int] = field(default_factory=dict)
    time: datetime = field(default_factory=lambda: datetime.now(UTC))


class Meetings:
    def __init__(self) -> None:
        self._by_peer: dict[str, deque[Meeting]] = {}

    def note(self, meeting: Meeting) -> None:
        if meeting.peer in self._by_peer or len(self._by_peer) < _MOST_PEERS:
            self._by_peer.setdefault(meeting.peer, deque(maxlen=_OF_EACH)).append(meeting)

    def take(self) -> list[Meeting]:
        taken, self._by_peer = self._by_peer, {}
        return [meeting for some in taken.values() for meeting in some]


MEETINGS = Meetings()


def described(meetings: list[Meeting]) -> Associations:
    """A device proposes the same each time, so each list of contexts is given once."""
    found = Associations()
    for each in meetings:
        digest, contexts = _contexts(each.proposal, each.agreement, each.forbidden)
        accepted = len(each.agreement.contexts) if each.agreement else 0
        view = AssociationView(
            **{name: getattr(each, name) for name in ("time", "peer", "is_incoming", "host")},
            id=new_id().hex,
            called_ae=each.proposal.called_ae,
            outcome=each.outcome,
            reason=each.reason,
            requests=dict(each.requests),
            accepted=accepted,
            refused=len(contexts) - accepted if each.agreement else 0,
        )
        found.views.append((view, digest))
        found.contexts[digest] = contexts
    return found


@lru_cache(maxsize=64)
def _contexts(
    proposal: Proposal, agreement: Agreement | None, forbidden: frozenset[str]
) -> tuple[str, list[ContextView]]:
    views = []
    for number, offer in proposal.offers.items():
        taken, reason = agreement.contexts.get(number) if agreement else None, ""
        if agreement and not taken:
            reason = _REFUSALS.get(agreement.refusals.get(number, 0), "No reason was given.")
        views.append(
            ContextView(
                sop_class=name_of(offer.abstract_syntax),
                proposed=[*map(name_of, offer.transfer_syntaxes)],
                accepted=name_of(taken.transfer_syntax) if taken else None,
                reason=_FORBIDDEN if offer.abstract_syntax in forbidden else reason,
            )
        )
    return hashlib.sha256(repr(views).encode()).hexdigest()[:32], views
