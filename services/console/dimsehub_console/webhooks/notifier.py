"""Notifications, signed as Standard Webhooks describes. They carry UIDs, and no patient data."""

import asyncio
import base64
import hashlib
import hmac
import json
import ssl
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import TypeVar

import httpx
import sqlalchemy as sa

from dimsehub import __version__
from dimsehub.contracts.calls import exams, worklist
from dimsehub.dicom.mpps import FINAL
from dimsehub.dicom.uids import is_usable
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import CommitmentFailed, Event, InstanceIndexed, StepReported
from dimsehub.platform.jobs import Job, JobStore, Kind, TryAgain
from dimsehub.platform.tls.contexts import client_context
from dimsehub.settings import SettingsSource
from dimsehub.settings.tls import TlsSettings
from dimsehub.settings.webhooks import Occasion, Webhook, key_of
from dimsehub_console.fan_out import Consultation
from dimsehub_console.tables import webhook_starts

E = TypeVar("E", bound=Event)

WATCH, NOTIFY = "watch-study", "notify"
_PATIENCE = 15
_LONG_AGO, _CLOCKS_DIFFER_BY = 1.0, 1.0
_LATER = (408, 425, 429, 502, 503, 504)


class Notifier:
    """Turns events into jobs."""

    def __init__(self, source: SettingsSource, jobs: JobStore, wake: Callable[[], None]) -> None:
        self._source, self._jobs, self._wake = source, jobs, wake
        self._names: set[str] | None = None
        self._starts: dict[str, float | None] = {}

    async def is_wanted(self) -> bool:
        """A group that has once read the log must go on, or the log could never be trimmed."""
        names = {*self._source.current.webhooks}
        if names != self._names or any(map(_is_in_the_future, self._starts.values())):
            self._starts = await self._jobs.tables.write(partial(self._note_starts, names))
            self._names = names
        return bool(self._starts)

    async def take_instances(self, events: list[InstanceIndexed]) -> None:
        arrived = (e for e in events if not (e.is_rebuilt or e.is_corrected))
        await self._watch([each for each in arrived if each.study_instance_uid])

    async def take_steps(self, events: list[StepReported]) -> None:
        await self._watch([each for each in events if each.status in FINAL])

    async def take_failures(self, events: list[CommitmentFailed]) -> None:
        def add(db: sa.Connection) -> None:
            for name, _, event in owed:
                data = event.model_dump(mode="json", exclude={*Event.model_fields, "name"})
                del data["schema_version"]
                what = "commitment-failed", event.id.hex, event.time, data
                _queue_notice(db, self._jobs, name, event.transaction_uid, *what)

        await self.is_wanted()
        if owed := list(self._owed("commitment-failed", events)):
            await self._write([name for name, _, _ in owed], add)

    async def _watch(self, events: Sequence[Event]) -> None:
        def add(db: sa.Connection) -> None:
            for (name, study), quiet in owed.items():
                self._jobs.add(db, WATCH, name, study, delay=quiet)

        await self.is_wanted()
        found = self._owed("study-complete", events)
        if owed := {(name, event.correlation_id): hook.quiet for name, hook, event in found}:
            await self._write([name for name, _ in owed], add)

    async def _write(self, queues: list[str], add: Callable[[sa.Connection], None]) -> None:
        def write(db: sa.Connection) -> None:
            self._jobs.lock(db, *queues)
            add(db)

        await self._jobs.tables.write(write)
        self._wake()

    def _owed(self, occasion: Occasion, events: Sequence[E]) -> Iterator[tuple[str, Webhook, E]]:
        """A new webhook is not told what happened before it."""
        for name, hook in self._source.current.webhooks.items():
            if occasion in hook.events and (start := self._starts.get(name)):
                yield from ((name, hook, e) for e in events if e.time.timestamp() >= start)

    def _note_starts(self, names: set[str], db: sa.Connection) -> dict[str, float | None]:
        table = webhook_starts
        self._jobs.tables.lock(db, [table.name])
        db.execute(table.update().where(table.c.name.not_in(names)), {"time": None})
        db.execute(table.delete().where(table.c.name.in_(names), table.c.time.is_(None)))
        insert = self._jobs.tables.insert(table).on_conflict_do_nothing()
        for name in names:
            db.execute(insert, {"name": name, "time": self._source.read_at})
        # The clock has gone back, so an event's time no longer tells whether it came earlier.
        unordered = [row.name for row in db.execute(table.select()) if _is_in_the_future(row.time)]
        db.execute(table.update().where(table.c.name.in_(unordered)), {"time": _LONG_AGO})
        return {row.name: row.time for row in db.execute(table.select())}


