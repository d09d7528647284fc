"""How the hub is doing, and what needs somebody's attention. It names no patient."""

import asyncio
import hashlib
import time
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import get_args

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers, Nothing
from dimsehub.contracts.calls import commitment, dose, events, gateway, hl7, peers, worklist
from dimsehub.contracts.calls import overview as calls
from dimsehub.contracts.calls.catalogue import SERVICES, WITH_JOBS
from dimsehub.contracts.calls.exams import Remedy
from dimsehub.contracts.calls.jobs import ById, JobCalls, JobFilter, JobView, Pause, QueueView
from dimsehub.contracts.calls.overview import Attention, Disk, Health, Overview, Trouble
from dimsehub.errors import DamagedTables, Unavailable
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import Settings, SettingsSource
from dimsehub.util.tasks import within
from dimsehub.util.wording import count
from dimsehub_console.consulting import Consultation, remedy
from dimsehub_console.failing_checks import failing_checks
from dimsehub_console.tables import dismissals
from dimsehub_console.timeline import lack_of

_PATIENCE, _MOST = 5.0, 50
_RECENT, _LONGEST_STEP = timedelta(days=7), timedelta(hours=12)
_WORK = {
    "send": "Sending a study to {}",
    "retrieve": "Retrieving a study from {}",
    "report": "Delivering a commitment report to {}",
    "ask": "Asking {} to commit",
    "media": "Making a medium on {}",
    "notify": "Notifying {}",
}


class Overseer:
    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        blobs: BlobStore,
        consult: Callable[[float], Consultation],
    ) -> None:
        self._source, self._tables, self._blobs, self._consult = source, tables, blobs, consult

    def handlers(self) -> Handlers:
        return calls.OVERVIEW.handled_by(self._overview) | calls.DISMISS.handled_by(self._dismiss)

    async def _overview(self, nothing: Nothing) -> AsyncGenerator[Overview]:
        services = self._consult(_PATIENCE)
        checked, live, minutes, disk, troubles = await asyncio.gather(
            asyncio.gather(*(services.ask(calls.health_of(each), nothing) for each in SERVICES)),
            services.ask(gateway.ASSOCIATIONS, nothing),
            services.ask(calls.THROUGHPUT, nothing),
            self._disk(services),
            self._troubles(services),
        )
        health = {each.service: each for found in checked for each in found}
        for name, reason in services.failures.items():
            health.setdefault(name, Health(service=name, checks={})).checks["answering"] = reason
        found = [*failing_checks(list(health.values()), disk), *troubles]
        found.sort(key=lambda each: each.time or datetime.now(UTC), reverse=True)
        by_kind = [[each for each in found if each.kind == kind] for kind in get_args(Trouble)]
        yield Overview(
            services=sorted(health.values(), key=lambda each: each.service),
            associations=live,
            throughput=minutes,
            disk=disk,
            attention=[each for some in by_kind for each in some[:_MOST]],
            is_cut_short=any(len(some) > _MOST for some in by_kind),
        )

    async def _disk(self, services: Consultation) -> Disk | None:
        def measure() -> Disk | None:
            free = self._blobs.free_bytes()
            return (
                None if free is None else Disk(percent_full=self._blobs.percent_full(), free=free)
            )

        try:
            return await within(_PATIENCE, asyncio.to_thread(measure))
        except (Unavailable, TimeoutError) as error:
            services.failures["blobs"] = str(error) or "No answer in time"
            return None

    async def _troubles(self, services: Consultation) -> list[Attention]:
        settings, ask = self._source.current, services.ask
        ended = commitment.TransactionFilter(states=["expired", "refused"])
        unread = dose.RecordFilter(only_not_understood=True, limit=_MOST + 1)
        of_storage, reviews, reports, refusals = await asyncio.gather(
            ask(calls.STORAGE_ATTENTION, Nothing()),
            ask(calls.WORKLIST_ATTENTION, Nothing()),
            ask(dose.DOSES, unread),
            ask(hl7.REFUSALS, Nothing()),
        )
        stuck, transactions, steps, callers, letters = await asyncio.gather(
            asyncio.gather(*(_stuck(services, JobCalls(name)) for name in WITH_JOBS)),
            ask(commitment.TRANSACTIONS, ended),
            ask(worklist.STEPS, worklist.StepFilter(only_lacking=True)),
            ask(peers.ASSOCIATIONS, peers.AssociationFilter()),
            ask(events.DEAD_LETTERS, Nothing()),
        )
        passing = [
            *map(_refused_messages, refusals),
            *(_undelivered(each) for each in transactions if each.role == "scp"),
            *(found for step in steps for found in _incomplete(step, settings)),
            *(found for each in callers for found in _refused(each, settings)),
            *map(_not_understood, reports),
        ]
        keys = sa.select(dismissals.c.key).where(dismissals.c.time > _long_ago())
        dismissed: set[str] = set()
        with suppress(DamagedTables):  # the overview is where that is reported
            dismissed = await self._tables.read(lambda db: set(db.scalars(keys) if passing else ()))
        return [
            *(each for some in stuck for each in some),
            *map(_dead, letters),
            *of_storage,
            *reviews,
            *(
                each
                for each in passing
                if each.time and each.time.timestamp() > _long_ago()
                if each.remedies[-1].question["key"] not in dismissed
            ),
        ]

    async def _dismiss(self, question: calls.Dismiss) -> AsyncGenerator[Nothing]:
        def write(db: sa.Connection) -> None:
            db.execute(dismissals.delete().where(dismissals.c.time <= _long_ago()))
            row = {"key": question.key.replace("\0", ""), "time": time.time()}
            db.execute(self._tables.insert(dismissals).on_conflict_do_nothing(), row)

        await self._tables.write(write)
        yield Nothing()


