"""How far back a consumer must remember what it has done.

A group reads its topic from the start again if it has lost its position. Kafka forgets that when
the group has not run for a week. The record that makes an event count only once must therefore
outlive the event, however long the event log keeps it.
"""

import time
from contextlib import suppress

from pydantic import ValidationError

from dimsehub.contracts.events.base import Event
from dimsehub.contracts.paging import ListRequest
from dimsehub.platform.event_log import dead_letters
from dimsehub.platform.ports.event_log import EventLog

_MARGIN = 86400  # for clocks that differ, and for events that wait in an outbox


async def replayable_since(event_log: EventLog, *event_types: type[Event]) -> float:
    """Return a time such that no event that was handled before it can be delivered again."""
    topics = [each.topic for each in event_types]
    times = await _dead_letter_times(event_log, topics)
    times += [await event_log.oldest_deliverable(topic) for topic in topics]
    return _before(times)


async def pending_since(event_log: EventLog, event_type: type[Event], group: str) -> float:
    """Return a time such that the group has handled all events from before it."""
    times = await _dead_letter_times(event_log, [event_type.topic])
    backlog = await event_log.backlog(event_type.topic, group)
    return _before([*times, backlog.oldest])


def is_older_than(event: Event, keep_days: float | None) -> bool:
    """Return whether a `keep_days` setting may already have deleted the record of this event."""
    return keep_days is not None and event.time.timestamp() < time.time() - keep_days * 86400


async def _dead_letter_times(event_log: EventLog, topics: list[str]) -> list[float | None]:
    """Return the times of the dead letters' events, which a replay delivers to every group.

    Call this first, because a replay appends the event before it removes the dead letter.
    """
    times: list[float | None] = []
    async for letter in dead_letters.list_waiting(event_log, ListRequest()):
        if letter.topic in topics:
            with suppress(ValidationError):
                times.append(Event.model_validate_json(letter.event).time.timestamp())
    return times


def _before(times: list[float | None]) -> float:
    return min([time.time(), *filter(None, times)]) - _MARGIN
