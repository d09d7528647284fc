"""The items of Needs attention that the console derives from the lists of other services.

Some problems do not end by themselves, such as a caller that was once refused. The item for such
a problem is dismissible: its last remedy is Dismiss.
"""

import hashlib
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from dimsehub.contracts.calls import commitment, dose, events, hl7, peers, worklist
from dimsehub.contracts.calls.exams import Remedy
from dimsehub.contracts.calls.jobs import IdRequest, JobCalls, JobView, PauseQueueRequest, QueueView
from dimsehub.contracts.calls.overview import DISMISS, AttentionItem, DismissRequest
from dimsehub.settings import Settings
from dimsehub.util.wording import count
from dimsehub_console.pages.remedies import explain_missing_instances, remedy

_MAX_MPPS_DURATION = timedelta(hours=12)
_JOB_DESCRIPTIONS = {
    "send": "Sending a study to {queue}",
    "retrieve": "Retrieving a study from {queue}",
    "pull": "One of the {queue}",
    "priors": "Fetching {queue}",
    "report": "Delivering a storage commitment report to {queue}",
    "ask": "Requesting storage commitment from {queue}",
    "media": "Writing media on {queue}",
    "prepare": "Preparing received instances for the index",
    "notify": "Notifying {queue}",
}


def blocked_queue_item(queue: QueueView, job_calls: JobCalls) -> AttentionItem:
    """Describe a queue that has jobs, but is paused or cannot reach its destination."""
    is_commitment = queue.service == "commitment"
    noun = "commitment message" if is_commitment else f"{queue.service} job"
    # Resuming a queue also ends its back-off, so the same request serves for Try now.
    resume = PauseQueueRequest.model_construct(queue=queue.name, is_paused=False)
    return AttentionItem(
        kind="commitment" if is_commitment else "queue",
        what=f"{count(queue.depth, noun)} waiting for {queue.name}",
        cause="The queue is paused." if queue.is_paused else queue.reason,
        time=queue.oldest,
        peer=queue.name,
        remedies=[remedy("Resume" if queue.is_paused else "Try now", job_calls.pause, resume)],
    )


def failed_job_item(job: JobView, job_calls: JobCalls) -> AttentionItem:
    """Describe a job that has failed, or that is being retried without success."""
    template = _JOB_DESCRIPTIONS.get(job.kind, "A {kind} job for {queue}")
    description = template.format(kind=job.kind, queue=job.queue)
    outcome = "failed" if job.state == "failed" else "keeps failing"
    request = IdRequest(id=job.id)
    return AttentionItem(
        kind="job",
        what=f"{description} {outcome}",
        cause=job.reason,
        time=job.ended or job.created,
        study=job.subject if job.kind in ("send", "retrieve") else "",
        peer=job.queue,
        remedies=[
            remedy("Retry", job_calls.retry, request),
            remedy("Cancel the job", job_calls.cancel, request),
        ],
    )


def dead_letter_item(dead_letter: events.DeadLetter) -> AttentionItem:
    consumer = f"The consumer {dead_letter.group}"
    return AttentionItem(
        kind="dead letter",
        what=f"{consumer} could not handle an event of the topic {dead_letter.topic}",
        cause=dead_letter.reason,
        time=dead_letter.time,
        remedies=[remedy("Replay", events.REPLAY, events.ReplayRequest(ids=[dead_letter.id]))],
    )


def undelivered_report_items(
    failed_transactions: list[commitment.TransactionView],
) -> Iterator[AttentionItem]:
    """Yield an item for each storage commitment report that did not reach its device."""
    for transaction in failed_transactions:
        if transaction.role != "scp":
            continue
        yield AttentionItem(
            kind="commitment",
            what=f"{transaction.peer} did not accept its storage commitment report",
            cause=transaction.reason,
            time=transaction.created,
            study=transaction.studies[0] if transaction.studies else "",
            peer=transaction.peer,
            remedies=[
                remedy("Retry", commitment.RETRY, IdRequest(id=transaction.id)),
                _dismiss_remedy(transaction.id, transaction.reason),
            ],
        )


def incomplete_exam_items(
    mpps_list: list[worklist.MppsView], settings: Settings
) -> Iterator[AttentionItem]:
    """Yield an item for each MPPS that lists missing instances or was never ended."""
    for mpps in mpps_list:
        is_overdue = datetime.now(UTC) - mpps.changed > _MAX_MPPS_DURATION
        if "missing" in mpps.findings:
            headline = f"An exam from {mpps.peer} is incomplete"
            cause, remedies = explain_missing_instances(mpps, settings)
        elif "in progress" in mpps.findings and is_overdue:
            headline = f"An exam from {mpps.peer} was never ended"
            cause = f"Its MPPS is still in progress. Complete or discontinue it on {mpps.peer}."
            remedies = []
        else:
            continue
        yield AttentionItem(
            kind="exam",
            what=headline,
            cause=cause,
            time=mpps.changed,
            study=mpps.studies[0] if mpps.studies else "",
            peer=mpps.peer,
            remedies=[*remedies, _dismiss_remedy(mpps.uid, mpps.changed)],
        )


def refused_caller_items(
    latest_associations: list[peers.AssociationView], settings: Settings
) -> Iterator[AttentionItem]:
    """Yield an item for each caller whose latest association request was rejected."""
    for association in latest_associations:
        if not (association.is_incoming and association.outcome == "rejected"):
            continue
        ae_title = association.peer
        host = association.host
        cause = association.reason
        remedies = []
        # The gateway's reason mentions `[peers.` only if the calling AE title was unknown.
        if "[peers." in association.reason:
            if settings.peer_ae_title(ae_title) in settings.peers:
                continue  # the caller has been added as a peer since then
            cause = "No peer has this AE title."
            request = peers.SavePeerRequest.model_construct(
                title=ae_title, settings={"host": host}, is_new=True
            )
            remedies.append(remedy("Add as a peer", peers.SAVE, request))
        yield AttentionItem(
            kind="caller",
            what=f"{ae_title} was refused when it called {association.called_ae} from {host}",
            cause=cause,
            time=association.time,
            peer=ae_title,
            remedies=[*remedies, _dismiss_remedy(ae_title, host, association.reason)],
        )


def unreadable_dose_item(report: dose.DoseRecord) -> AttentionItem:
    extent = "not fully" if report.totals else "not"
    advice = "The dose summaries do not include that dose. Read the report in the viewer."
    return AttentionItem(
        kind="exam",
        what=f"A dose report from {report.device} is {extent} understood",
        cause=" ".join([*report.notes, advice]),
        time=report.arrived,
        study=report.study,
        remedies=[_dismiss_remedy(report.sop_instance_uid)],
    )


def refused_hl7_item(refusals: hl7.Hl7Refusals) -> AttentionItem:
    sender = refusals.application or "an unnamed sender"
    dismiss = _dismiss_remedy(refusals.application, refusals.cause, refusals.latest.timestamp())
    return AttentionItem(
        kind="hl7",
        what=f"The hub refused {count(refusals.count, 'HL7 message')} from {sender}",
        cause=refusals.cause,
        time=refusals.latest,
        remedies=[dismiss],
    )


def dismissal_key(item: AttentionItem) -> str:
    """Return the key that is stored when this dismissible item is dismissed."""
    return str(item.remedies[-1].question["key"])


def _dismiss_remedy(*identity: object) -> Remedy:
    """Return a Dismiss button. The item appears again if a value of `identity` changes."""
    key = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
    return remedy("Dismiss", DISMISS, DismissRequest(key=key))
