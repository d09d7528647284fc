"""Consuming a topic: outages are retried, and an event that always fails becomes a dead letter."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress
from functools import partial
from typing import Any, TypeVar

import structlog
from prometheus_client import Counter
from pydantic import ValidationError

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.events.base import Event
from dimsehub.contracts.events.record import EventRecord
from dimsehub.errors import Unavailable, describe
from dimsehub.platform.event_log import dead_letters
from dimsehub.platform.polled_gauges import PolledGauge, poll_forever
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.util.tasks import BackgroundTasks, retry_during_outages

E = TypeVar("E", bound=Event)

log = structlog.get_logger()

_LABELS = ["group", "topic"]
HANDLED = Counter("dimsehub_events_handled_total", "Events handled.", _LABELS)
BACKLOG = PolledGauge(
    "dimsehub_consumer_backlog_events", "Events that a consumer group has not handled yet.", _LABELS
)
OLDEST = PolledGauge(
    "dimsehub_consumer_oldest_event_seconds", "The age of the oldest unhandled event.", _LABELS
)

_ATTEMPTS = 3  # enough to outlast a conflict with another replica
_CATCH_UP_TIMEOUT = 10.0  # devices wait at least 25 s for a response
_RETRY_PAUSE = 0.2


async def consume(
    event_log: EventLog,
    event_type: type[E],
    group: str,
    handle: Callable[[list[E]], Awaitable[None]],
    *,
    lingering: bool = False,
) -> None:
    """Pass batches of events to `handle`, until the task is cancelled.

    An event can arrive more than once, so `handle` must be idempotent. If a batch fails, each of
    its events is tried alone. `EventLog.subscribe` explains `lingering`.
    """
    topic = event_type.topic

    async def attempt(records: list[EventRecord]) -> Exception | None:
        try:
            events = [event_type.model_validate_json(record.value) for record in records]
            await retry_during_outages(group, lambda: handle(events))
        except Exception as error:
            return error
        HANDLED.labels(group, topic).inc(len(records))
        return None

    async def handle_alone(record: EventRecord) -> None:
        for _ in range(_ATTEMPTS):
            error = await attempt([record])
            if error is None:
                return
        assert error and not isinstance(error, Unavailable)
        if isinstance(error, ValidationError):
            reason = f"This release cannot read the event as {event_type.__name__}."
        else:
            reason = describe(error)
        log.error("event dead-lettered", group=group, key=record.key, reason=reason, exc_info=error)
        await retry_during_outages(
            group, lambda: dead_letters.add(event_log, group, record, reason)
        )

    # Both counters start at zero, so that an alert sees their first increase.
    HANDLED.labels(group, topic)
    dead_letters.ADDED.labels(group, topic)
    background = BackgroundTasks()  # the backlog must be measured even while a handler is stuck
    measure_backlog = partial(_measure_backlog, event_log, topic, group)
    background.run("backlog", partial(poll_forever, measure_backlog))
    try:
        async with event_log.subscribe(topic, group, lingering=lingering) as subscription:
            while True:
                batch = await subscription.next_batch()
                if await attempt(batch) is not None:
                    for record in batch:
                        await handle_alone(record)
                await subscription.commit()
    finally:
        await background.stop()


async def _measure_backlog(event_log: EventLog, topic: str, group: str) -> None:
    events, oldest = await event_log.backlog(topic, group)
    BACKLOG.set(events, group, topic)
    OLDEST.set(max(time.time() - oldest, 0) if oldest else 0, group, topic)


async def has_caught_up(
    event_log: EventLog, event_type: type[Event], group: str, within: float = _CATCH_UP_TIMEOUT
) -> bool:
    """Wait until the group has handled all events that exist now.

    Return False if that takes longer than `within` seconds, or if the event log is unavailable.
    """
    try:
        async with asyncio.timeout(within):
            while True:
                # A short outage is normal while a partition or the group moves between brokers.
                with suppress(Unavailable):
                    await event_log.caught_up(event_type.topic, group)
                    return True
                await event_log.check()  # raises if the whole event log is unavailable
                await asyncio.sleep(_RETRY_PAUSE)
    except (TimeoutError, Unavailable) as error:
        reason = str(error) or "the wait timed out"
        log.warning("a service has not caught up with the event log", group=group, reason=reason)
        return False


def after_catching_up(
    event_log: EventLog, event_type: type[Event], group: str, handlers: Handlers
) -> Handlers:
    """Wrap the handlers so that they wait for the group, and a caller sees its own writes."""
    return after_waiting_for(partial(has_caught_up, event_log, event_type, group), handlers)


def after_waiting_for(wait: Callable[[], Awaitable[object]], handlers: Handlers) -> Handlers:
    """Wrap the handlers so that each awaits `wait` before it handles a request."""

    async def wait_and_handle(
        handler: Callable[[Any], AsyncGenerator[Any]], request: Any
    ) -> AsyncGenerator[Any]:
        await wait()
        async with aclosing(handler(request)) as responses:
            async for response in responses:
                yield response

    return {call: partial(wait_and_handle, handler) for call, handler in handlers.items()}
