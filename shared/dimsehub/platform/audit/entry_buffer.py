"""The entries of this process that are not in the log yet. Recording never waits or fails."""

import threading
import time
from collections.abc import Hashable
from contextvars import ContextVar
from dataclasses import dataclass

from dimsehub.contracts.audit_entries import Entry, Party

acting: ContextVar[Party | None] = ContextVar("acting", default=None)

_MOST, _MOST_SUBJECTS = 20_000, 100_000  # while the log is away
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


class EntryBuffer:
    def __init__(self) -> None:
        self._held: dict[Hashable, _Held] = {}
        self._lock = threading.Lock()
        self._lists = self._subjects = 0  # the `listed` entries, and their subjects
        self.lost = 0

    @property
    def is_waiting(self) -> bool:
        return bool(self._held)

    def add(self, entry: Entry) -> None:
        complete(entry)
        now, is_added_up = time.monotonic(), entry.kind in _ADDED_UP and not entry.subjects
        alike = entry.kind, entry.by, entry.peer, entry.failed, entry.detail, *entry.studies
        key = alike if is_added_up else entry.id
        with self._lock:
            if held := self._held.get(key):
                _add_up(held.entry, entry)
                held.due = min(now + _QUIET, held.since + _OLDEST)
            elif self._has_room_for(entry):
                self._count(entry, 1)
                self._held[key] = _Held(entry, now, now + _QUIET * is_added_up)
            else:
                self.lost += 1

    def take(self, *, everything: bool) -> list[Entry]:
        with self._lock:
            now = time.monotonic()
            due = [key for key, held in self._held.items() if everything or held.due <= now]
            taken = [self._held.pop(key).entry for key in due]
            for entry in taken:
                self._count(entry, -1)
            return taken

    def _count(self, entry: Entry, sign: int) -> None:
        if entry.kind == "listed":
            self._lists += sign
            self._subjects += sign * len(entry.subjects)

    def _has_room_for(self, entry: Entry) -> bool:
        """Lists of patients have a limit of their own, so that they crowd out no other entry."""
        if entry.kind == "listed":
            return self._subjects < _MOST_SUBJECTS
        return len(self._held) - self._lists < _MOST


PENDING = EntryBuffer()
record = PENDING.add


def _add_up(total: Entry, more: Entry) -> None:
    total.times += not (more.studies or more.instances)
    total.instances |= more.instances
    for uid, study in more.studies.items():
        total.studies[uid].members |= study.members
        counts = total.studies[uid].instances
        for sop_class, count in study.instances.items():
            counts[sop_class] = counts.get(sop_class, 0) + count