def _long_ago() -> float:
    return time.time() - _RECENT.total_seconds()


def _dismissal(*about: object) -> Remedy:
    key = hashlib.sha256(repr(about).encode()).hexdigest()[:32]
    return remedy("Dismiss", calls.DISMISS, calls.Dismiss(key=key))


async def _stuck(services: Consultation, calls: JobCalls) -> list[Attention]:
    queues, failed, queued = await asyncio.gather(
        services.ask(calls.queues, Nothing()),
        services.ask(calls.jobs, JobFilter(states=["failed"], limit=_MOST + 1)),
        services.ask(calls.jobs, JobFilter(states=["queued"])),
    )
    held = {each.name: each for each in queues if each.depth and (each.is_paused or each.reason)}
    failing = [job for job in queued if job.attempts > 1 and job.reason and job.queue not in held]
    found = [_held(queue, calls) for queue in held.values()]
    return found + [_failed(job, calls) for job in (*failed, *failing)]


def _held(queue: QueueView, calls: JobCalls) -> Attention:
    noun = "commitment message" if queue.service == "commitment" else f"{queue.service} job"
    going_on = Pause.model_construct(queue=queue.name, is_paused=False)
    return Attention(
        kind="commitment" if queue.service == "commitment" else "queue",
        what=f"{count(queue.depth, noun)} waiting for {queue.name}",
        cause="The queue is paused." if queue.is_paused else queue.reason,
        time=queue.oldest,
        peer=queue.name,
        remedies=[remedy("Resume" if queue.is_paused else "Try now", calls.pause, going_on)],
    )


def _failed(job: JobView, calls: JobCalls) -> Attention:
    work, own = _WORK.get(job.kind, f"A {job.kind} job for {{}}"), ById(id=job.id)
    return Attention(
        kind="job",
        what=f"{work.format(job.queue)} {'failed' if job.state == 'failed' else 'keeps failing'}",
        cause=job.reason,
        time=job.ended or job.created,
        study=job.subject if job.kind in ("send", "retrieve") else "",
        peer=job.queue,
        remedies=[remedy("Retry", calls.retry, own), remedy("Give up", calls.cancel, own)],
    )


def _undelivered(each: commitment.TransactionView) -> Attention:
    again = remedy("Retry", commitment.RETRY, ById(id=each.id))
    return Attention(
        kind="commitment",
        what=f"{each.peer} never took its commitment report",
        cause=each.reason,
        time=each.created,
        study=next(iter(each.studies), ""),
        peer=each.peer,
        remedies=[again, _dismissal(each.id, each.reason)],
    )


def _incomplete(step: worklist.StepView, settings: Settings) -> Iterator[Attention]:
    remedies: list[Remedy] = []
    if "missing" in step.findings:
        what, (cause, remedies) = "is incomplete", lack_of(step, settings)
    elif "in progress" in step.findings and datetime.now(UTC) - step.changed > _LONGEST_STEP:
        what, cause = "was never ended", f"Complete or discontinue it on {step.peer}."
    else:
        return
    yield Attention(
        kind="exam",
        what=f"An exam from {step.peer} {what}",
        cause=cause,
        time=step.changed,
        study=next(iter(step.studies), ""),
        peer=step.peer,
        remedies=[*remedies, _dismissal(step.uid, step.changed)],
    )


def _refused(each: peers.AssociationView, settings: Settings) -> Iterator[Attention]:
    is_known = settings.title_of(each.peer) in settings.peers
    was_unknown = "[peers." in each.reason
    if each.is_incoming and each.outcome == "rejected" and not (was_unknown and is_known):
        new = peers.SavePeer.model_construct(
            title=each.peer, settings={"host": each.host}, is_new=True
        )
        adding = [remedy("Add as a peer", peers.SAVE, new)] * was_unknown
        yield Attention(
            kind="caller",
            what=f"{each.peer} was refused, calling {each.called_ae} from {each.host}",
            cause="No peer has this AE title." if was_unknown else each.reason,
            time=each.time,
            peer=each.peer,
            remedies=[*adding, _dismissal(each.peer, each.host, each.reason)],
        )


def _not_understood(report: dose.DoseRecord) -> Attention:
    extent = "not fully" if report.totals else "not"
    return Attention(
        kind="exam",
        what=f"A dose report from {report.device} is {extent} understood",
        cause=" ".join([*report.notes, "The summaries lack that dose; read it in the viewer."]),
        time=report.arrived,
        study=report.study,
        remedies=[_dismissal(report.sop_instance_uid)],
    )


def _refused_messages(each: hl7.Hl7Refusals) -> Attention:
    sender = each.application or "an unnamed sender"
    return Attention(
        kind="hl7",
        what=f"The hub refused {count(each.count, 'HL7 message')} from {sender}",
        cause=each.cause,
        time=each.latest,
        remedies=[_dismissal(each.application, each.cause, each.latest.timestamp())],
    )


def _dead(letter: events.DeadLetter) -> Attention:
    return Attention(
        kind="dead letter",
        what=f"{letter.group} gave up on an event of {letter.topic}",
        cause=letter.reason,
        time=letter.time,
        remedies=[remedy("Replay", events.REPLAY, events.Replay(ids=[letter.id]))],
    )
