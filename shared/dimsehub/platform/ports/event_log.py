"""The event log: ordered by key within a topic, durable, read at each group's own pace."""

from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

from dimsehub.contracts.events.record import Record

# Kept for ever. Other topics are trimmed once their records are old.
DEAD_LETTERS = "dead-letters"
BATCH_SIZE = 500
QUIET_SPELL = 5.0


class Backlog(NamedTuple):
    events: int
    oldest: float | None  # when the oldest of them was appended, in seconds since 1970


class Subscription(Protocol):
    async def next_batch(self) -> list[Record]:
        """Wait for records. A new group starts at the beginning of the topic."""

    async def commit(self) -> None:
        """Mark the latest batch as done. Until then, the group may be given it again."""


class EventLog(Protocol):
    """Methods raise `Unavailable` in an outage."""

    async def append(self, records: Sequence[Record]) -> None:
        """Return once the log has acknowledged them. After a failure they may still arrive."""

    def subscribe(
        self, topic: str, group: str, *, lingering: bool = False
    ) -> AbstractAsyncContextManager[Subscription]:
        """With `lingering`, a batch may wait a moment to grow, unless `caught_up` waits for it."""

    def follow(self, topics: Sequence[str]) -> AsyncGenerator[list[Record]]:
        """What is appended from now on. An empty batch comes first, and after each quiet spell."""

    async def caught_up(self, topic: str, group: str) -> None:
        """Wait, however long, until the group has committed all that the topic holds now."""

    async def backlog(self, topic: str, group: str) -> Backlog:
        """What the whole group has not committed, whether or not it has a member now."""

    def read(self, topic: str) -> AsyncIterator[Record]:
        """All that the topic holds now, outside any group."""

    async def check(self) -> None: ...
