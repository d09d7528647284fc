"""Conversion of association records into the form that the console stores and shows."""

import hashlib
from functools import lru_cache

from dimsehub.contracts.calls.console import AssociationBatch
from dimsehub.contracts.calls.peers import AssociationView, ContextView
from dimsehub.dicom.net.negotiation import AssociateRequest, NegotiatedAssociation
from dimsehub.dicom.uids import uid_name
from dimsehub.platform.audit.associations import AssociationRecord
from dimsehub.util.ids import new_id

# The results of a presentation context, PS3.8 Table 9-18.
_REJECTION_REASONS = {
    1: "The user rejected it.",
    3: "This SOP class is not supported.",
    4: "None of these transfer syntaxes is supported.",
}
_FORBIDDEN = "This SOP class is not among the peer's `services`."


def describe_associations(records: list[AssociationRecord]) -> AssociationBatch:
    """Return the views of the records, with each distinct list of contexts included only once.

    A device proposes the same presentation contexts every time, and the list can be long.
    """
    batch = AssociationBatch()
    for record in records:
        digest, contexts = _describe_contexts(record.proposal, record.negotiated, record.forbidden)
        accepted = len(record.negotiated.contexts) if record.negotiated else 0
        view = AssociationView(
            id=new_id().hex,
            time=record.time,
            peer=record.peer,
            is_incoming=record.is_incoming,
            host=record.host,
            called_ae=record.proposal.called_ae,
            outcome=record.outcome,
            reason=record.reason,
            requests=dict(record.requests),
            accepted=accepted,
            refused=len(contexts) - accepted if record.negotiated else 0,
        )
        batch.views.append((view, digest))
        batch.contexts[digest] = contexts
    return batch


@lru_cache(maxsize=64)
def _describe_contexts(
    proposal: AssociateRequest, negotiated: NegotiatedAssociation | None, forbidden: frozenset[str]
) -> tuple[str, list[ContextView]]:
    """Return a digest that identifies the presentation contexts, and a view of each."""
    views = []
    for context_id, proposed in proposal.proposed_contexts.items():
        accepted = negotiated.contexts.get(context_id) if negotiated else None
        reason = ""
        if proposed.abstract_syntax in forbidden:
            reason = _FORBIDDEN
        elif negotiated and not accepted:
            result = negotiated.refusals.get(context_id, 0)
            reason = _REJECTION_REASONS.get(result, "No reason was given.")
        views.append(
            ContextView(
                sop_class=uid_name(proposed.abstract_syntax),
                proposed=[uid_name(syntax) for syntax in proposed.transfer_syntaxes],
                accepted=uid_name(accepted.transfer_syntax) if accepted else None,
                reason=reason,
            )
        )
    return hashlib.sha256(repr(views).encode()).hexdigest()[:32], views