def _is_in_the_future(start: float | None) -> bool:
    return start is not None and start > time.time() + _CLOCKS_DIFFER_BY


class Watch(Kind):
    """Runs when a study has gone quiet. If it is not complete, what it lacks queues this again."""

    subject_is_study = True

    def __init__(self, jobs: JobStore, consult: Callable[[], Consultation]) -> None:
        self._jobs, self._consult = jobs, consult

    async def run(self, job: Job) -> None:
        if not is_usable(study := job.subject):
            return
        services = self._consult()
        stored = await services.ask(exams.STORED, exams.ExamFilter(studies=[study]))
        steps = await services.ask(worklist.STEPS, worklist.StepFilter(study=study))
        findings = {finding for step in steps for finding in step.findings}
        if services.failures or "unchecked" in findings:
            raise TryAgain(" ".join(services.failures.values()) or "Storage cannot be asked.")
        if not stored or findings & {"in progress", "missing"}:
            return
        count, latest = sum(e.instances for e in stored), max(e.changed for e in stored)
        data = {
            "study_instance_uid": study,
            "instances": count,
            "modalities": sorted({modality for each in stored for modality in each.modalities}),
        }
        key = hashlib.sha256(f"{study} {count} {latest.timestamp()}".encode()).hexdigest()[:32]
        what = "study-complete", key, datetime.now(UTC), data
        await self._jobs.tables.write(
            lambda db: _queue_notice(db, self._jobs, job.queue, study, *what)
        )

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        return ["It queues a notification if the study is complete by then."]


class Notify(Kind):
    def __init__(self, source: SettingsSource) -> None:
        self._source = source

    async def run(self, job: Job) -> None:
        settings = self._source.current
        if not (hook := settings.webhooks.get(job.queue)):
            raise DimsehubError(f"There is no [webhooks.{job.queue}] in the settings any more.")
        key, body, now = job.details["id"], job.details["body"], str(int(time.time()))
        signature = hmac.digest(key_of(hook.secret), f"{key}.{now}.{body}".encode(), "sha256")
        headers = {
            "Content-Type": "application/json",
            "User-Agent": f"dimsehub/{__version__}",
            "webhook-id": key,
            "webhook-timestamp": now,
            "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
        }
        url = hook.url.get_secret_value()
        tls = await asyncio.to_thread(_trusting, settings.tls)
        try:
            async with (
                httpx.AsyncClient(verify=tls, timeout=_PATIENCE, trust_env=False) as client,
                client.stream("POST", url, content=body, headers=headers) as response,
            ):
                status = response.status_code
        except httpx.HTTPError as error:  # the text of the others may quote the request
            why = str(error) if isinstance(error, httpx.ConnectError) else type(error).__name__
            raise Unavailable(f"Cannot reach {job.queue}: {why}") from None
        if status // 100 != 2:
            kind = Unavailable if status in _LATER else TryAgain if status >= 500 else DimsehubError
            raise kind(f"{job.queue} answered with HTTP status {status}.")


@lru_cache(maxsize=1)
def _trusting(settings: TlsSettings) -> ssl.SSLContext:
    """Also the system's authorities, since a receiver may be outside the site."""
    (context := client_context(settings)).load_default_certs()
    return context


def _queue_notice(
    db: sa.Connection,
    jobs: JobStore,
    name: str,
    subject: str,
    occasion: str,
    key: str,
    when: datetime,
    data: object,
) -> None:
    jobs.lock(db, name)
    earlier = sa.select(jobs.jobs.c.details).filter_by(kind=NOTIFY, queue=name, subject=subject)
    if all(details["id"] != key for details in db.scalars(earlier)):
        body = json.dumps({"type": occasion, "timestamp": when.isoformat(), "data": data})
        jobs.add(db, NOTIFY, name, subject, details={"id": key, "body": body})
