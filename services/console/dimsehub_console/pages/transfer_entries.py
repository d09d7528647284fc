"""The timeline entries for receiving, forwarding and retrieving a study."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from dimsehub.contracts.calls import forwarding
from dimsehub.contracts.calls.exams import OutboundTransfer, StudyTransfers, TimelineEntry, Tone
from dimsehub.contracts.calls.jobs import IdRequest, JobCalls, JobView, PauseQueueRequest
from dimsehub.platform.jobs.api import PAUSED
from dimsehub.settings import Settings
from dimsehub.util.wording import count, size
from dimsehub_console.pages.remedies import remedy
from dimsehub_console.pages.timeline_entries import timeline_entry, tone_of

STORAGE_JOBS = JobCalls("storage")

_ROUTING_DELAY = timedelta(seconds=5)  # by then the routes have been applied to a new instance
_MAX_SEND_BUTTONS = 4


def transfer_entries(
    study_uid: str, transfers: StudyTransfers, jobs: list[JobView], settings: Settings
) -> Iterator[TimelineEntry]:
    """Yield the entries for what the hub has received and forwarded."""
    for inbound in transfers.arrivals:
        amount = f"{count(inbound.instances, 'instance')} ({size(inbound.size)})"
        headline = f"Received {amount} from {inbound.calling_ae or 'imported media'}"
        yield timeline_entry("received", inbound.last, "good", headline)
    jobs_by_id = {job.id: job for job in jobs}
    for outbound in _merge_successful(transfers.departures, jobs_by_id):
        yield _forwarding_entry(study_uid, outbound, jobs_by_id.get(outbound.job))
    for outdated in transfers.outdated:
        yield _outdated_entry(outdated, settings)
    if _was_not_routed(transfers) and (destinations := _route_destinations(settings)):
        yield _not_forwarded_entry(study_uid, destinations)


def retrieve_entry(job: JobView) -> TimelineEntry:
    headline = f"Retrieve from {job.queue}: {job.state}"
    remedies = [remedy("Retry", STORAGE_JOBS.retry, IdRequest(id=job.id))] if job.reason else []
    time = job.ended or job.created
    return timeline_entry("received", time, tone_of(job.state), headline, job.reason, remedies)


def _merge_successful(
    transfers: list[OutboundTransfer], jobs: dict[str, JobView]
) -> Iterator[OutboundTransfer]:
    """Yield the transfers, but merge the successful ones of each peer.

    A study that is forwarded while it is still arriving is sent by many jobs.
    """

    def job_creation_time(transfer: OutboundTransfer) -> float:
        return jobs[transfer.job].created.timestamp() if transfer.job in jobs else 0

    successful_by_peer = defaultdict(list)
    for transfer in transfers:
        if transfer.counts.keys() & {"queued", "failed", "waived"}:
            yield transfer
        else:
            successful_by_peer[transfer.peer].append(transfer)
    for group in successful_by_peer.values():
        latest = max(group, key=job_creation_time)
        counts = sum((Counter(transfer.counts) for transfer in group), Counter[str]())
        reason = max(transfer.reason for transfer in group)  # any reason that is not empty
        yield latest.model_copy(update={"counts": counts, "reason": reason})


def _forwarding_entry(
    study_uid: str, transfer: OutboundTransfer, job: JobView | None
) -> TimelineEntry:
    """Describe one transfer to a peer. `job` is None if the job has been pruned."""
    counts = transfer.counts
    if "queued" in counts and job:
        return _queued_entry(transfer, job)

    peer = transfer.peer
    total = count(sum(counts.values()), "instance")
    time = (job.ended or job.created) if job else None
    send_request = forwarding.TransferRequest(study=study_uid, peer=peer)
    send_again = remedy("Send again", forwarding.SEND, send_request)
    if failed := counts.get("failed", 0) + counts.get("queued", 0):
        if job and job.state in ("failed", "cancelled"):
            send_again = remedy("Retry", STORAGE_JOBS.retry, IdRequest(id=job.id))
        headline = f"{failed:,} of {total} did not reach {peer}"
        return timeline_entry("forwarded", time, "bad", headline, transfer.reason, [send_again])
    # "waived" means that a person cancelled the delivery. "withheld" means that the hub must not
    # send the instance. `Delivery` explains all the states.
    if waived := counts.get("waived", 0):
        headline = f"Delivery of {waived:,} of {total} to {peer} was cancelled"
        return timeline_entry("forwarded", time, "waiting", headline, transfer.reason, [send_again])

    sent = counts.get("sent", 0) + counts.get("committed", 0)
    headline = f"Forwarded {count(sent, 'instance')} to {peer}"
    if "withheld" in counts:
        headline += f"; {counts['withheld']:,} withheld"
    return timeline_entry("forwarded", time, "good", headline, transfer.reason)


def _queued_entry(transfer: OutboundTransfer, job: JobView) -> TimelineEntry:
    total = count(sum(transfer.counts.values()), "instance")
    headline = f"{transfer.counts['queued']:,} of {total} still to be sent to {transfer.peer}"
    is_paused = job.reason == PAUSED
    tone: Tone = "bad" if job.reason and not is_paused else "waiting"
    if job.state != "queued":
        remedies = []
    elif is_paused:
        resume = PauseQueueRequest(queue=transfer.peer, is_paused=False)
        remedies = [remedy("Resume", STORAGE_JOBS.pause, resume)]
    else:
        remedies = [remedy("Try now", STORAGE_JOBS.retry, IdRequest(id=job.id))]
    cause = job.reason or transfer.reason
    return timeline_entry("forwarded", job.ended or job.created, tone, headline, cause, remedies)


def _was_not_routed(transfers: StudyTransfers) -> bool:
    """Return whether the routes have had time to select the study, and have not selected it."""
    if not transfers.arrivals or transfers.departures or transfers.outdated:
        return False
    last_arrival = max(inbound.last for inbound in transfers.arrivals)
    return datetime.now(UTC) - last_arrival > _ROUTING_DELAY


def _route_destinations(settings: Settings) -> list[str]:
    destinations = {ae_title for route in settings.routes for ae_title in route.to}
    return sorted(destinations & settings.peers.keys())


def _not_forwarded_entry(study_uid: str, destinations: list[str]) -> TimelineEntry:
    remedies = [
        remedy(
            f"Send to {peer}",
            forwarding.SEND,
            forwarding.TransferRequest(study=study_uid, peer=peer),
        )
        for peer in destinations[:_MAX_SEND_BUTTONS]
    ]
    cause = "No route has selected the current versions of the study's instances."
    return timeline_entry("forwarded", None, "waiting", "Not forwarded", cause, remedies)


def _outdated_entry(outdated: forwarding.OutdatedStudy, settings: Settings) -> TimelineEntry:
    """Describe a peer that has the study as it was before a correction or a rejection."""
    peer = outdated.peer
    if outdated.has_old_identity:
        headline = f"{peer} has the patient's old identity"
    elif outdated.corrected:
        headline = f"{peer} has the uncorrected version of {count(outdated.corrected, 'instance')}"
    else:
        headline = f"{peer} still has {count(outdated.rejected, 'rejected instance')}"
    if outdated.is_being_updated:
        return timeline_entry("forwarded", None, "waiting", headline, f"A job is updating {peer}.")

    request = forwarding.UpdatePeerRequest(peer=peer, study=outdated.study)
    remedies = []
    send_or_correct = f"Send the change to {peer}, or make it there by hand and confirm that here."
    if settings.caller(peer).rejection_notes:
        remedies.append(remedy("Send a rejection note", forwarding.SEND_CORRECTED, request))
        cause = send_or_correct
    elif outdated.corrected:
        remedies.append(remedy("Send the corrected instances", forwarding.SEND_CORRECTED, request))
        warning = "Many archives keep their first copy of an instance, so check the result there."
        cause = f"{send_or_correct} {warning}"
    else:
        cause = f"Make the same change at {peer}, and confirm that here."
    remedies.append(remedy(f"Mark as corrected at {peer}", forwarding.MARK_CORRECTED, request))
    return timeline_entry("forwarded", None, "bad", headline, cause, remedies)
