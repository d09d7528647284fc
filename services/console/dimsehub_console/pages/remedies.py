"""Remedies: the calls that the page offers as buttons beside a problem."""

from dimsehub.contracts.call import A, Call, Q
from dimsehub.contracts.calls import forwarding, worklist
from dimsehub.contracts.calls.exams import Remedy
from dimsehub.settings import Settings
from dimsehub.util.wording import count


def remedy(label: str, call: Call[Q, A], request: Q) -> Remedy:
    """Return a button with this label, which sends the request when it is pressed."""
    body = request.model_dump(mode="json", exclude_unset=True)
    return Remedy(label=label, route=call.route, question=body)


def explain_missing_instances(
    mpps: worklist.StepView, settings: Settings
) -> tuple[str, list[Remedy]]:
    """Return the cause and the remedies for an MPPS that lists instances that have not arrived."""
    total = count(mpps.instances, "instance")
    cause = f"The hub has not received {len(mpps.missing):,} of the {total} that the MPPS lists."
    can_retrieve = settings.caller(mpps.peer).port and mpps.studies
    if not can_retrieve:
        return f"{cause} Send them again from {mpps.peer}.", []
    ae_title = settings.title_of(mpps.peer)
    request = forwarding.Transfer.model_construct(peer=ae_title, study=mpps.studies[0])
    advice = f"Send them again from {mpps.peer}, or retrieve them if it supports C-MOVE."
    return f"{cause} {advice}", [remedy(f"Retrieve from {ae_title}", forwarding.RETRIEVE, request)]
