"""The entries of this process that are not in the log yet. Recording never waits or fails."""

import threading
import time
from collections.abc import Hashable
from contextvars import ContextVar
from dataclasses import dataclass

from dimsehub.audit.entries import Entry, Party

acting: ContextVar[Party | None] = ContextVar("acting", default=None)

_MOST = 20_000  # while the log is away
_LONGEST_QUERY, _LONGEST_DETAIL = 8192, 1000
_QUIET, _OLDEST = 2.0, 10.0
# Each instance of a study, and each try of a refused caller, adds to one entry.
_ADDED_UP = ("received", "sent", "import", "viewed", "node-refused", "not-allowed", "login")


def complete(entry: Entry) -> Entry:
    """Name who is acting, and cut what is too long."""
    entry.by = entry.by or acting.get()
    entry.query, entry.detail = entry.query[:_LONGEST_QUERY], entry.detail[:_LONGEST_DETAIL]
    return entry


@dataclass
class _Held:
    entry: Entry
    since: float
    due: float


class Pending:
    def __init__(self) -> None:
        self._held: dict[Hashable, _Held] = {}
        self._lock = threading.Lock()
        self.lost = 0

    @property
    def is_waiting(self) -> bool:
        return bool(self._held)

    def add(self, entry: Entry) -> None:
        complete(entry)
        now, is_added_up = time.monotonic(), entry.kind in _ADDED_UP
        alike = entry.kind, entry.by, entry.peer, entry.failed, entry.detail, *entry.studies
        key = alike if is_added_up else entry.id
        with self._lock:
            if held := self._held.get(key):
                _add_up(held.entry, entry)
                held.due = min(now + _QUIET, held.since + _OLDEST)
            elif len(self._held) < _MOST:
                self._held[key] = _Held(entry, now, now + _QUIET * is_added_up)
            else:
                self.lost += 1

    def take(self, *, everything: bool) -> list[Entry]:
        with self._lock:
            now = time.monotonic()
            due = [key for key, held in self._held.items() if everything or held.due <= now]
            return [self._held.pop(key).entry for key in due]


PENDING = Pending()
record = PENDING.add


def _add_up(total: Entry, more: Entry) -> None:
    total.times += not (more.studies or more.instances)
    total.instances |= more.instances
    for uid, study in more.studies.items():
        counts = total.studies[uid].instances
        for sop_class, count in study.instances.items():
            counts[sop_class] = counts.get(sop_class, 0) + count
