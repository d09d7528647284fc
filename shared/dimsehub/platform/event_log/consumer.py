"""Hand a topic's events to a handler: outages are retried, hopeless events are dead-lettered."""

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
from dimsehub.contracts.events.record import Record
from dimsehub.errors import Unavailable, describe
from dimsehub.platform.event_log import dead_letters
from dimsehub.platform.polled_gauges import Reading, keep_reading
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.util.tasks import Background, through_outages

E = TypeVar("E", bound=Event)

log = structlog.get_logger()

_LABELS = ["group", "topic"]
HANDLED = Counter("dimsehub_events_handled_total", "Events handled.", _LABELS)
BACKLOG = Reading(
    "dimsehub_consumer_backlog_events", "Events that the whole group has yet to handle.", _LABELS
)
OLDEST = Reading(
    "dimsehub_consumer_oldest_event_seconds", "The age of its oldest unhandled event.", _LABELS
)

_ATTEMPTS = 3  # a clash with another replica passes; a bad event does not
_PATIENCE = 10.0  # devices wait 25 s or more for an answer
_ASK_AGAIN = 0.2


async def consume(
    event_log: EventLog,
    kind: type[E],
    group: str,
    handle: Callable[[list[E]], Awaitable[None]],
    *,
    lingering: bool = False,
) -> None:
    """Run until cancelled. `handle` must have its effect once, however often it sees an event."""

    async def attempt(records: list[Record]) -> Exception | None:
        try:
            events = [kind.model_validate_json(record.value) for record in records]
            await through_outages(group, lambda: handle(events))
        except Exception as error:
            return error
        HANDLED.labels(group, kind.topic).inc(len(records))
        return None

    async def handle_alone(record: Record) -> None:
        for _ in range(_ATTEMPTS):
            if (error := await attempt([record])) is None:
                return
        assert error and not isinstance(error, Unavailable)
        is_foreign = isinstance(error, ValidationError)
        reason = (
            f"It is no {kind.__name__} that this release reads." if is_foreign else describe(error)
        )
        log.error("event dead-lettered", group=group, key=record.key, reason=reason, exc_info=error)
        await through_outages(group, lambda: dead_letters.add(event_log, group, record, reason))

    HANDLED.labels(group, kind.topic)
    dead_letters.ADDED.labels(group, kind.topic)
    beside = Background()  # so that it goes on while a handler is stuck
    beside.run("backlog", partial(keep_reading, partial(_read_backlog, event_log, kind, group)))
    try:
        async with event_log.subscribe(kind.topic, group, lingering=lingering) as subscription:
            while True:
                batch = await subscription.next_batch()
                if await attempt(batch):
                    for record in batch:
                        await handle_alone(record)
                await subscription.commit()
    finally:
        await beside.stop()


async def _read_backlog(event_log: EventLog, kind: type[Event], group: str) -> None:
    events, oldest = await event_log.backlog(kind.topic, group)
    BACKLOG.set(events, group, kind.topic)
    OLDEST.set(max(time.time() - oldest, 0) if oldest else 0, group, kind.topic)


async def has_caught_up(
    event_log: EventLog, kind: type[Event], group: str, within: float = _PATIENCE
) -> bool:
    """Wait, for a bounded time, until the group has handled all that the topic holds now."""
    try:
        async with asyncio.timeout(within):
            while True:
                with suppress(Unavailable):  # as while a partition or the group changes brokers
                    await event_log.caught_up(kind.topic, group)
                    return True
                await event_log.check()  # a log that is away altogether is not waited for
                await asyncio.sleep(_ASK_AGAIN)
    except (TimeoutError, Unavailable) as error:
        reason = str(error) or "the time is up"
        log.warning("a service has not caught up with the log", group=group, reason=reason)
        return False


def after_catching_up(
    event_log: EventLog, kind: type[Event], group: str, handlers: Handlers
) -> Handlers:
    """The same handlers, each waiting first for the group, so that a caller reads its writes."""
    return after_waiting_for(partial(has_caught_up, event_log, kind, group), handlers)


def after_waiting_for(wait: Callable[[], Awaitable[object]], handlers: Handlers) -> Handlers:
    async def answer(
        handler: Callable[[Any], AsyncGenerator[Any]], question: Any
    ) -> AsyncGenerator[Any]:
        await wait()
        async with aclosing(handler(question)) as answers:
            async for each in answers:
                yield each

    return {call: partial(answer, handler) for call, handler in handlers.items()}
