"""All that has happened to one exam, in order, with why it went no further."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import get_args

from dimsehub.contracts.audit_rules import subjects_of
from dimsehub.contracts.calls import (
    commitment,
    corrections,
    exams,
    forwarding,
    media,
    printing,
    worklist,
)
from dimsehub.contracts.calls.exams import Moment, Movements, Remedy, Stage, Tone
from dimsehub.contracts.calls.jobs import ById, JobCalls, JobFilter, JobView, Pause
from dimsehub.dicom.attributes import text
from dimsehub.dicom.value_formats import day
from dimsehub.dicom.worklist import START_DATE, STATION, STEP_DESCRIPTION, STUDY
from dimsehub.platform.jobs.control import PAUSED
from dimsehub.settings import Settings
from dimsehub.util.wording import count, listed, size
from dimsehub_console.consulting import Consultation, remedy
from dimsehub_console.outdated import outdated_moment
from dimsehub_console.patient_scope import PatientScope
from dimsehub_console.searching import find_exams

_ROUTED_WITHIN = timedelta(seconds=5)
_MOST = 5000  # a peer may be asked to commit each instance by itself
_STORAGE_JOBS = JobCalls("storage")
_TONES: dict[str, Tone] = dict.fromkeys(("done", "ready"), "good")
_TONES |= dict.fromkeys(("failed", "cancelled", "refused", "expired"), "bad")


async def timeline(
    services: Consultation, settings: Settings, wanted: forwarding.OfStudy
) -> exams.Timeline:
    ask = services.ask
    found = await find_exams(services, exams.ExamFilter(studies=[wanted.study]))
    # A study that was moved to an order keeps its UID. Either UID leads to the one exam.
    own = next((each for each in found if wanted.patient_id in (None, each.patient_id)), None)
    study, ordered = (own.study, own.order_study) if own else (wanted.study, "")
    scope = PatientScope(wanted.model_copy(update={"study": study}), found)
    orders, steps, movements, jobs = await asyncio.gather(
        ask(worklist.ORDERS, worklist.OrderFilter(keys={STUDY: ordered or study})),
        ask(worklist.STEPS, worklist.StepFilter(study=study)),
        ask(exams.MOVEMENTS, forwarding.OfStudy(study=study, patient_id=scope.patient_id)),
        ask(_STORAGE_JOBS.jobs, JobFilter(subject=study, limit=_MOST)),
    )
    if ordered:
        more = await ask(worklist.STEPS, worklist.StepFilter(study=ordered))
        steps = [*{step.uid: step for step in steps + more}.values()]
    transactions, prints, discs, changes, deletions = await asyncio.gather(
        ask(commitment.TRANSACTIONS, commitment.TransactionFilter(study=study, limit=_MOST)),
        ask(printing.PRINTS, printing.PrintFilter(study=study)),
        ask(media.MEDIA, media.MediaFilter(study=study)),
        ask(corrections.CORRECTIONS, corrections.CorrectionFilter(study=study)),
        ask(
            forwarding.DELETIONS,
            forwarding.DeletionFilter(study=study, patient_id=scope.patient_id),
        ),
    )
    scope.follow(changes)
    orders = [each for each in orders if scope.may_own(text(each.attributes, "PatientID"))]
    steps = [each for each in steps if scope.may_own(each.patient_id)]
    prints = [each for each in prints if scope.owns(subjects_of(each))]
    discs = [each for each in discs if scope.owns(subjects_of(each))]
    changes = [each for each in changes if scope.owns(subjects_of(each))]
    moments = [
        *(moment for order in orders for moment in _ordered(order)),
        *(moment for step in steps for moment in _performed(step, settings)),
        *(moment for each in movements for moment in _moved(study, each, jobs, settings)),
        *(_retrieved(job) for job in jobs if job.kind == "retrieve"),
        *_commitments(transactions),
        *map(_printed, prints),
        *map(_burnt, discs),
        *map(_corrected, changes),
        *map(_deleted, deletions),
    ]
    is_awaited = bool(steps) or any(order.state != "cancelled" for order in orders)
    if is_awaited and not deletions and any(not (m.arrivals or m.rejected) for m in movements):
        moments.append(_moment("received", None, "waiting", "No image has arrived"))
    for moment in moments:
        scope.confine(moment)
    moments.sort(key=lambda m: (m.time or datetime.now(UTC), get_args(Stage).index(m.stage)))
    unknown = [f"{name}: {reason}" for name, reason in services.failures.items()]
    return exams.Timeline(
        exams=scope.exams, moments=moments, unknown=unknown, other_patients=len(scope.others)
    )


def lack_of(step: worklist.StepView, settings: Settings) -> tuple[str, list[Remedy]]:
    """The cause and the remedies, for a step that lists instances that we do not have."""
    cause = f"{len(step.missing):,} of its {count(step.instances, 'instance')} are not here."
    title = settings.title_of(step.peer)
    if not (settings.caller(step.peer).port and step.studies):
        return f"{cause} Have {step.peer} send them again.", []
    fetching = forwarding.Transfer.model_construct(peer=title, study=step.studies[0])
    advice = f"Have {step.peer} send them again, or retrieve them if it offers that."
    return f"{cause} {advice}", [remedy(f"Retrieve from {title}", forwarding.RETRIEVE, fetching)]


def _moment(
    stage: Stage, time: datetime | None, tone: Tone, what: str, cause: str = "", *remedies: Remedy
) -> Moment:
    return Moment(stage=stage, time=time, tone=tone, what=what, cause=cause, remedies=[*remedies])


def _ordered(order: worklist.OrderView) -> Iterator[Moment]:
    said = partial(text, order.attributes)
    what = listed(said(STEP_DESCRIPTION), day(said(START_DATE)), said(STATION).replace("\\", ", "))
    cause = ""
    if order.state == "scheduled" and not said(STATION):
        cause = "It has no station, so a device that asks by its own title does not get it."
    yield _moment("ordered", order.created, "good", f"Ordered: {what}", cause)
    if order.state == "held":
        yield _moment("ordered", order.changed, "waiting", "The RIS has put the order on hold")
    if order.state in ("cancelled", "withdrawn"):
        yield _moment("ordered", order.changed, "bad", f"The order was {order.state}")


def _performed(step: worklist.StepView, settings: Settings) -> Iterator[Moment]:
    remarks = ["No order matches it."] * ("unscheduled" in step.findings) + [
        f"{each.keyword} is {each.ordered} in the order, but {each.found} in the {each.found_in}."
        for each in step.differences
    ]
    tone: Tone = "bad" if step.differences else "good"
    yield _moment("started", step.created, tone, f"Started on {step.peer}", " ".join(remarks))
    ended = f"{step.status.capitalize()} on {step.peer}"
    if "in progress" in step.findings:
        yield _moment("completed", None, "waiting", f"{step.peer} has not ended the step")
    elif "missing" in step.findings:
        cause, remedies = lack_of(step, settings)
        yield _moment("completed", step.changed, "bad", ended, cause, *remedies)
    else:
        tone = "waiting" if "unchecked" in step.findings else "good"
        ended += f", with {count(step.instances, 'instance')}"
        yield _moment("completed", step.changed, tone, ended, " ".join(step.notes))


def _moved(
    study: str, movements: Movements, jobs: list[JobView], settings: Settings
) -> Iterator[Moment]:
    for each in movements.arrivals:
        what = f"Received {count(each.instances, 'instance')} ({size(each.size)})"
        yield _moment("received", each.last, "good", f"{what} from {each.calling_ae or 'a medium'}")
    by_id = {job.id: job for job in jobs}
    for departure in _arrived_as_one(movements.departures, by_id):
        yield _forwarded(study, departure, by_id.get(departure.job))
    for outdated in movements.outdated:
        yield outdated_moment(outdated, settings)
    times = [each.last for each in movements.arrivals]
    is_routed = times and datetime.now(UTC) - max(times) > _ROUTED_WITHIN
    targets = sorted({to for route in settings.routes for to in route.to if to in settings.peers})
    if is_routed and targets and not (movements.departures or movements.outdated):
        sends = (forwarding.Transfer(study=study, peer=title) for title in targets[:4])
        remedies = (remedy(f"Send to {each.peer}", forwarding.SEND, each) for each in sends)
        cause = "No route has taken its instances as they are now."
        yield _moment("forwarded", None, "waiting", "Not forwarded", cause, *remedies)


def _arrived_as_one(
    departures: list[exams.Departure], jobs: dict[str, JobView]
) -> Iterator[exams.Departure]:
    """A study that is routed while it arrives takes many jobs. The good ones are told as one."""
    arrived = defaultdict(list)
    for each in departures:
        if each.counts.keys() & {"queued", "failed", "waived"}:
            yield each
        else:
            arrived[each.peer].append(each)
    for some in arrived.values():
        last = max(some, key=lambda e: jobs[e.job].created.timestamp() if e.job in jobs else 0)
        counts = sum((Counter(each.counts) for each in some), Counter[str]())
        reason = max(each.reason for each in some)
        yield last.model_copy(update={"counts": counts, "reason": reason})


def _forwarded(study: str, sent: exams.Departure, job: JobView | None) -> Moment:
    counts, peer = sent.counts, sent.peer
    of_all = f"of {count(sum(counts.values()), 'instance')}"
    time, cause = (job.ended or job.created) if job else None, sent.reason
    if "queued" in counts and job:
        again = remedy("Try now", _STORAGE_JOBS.retry, ById(id=job.id))
        if job.reason == PAUSED:
            again = remedy("Resume", _STORAGE_JOBS.pause, Pause(queue=peer, is_paused=False))
        what = f"{counts['queued']:,} {of_all} still to go to {peer}"
        tone: Tone = "bad" if job.reason and job.reason != PAUSED else "waiting"
        remedies = [again] if job.state == "queued" else []
        return _moment("forwarded", time, tone, what, job.reason or cause, *remedies)
    if failed := counts.get("failed", 0) + counts.get("queued", 0):
        again = remedy("Send again", forwarding.SEND, forwarding.Transfer(study=study, peer=peer))
        if job and job.state in ("failed", "cancelled"):
            again = remedy("Retry", _STORAGE_JOBS.retry, ById(id=job.id))
        what = f"{failed:,} {of_all} did not reach {peer}"
        return _moment("forwarded", time, "bad", what, cause, again)
    if waived := counts.get("waived", 0):
        again = remedy("Send again", forwarding.SEND, forwarding.Transfer(study=study, peer=peer))
        what = f"{waived:,} {of_all} are no longer owed to {peer}"
        return _moment("forwarded", time, "waiting", what, cause, again)
    what = f"Forwarded {count(counts.get('sent', 0) + counts.get('committed', 0), 'instance')}"
    withheld = f"; {counts['withheld']:,} withheld" if "withheld" in counts else ""
    return _moment("forwarded", time, "good", f"{what} to {peer}{withheld}", cause)


def _retrieved(job: JobView) -> Moment:
    what = f"Retrieve from {job.queue}: {job.state}"
    again = [remedy("Retry", _STORAGE_JOBS.retry, ById(id=job.id))] if job.reason else []
    tone = _TONES.get(job.state, "waiting")
    return _moment("received", job.ended or job.created, tone, what, job.reason, *again)


def _commitments(transactions: list[commitment.TransactionView]) -> Iterator[Moment]:
    """Likewise for those that went well with one peer."""
    good = defaultdict(list)
    for each in transactions:
        if each.state == "done" and each.committed == each.instances:
            good[each.role, each.peer].append(each)
        else:
            yield _committed(each)
    for some in good.values():
        total = sum(each.instances for each in some)
        reason = f"In {len(some):,} transactions." if some[1:] else ""
        values = {"instances": total, "committed": total, "reason": reason}
        yield _committed(some[0].model_copy(update=values))


def _committed(each: commitment.TransactionView) -> Moment:
    tone, of_all = _TONES.get(each.state, "waiting"), count(each.instances, "instance")
    done = of_all if each.committed == each.instances else f"{each.committed or 0:,} of {of_all}"
    if each.role == "scu":
        what = f"{each.peer} committed {done}"
        what = f"Asking {each.peer} to commit {of_all}" if each.committed is None else what
    elif each.committed is None:
        what = f"{each.peer} asks us to commit {of_all}"
    else:
        what = f"Committed {done} for {each.peer}"
        what += "" if each.state == "done" else ", but it has not taken the report"
    if each.committed not in (None, each.instances) or (each.state == "reporting" and each.reason):
        tone = "bad"
    again = [remedy("Retry", commitment.RETRY, ById(id=each.id))] * (tone == "bad")
    return _moment("committed", each.created, tone, what, each.reason, *again)


def _printed(each: printing.PrintView) -> Moment:
    tone, places = _TONES.get(each.state, "waiting"), {out.to: out for out in each.outputs}
    what = f"{count(each.films, 'film')} to {each.printer}"
    what = f"Printed {what}" if tone == "good" else f"Printing {what}: {each.state}"
    cause = " ".join(out.reason for out in places.values() if out.reason)
    again = [remedy("Print again", printing.REPRINT, printing.Reprint(id=each.id))]
    return _moment("printed", each.created, tone, what, cause, *again * (tone == "bad"))


def _burnt(each: media.MediaView) -> Moment:
    tone = _TONES.get(each.state, "waiting")
    what = f"Medium for {each.to or 'download'}: {each.state}"
    if tone == "good":
        volumes = count(len(each.volumes), "volume")
        what = f"Burnt {volumes} on {each.to}" if each.to else f"Prepared {volumes} for download"
    left = f"{count(len(each.left_out), 'instance')} left out." if each.left_out else ""
    again = [remedy("Retry", media.RETRY, ById(id=each.id))] * (tone == "bad")
    return _moment("burnt", each.created, tone, what, each.reason or left, *again)


def _corrected(each: corrections.CorrectionView) -> Moment:
    what = f"Correction ({each.kind.replace('-', ' ')}) by {each.by}: {each.state}"
    undo = [remedy("Undo", corrections.UNDO, corrections.Undo(id=each.id))]
    tone: Tone = "bad" if each.trouble else "waiting" if each.state.endswith("ing") else "good"
    cause = each.trouble or each.reason
    return _moment("corrected", each.time, tone, what, cause, *undo * (each.state == "applied"))


def _deleted(each: forwarding.Deletion) -> Moment:
    how = each.cause if each.cause == "by hand" else f"by retention ({each.cause})"
    unsafe = "" if each.was_committed else "No archive had committed all of it."
    what = f"Deleted {count(each.instances, 'instance')} {how}"
    return _moment("deleted", each.time, "good", what, f"{unsafe} {each.reason}".strip())
