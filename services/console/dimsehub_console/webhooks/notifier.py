"""The event handlers that queue webhook jobs."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import sqlalchemy as sa

from dimsehub.dicom.mpps import FINAL_STATUSES
from dimsehub.events import CommitmentFailed, Event, InstanceIndexed, StepReported
from dimsehub.platform.jobs import JobStore
from dimsehub.settings import SettingsSource
from dimsehub.settings.webhooks import Webhook, WebhookEvent
from dimsehub_console.tables import webhook_starts
from dimsehub_console.webhooks.delivery import NOTIFY_JOB, Notification, queue_notification
from dimsehub_console.webhooks.study_watch import WATCH_JOB

EventT = TypeVar("EventT", bound=Event)

_BEFORE_ALL_EVENTS = 1.0  # a start time in 1970
_RECENT = 3600  # seconds
_CLOCK_TOLERANCE = 1.0  # the seconds by which the clocks of two replicas may differ


class Notifier:
    """Turns events into jobs. Each webhook has a job queue of its own name."""

    def __init__(
        self, source: SettingsSource, jobs: JobStore, wake_runner: Callable[[], None]
    ) -> None:
        self._source = source
        self._jobs = jobs
        self._wake_runner = wake_runner
        self._known_names: set[str] | None = None
        self._start_times: dict[str, float | None] = {}  # a copy of the table `webhook_starts`

    async def refresh_start_times(self) -> None:
        """Update the start times if the set of webhooks has changed or the clock has gone back."""
        names = set(self._source.current.webhooks)
        if names != self._known_names or any(map(_is_in_the_future, self._start_times.values())):
            store = partial(self._store_start_times, names)
            self._start_times = await self._jobs.tables.write(store)
            self._known_names = names

    async def has_ever_had_webhooks(self) -> bool:
        """Return whether the settings have a webhook now, or had one earlier.

        A consumer group that has once read the event log must keep reading it. Otherwise the
        event log could never be trimmed.
        """
        await self.refresh_start_times()
        return bool(self._start_times)

    async def on_instances_indexed(self, events: list[InstanceIndexed]) -> None:
        arrivals = [
            event
            for event in events
            if not (event.is_rebuilt or event.is_corrected or event.is_fetched)
        ]
        await self._watch_studies([event for event in arrivals if event.study_instance_uid])

    async def on_mpps_reported(self, events: list[StepReported]) -> None:
        await self._watch_studies([event for event in events if event.status in FINAL_STATUSES])

    async def on_commitments_failed(self, events: list[CommitmentFailed]) -> None:
        await self.refresh_start_times()
        failures = [(name, event) for name, _, event in self._match("commitment-failed", events)]

        def add_jobs(db: sa.Connection) -> None:
            for name, event in failures:
                notification = _commitment_failed(event)
                queue_notification(db, self._jobs, name, event.transaction_uid, notification)

        if failures:
            await self._add_to_queues([name for name, _ in failures], add_jobs)

    async def _watch_studies(self, events: Sequence[Event]) -> None:
        """Queue a check of each event's study, to run after the webhook's quiet period."""
        await self.refresh_start_times()
        matches = sorted(self._match("study-complete", events), key=lambda match: match[2].time)
        latest = {
            (name, event.correlation_id): (webhook, event) for name, webhook, event in matches
        }

        def add_jobs(db: sa.Connection) -> None:
            for (name, study_uid), (webhook, event) in latest.items():
                if not self._was_reported(db, name, event):
                    self._jobs.add(db, WATCH_JOB, name, study_uid, delay=webhook.quiet)

        if latest:
            await self._add_to_queues([name for name, _ in latest], add_jobs)

    def _was_reported(self, db: sa.Connection, webhook_name: str, event: Event) -> bool:
        """Return whether the event is a replay that an earlier notification has covered.

        The notification's ID cannot tell, because a correction since then has changed it.
        """
        event_time = event.time.timestamp()
        if time.time() - event_time < _RECENT:  # a check that was running may have missed it
            return False
        jobs = self._jobs.jobs
        same = {"kind": NOTIFY_JOB, "queue": webhook_name, "subject": event.correlation_id}
        later = sa.select(jobs.c.id).filter_by(**same).where(jobs.c.created_at > event_time)
        return db.scalar(later.limit(1)) is not None

    async def _add_to_queues(
        self, queues: list[str], add_jobs: Callable[[sa.Connection], None]
    ) -> None:
        def write(db: sa.Connection) -> None:
            self._jobs.lock(db, *queues)
            add_jobs(db)

        await self._jobs.tables.write(write)
        self._wake_runner()

    def _match(
        self, notification_type: WebhookEvent, events: Sequence[EventT]
    ) -> Iterator[tuple[str, Webhook, EventT]]:
        """Pair each webhook that subscribes to this type with the events since its start."""
        for name, webhook in self._source.current.webhooks.items():
            start_time = self._start_times.get(name)
            if notification_type not in webhook.events or not start_time:
                continue
            for event in events:
                if event.time.timestamp() >= start_time:
                    yield name, webhook, event

    def _store_start_times(self, names: set[str], db: sa.Connection) -> dict[str, float | None]:
        """Make the table agree with the names in the settings, and return its content."""
        table = webhook_starts
        self._jobs.tables.lock(db, [table.name])
        db.execute(table.update().where(table.c.name.not_in(names)), {"time": None})
        # A webhook that was removed and has been added again gets a new start time.
        db.execute(table.delete().where(table.c.name.in_(names), table.c.time.is_(None)))
        insert = self._jobs.tables.insert(table).on_conflict_do_nothing()
        for name in names:
            db.execute(insert, {"name": name, "time": self._source.read_at})
        # If the clock has gone back, an event's time no longer shows whether the event came
        # before the webhook. Such a webhook gets all events.
        in_future = [row.name for row in db.execute(table.select()) if _is_in_the_future(row.time)]
        db.execute(table.update().where(table.c.name.in_(in_future)), {"time": _BEFORE_ALL_EVENTS})
        return {row.name: row.time for row in db.execute(table.select())}


def _commitment_failed(event: CommitmentFailed) -> Notification:
    envelope_fields = {*Event.model_fields, "name", "schema_version"}
    data = event.model_dump(mode="json", exclude=envelope_fields)
    return Notification("commitment-failed", event.id.hex, event.time, data)


def _is_in_the_future(start_time: float | None) -> bool:
    return start_time is not None and start_time > time.time() + _CLOCK_TOLERANCE
