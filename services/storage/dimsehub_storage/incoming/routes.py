"""Let the preparation of a copy change where the routes send it.

The package's docstring defines the term preparation.
"""

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.settings import Settings
from dimsehub_storage.custody.records import SendTarget
from dimsehub_storage.index.decision import IndexDecision


def adjusted_targets(
    settings: Settings, decision: IndexDecision, targets: list[SendTarget]
) -> list[SendTarget]:
    """Return the routes' targets as hooks have changed them, and without a loop of results."""
    targets = _with_hooks(settings, decision, targets)
    if targets and settings.has_round_trips:
        # Any receipt counts, because a result stays a result when the PACS returns it as a prior.
        senders = {each.calling_ae for each in decision.before.receipts.values()}
        is_result = any(settings.caller(each).reidentify for each in senders)
        if is_result or any(each.is_result for each in decision.preparations().values()):
            targets = [each for each in targets if not settings.caller(each.peer).reidentify]
    return targets


def _with_hooks(
    settings: Settings, decision: IndexDecision, targets: list[SendTarget]
) -> list[SendTarget]:
    current = decision.current
    assert current
    arrival = arrival_prefix(current.header.version.blob_key)
    if not (preparation := decision.preparations().get(arrival)):
        return targets
    if preparation.skips_routes:
        targets = []
    excluded = {settings.peer_ae_title(each.calling_ae) for each in decision.current_receipts}
    excluded |= {each.peer for each in targets}
    study_uid = current.study_uid or current.header.version.sop_instance_uid
    return targets + [
        SendTarget(peer, study_uid)
        for peer in preparation.destinations
        if peer in settings.peers and peer not in excluded
    ]
