"""Let the preparation of a copy change where the routes send it.

The package's docstring defines the term preparation.
"""

from dimsehub.settings import Settings
from dimsehub_storage.custody.records import SendTarget
from dimsehub_storage.index.decision import IndexDecision


def adjusted_targets(
    settings: Settings, decision: IndexDecision, targets: list[SendTarget]
) -> list[SendTarget]:
    """Return the routes' targets, without those that would send a result round in a loop."""
    if not (settings.has_round_trips and targets):
        return targets
    # Any receipt counts, because a result stays a result when the PACS sends it back as a prior.
    senders = {each.calling_ae for each in decision.before.receipts.values()}
    is_result = any(settings.caller(each).reidentify for each in senders) or any(
        each.is_result for each in decision.preparations().values()
    )
    return [each for each in targets if not (is_result and settings.caller(each.peer).reidentify)]
