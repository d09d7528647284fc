"""Dead letters: the events that a consumer group could not handle.

An operator can list them, and replay them when the cause has been repaired.
"""

import hashlib
from collections.abc import AsyncGenerator
from datetime import UTC, datetime

from prometheus_client import Counter

from dimsehub.contracts.calls.events import DeadLetter, ReplayRequest
from dimsehub.contracts.events.record import EventRecord
from dimsehub.contracts.paging import ListRequest
from dimsehub.errors import NotFound
from dimsehub.platform.polled_gauges import PolledGauge
from dimsehub.platform.ports.event_log import DEAD_LETTERS, NO_GROUP, EventLog

ADDED = Counter(
    "dimsehub_dead_letters_total", "Events that became dead letters.", ["group", "topic"]
)
WAITING = PolledGauge("dimsehub_dead_letters_waiting", "Dead letters that have not been replayed.")

# Records cannot be deleted, so a replayed dead letter is appended again with this key.
_REPLAYED = "replayed"


async def add(event_log: EventLog, group: str, record: EventRecord, reason: str) -> None:
    """Store the record as a dead letter of this group."""
    letter = DeadLetter(
        # The ID depends only on the content, so that an event which fails twice is listed once.
        id=hashlib.sha256(group.encode() + record.value).hexdigest()[:16],
        time=datetime.now(UTC),
        group=group,
        topic=record.topic,
        key=record.key,
        event=record.value.decode(errors="replace"),
        reason=reason,
    )
    await event_log.append(
        [EventRecord(DEAD_LETTERS, letter.id, letter.model_dump_json().encode())]
    )
    ADDED.labels(group, record.topic).inc()


async def _read_waiting(event_log: EventLog) -> dict[str, DeadLetter]:
    """Return the dead letters that have not been replayed, by ID."""
    letters = {}
    replayed = set()
    async for record in event_log.read(DEAD_LETTERS):
        letter = DeadLetter.model_validate_json(record.value)
        if record.key == _REPLAYED:
            replayed.add((letter.id, letter.time))  # the event may have failed again later
        else:
            letters[letter.id] = letter
    return {key: letter for key, letter in letters.items() if (key, letter.time) not in replayed}


class DeadLetterGauge:
    """Sets the metric of waiting dead letters. It reads their topic only when that has changed."""

    def __init__(self, event_log: EventLog) -> None:
        self._event_log = event_log
        self._records = self._waiting = 0

    async def take(self) -> None:
        records, _ = await self._event_log.backlog(DEAD_LETTERS, NO_GROUP)
        if records != self._records:
            self._waiting = len(await _read_waiting(self._event_log))
            self._records = records
        WAITING.set(self._waiting)


async def list_waiting(event_log: EventLog, request: ListRequest) -> AsyncGenerator[DeadLetter]:
    """Yield the dead letters that await a replay, the oldest first."""
    letters = (await _read_waiting(event_log)).values()
    for letter in request.page_of(sorted(letters, key=lambda each: (each.time, each.id))):
        yield letter


async def replay(event_log: EventLog, request: ReplayRequest) -> AsyncGenerator[DeadLetter]:
    """Append the events of the dead letters to their topics again, and yield each dead letter."""
    letters = await _read_waiting(event_log)
    if unknown := set(request.ids or ()) - set(letters):
        raise NotFound(f"No dead letter has the ID {min(unknown)}. List them to see their IDs.")
    for letter_id in letters if request.ids is None else request.ids:
        letter = letters[letter_id]
        await event_log.append([EventRecord(letter.topic, letter.key, letter.event.encode())])
        await event_log.append(
            [EventRecord(DEAD_LETTERS, _REPLAYED, letter.model_dump_json().encode())]
        )
        yield letter
