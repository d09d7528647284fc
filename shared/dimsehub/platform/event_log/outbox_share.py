"""Which rows of an outbox one replica publishes.

A replica publishes the rows with the topics and keys that it has recently written itself. Kafka
gives each study to one replica, so replicas seldom publish the same row. A row that has waited for
a whole poll interval is overdue, and every replica publishes it. Nobody holds a lock or a lease, so
a replica that dies or freezes delays only its own rows, and only until they are overdue.

Both rules select the oldest rows of a key first, whoever wrote them. An event therefore never
enters the event log before an earlier event with its topic and key has. It may enter it again
later, which has no effect.
"""

import threading
from collections import defaultdict
from collections.abc import Iterable

import sqlalchemy as sa

# A replica that has written more keys than this selects all rows, to keep its query short.
_MAX_KEYS = 500


class OutboxShare:
    """One replica's share of an outbox table."""

    def __init__(self, table: sa.Table) -> None:
        self._table = table
        self._lock = threading.Lock()  # transactions run in worker threads
        # A key is kept for a second interval, because its transaction may commit after a poll.
        self._recent: set[tuple[str, str]] = set()
        self._earlier: set[tuple[str, str]] = set()
        self._newest_id: int | None = None
        self._overdue_id = 0

    @property
    def has_keys(self) -> bool:
        """Whether this replica has written rows recently."""
        return bool(self._recent or self._earlier)

    def add(self, topics_and_keys: Iterable[tuple[str, str]]) -> None:
        """Note the topics and keys of rows that this replica is writing."""
        with self._lock:
            if len(self._recent) <= _MAX_KEYS:
                self._recent.update(topics_and_keys)

    def begin_interval(self, newest_id: int) -> None:
        """Note the highest ID in the table, or 0. The rows of the previous poll become overdue.

        At the first poll, all rows do, because this replica may have left them before a restart.
        """
        self._overdue_id = newest_id if self._newest_id is None else self._newest_id
        self._newest_id = newest_id
        with self._lock:
            self._earlier, self._recent = self._recent, set()

    def condition(self) -> sa.ColumnElement[bool]:
        """Return the SQL condition for the rows that this replica should publish now."""
        with self._lock:
            own = self._recent | self._earlier
        if len(own) > _MAX_KEYS:
            return sa.true()
        keys_by_topic = defaultdict(list)
        for topic, key in sorted(own):
            keys_by_topic[topic].append(key)
        row = self._table.c
        is_own = ((row.topic == topic) & row.key.in_(keys) for topic, keys in keys_by_topic.items())
        return sa.or_(row.id <= self._overdue_id, *is_own)
