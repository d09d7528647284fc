"""The lines of a timeline for peers that have a study as it was before a correction."""

from dimsehub.contracts.calls import forwarding
from dimsehub.contracts.calls.exams import Moment
from dimsehub.contracts.calls.forwarding import Outdated, UpdatePeer
from dimsehub.settings import Settings
from dimsehub.util.wording import count
from dimsehub_console.consulting import remedy


def outdated_moment(outdated: Outdated, settings: Settings) -> Moment:
    peer, has_notes = outdated.peer, settings.caller(outdated.peer).rejection_notes
    if outdated.has_old_identity:
        what = f"{peer} has the old identity"
    elif outdated.corrected:
        what = f"{peer} has {count(outdated.corrected, 'instance')} as before the correction"
    else:
        what = f"{peer} still has {count(outdated.rejected, 'rejected instance')}"
    if outdated.is_being_updated:
        cause = "A job is bringing it up to date."
        return Moment(stage="forwarded", time=None, tone="waiting", what=what, cause=cause)
    request = UpdatePeer(peer=peer, study=outdated.study)
    remedies = [remedy(f"It is corrected at {peer}", forwarding.MARK_CORRECTED, request)]
    cause = f"Make the same change at {peer}, and confirm that here."
    if has_notes or outdated.corrected:
        label = "Send a rejection note" if has_notes else "Send the corrected instances"
        remedies.insert(0, remedy(label, forwarding.SEND_CORRECTED, request))
        cause = f"Send it the change, or make the same change at {peer} and confirm that here."
    if outdated.corrected and not has_notes:
        cause += " Many archives keep their first copy of an instance, so check the result there."
    return Moment(
        stage="forwarded", time=None, tone="bad", what=what, cause=cause, remedies=remedies
    )
