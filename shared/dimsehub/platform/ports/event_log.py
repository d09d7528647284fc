"""The event log: durable topics that each consumer group reads at its own pace."""

from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

from dimsehub.contracts.events.record import EventRecord

# This topic is kept for ever. In all other topics, old records are deleted.
DEAD_LETTERS = "dead-letters"
# No consumer has this group, so its backlog is the whole topic.
NO_GROUP = "nobody"
BATCH_SIZE = 500
HEARTBEAT_INTERVAL = 5.0


class Backlog(NamedTuple):
    """The events of a topic that a consumer group has not committed yet."""

    events: int
    oldest: float | None  # when the oldest of them was appended, in seconds since 1970


class Subscription(Protocol):
    """A consumer group's position in one topic."""

    async def next_batch(self) -> list[EventRecord]:
        """Wait for records and return them. A new group starts at the beginning of the topic."""

    async def commit(self) -> None:
        """Mark the latest batch as handled. Until then, the group may receive it again."""


class EventLog(Protocol):
    """Topics of records that are ordered by key. Methods raise `Unavailable` during an outage."""

    async def append(self, records: Sequence[EventRecord]) -> None:
        """Append the records, and return when they are durable.

        If this raises, the records may have been appended nevertheless.
        """

    def subscribe(
        self, topic: str, group: str, *, lingering: bool = False
    ) -> AbstractAsyncContextManager[Subscription]:
        """Join a consumer group.

        With `lingering`, delivery may wait a moment for a larger batch, unless somebody is waiting
        in `caught_up`.
        """

    def follow(self, topics: Sequence[str]) -> AsyncGenerator[list[EventRecord]]:
        """Yield batches of the records that are appended from now on.

        The first batch is empty. Another empty one follows whenever nothing was appended for
        `HEARTBEAT_INTERVAL` seconds.
        """

    async def caught_up(self, topic: str, group: str) -> None:
        """Wait, with no timeout, until the group has committed all records that exist now."""

    async def backlog(self, topic: str, group: str) -> Backlog:
        """Return what the group has not committed, even if it has no running member."""

    def read(self, topic: str) -> AsyncIterator[EventRecord]:
        """Yield all records that the topic holds now, without using a consumer group."""

    async def oldest_deliverable(self, topic: str) -> float | None:
        """Return a time such that no group can receive a record that was appended before it."""

    async def unsafe_topics(self) -> dict[str, list[str]]:
        """Return the topics whose settings can lose events, by a text that says what to do."""

    async def check(self) -> None:
        """Raise `Unavailable` if the event log cannot be used."""
