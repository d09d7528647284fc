"""Events that a group could not handle: counted, listed and replayed."""

import hashlib
from collections.abc import AsyncGenerator
from datetime import UTC, datetime

from prometheus_client import Counter

from dimsehub.contracts.call import Nothing
from dimsehub.contracts.calls.events import DeadLetter, Replay
from dimsehub.contracts.events.record import Record
from dimsehub.errors import UsageError
from dimsehub.platform.polled_gauges import Reading
from dimsehub.platform.ports.event_log import DEAD_LETTERS, EventLog

ADDED = Counter("dimsehub_dead_letters_total", "Events given up on.", ["group", "topic"])
WAITING = Reading("dimsehub_dead_letters_waiting", "Dead letters that have not been replayed.")

_REPLAYED = "replayed"  # the key under which a letter is written again to strike it off


async def add(log: EventLog, group: str, record: Record, reason: str) -> None:
    letter = DeadLetter(
        # From its content, so that an event which fails twice is listed once.
        id=hashlib.sha256(group.encode() + record.value).hexdigest()[:16],
        time=datetime.now(UTC),
        group=group,
        topic=record.topic,
        key=record.key,
        event=record.value.decode(errors="replace"),
        reason=reason,
    )
    await log.append([Record(DEAD_LETTERS, letter.id, letter.model_dump_json().encode())])
    ADDED.labels(group, record.topic).inc()


async def _letters(log: EventLog) -> dict[str, DeadLetter]:
    letters, replayed = {}, set()
    async for record in log.read(DEAD_LETTERS):
        letter = DeadLetter.model_validate_json(record.value)
        if record.key == _REPLAYED:
            replayed.add((letter.id, letter.time))  # with its time: it may have failed again since
        else:
            letters[letter.id] = letter
    return {key: letter for key, letter in letters.items() if (key, letter.time) not in replayed}


class Census:
    """Counts the letters that wait. Their topic is read again only when it has grown."""

    def __init__(self, log: EventLog) -> None:
        self._log = log
        self._records = self._waiting = 0

    async def take(self) -> None:
        records, _ = await self._log.backlog(DEAD_LETTERS, "nobody")
        if records != self._records:
            self._waiting, self._records = len(await _letters(self._log)), records
        WAITING.set(self._waiting)


async def waiting(log: EventLog, _: Nothing) -> AsyncGenerator[DeadLetter]:
    for letter in (await _letters(log)).values():
        yield letter


async def replay(log: EventLog, question: Replay) -> AsyncGenerator[DeadLetter]:
    letters = await _letters(log)
    if unknown := set(question.ids or ()) - set(letters):
        raise UsageError(f"No dead letter has the ID {min(unknown)}. List them to see their IDs.")
    for letter_id in letters if question.ids is None else question.ids:
        letter = letters[letter_id]
        await log.append([Record(letter.topic, letter.key, letter.event.encode())])
        await log.append([Record(DEAD_LETTERS, _REPLAYED, letter.model_dump_json().encode())])
        yield letter
