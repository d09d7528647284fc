"""The buffer in which audit entries wait until they are published to the event log."""

import threading
import time
from collections.abc import Hashable
from dataclasses import dataclass

from dimsehub.contracts.audit_entries import AuditEntry

# These limits matter only while the event log is unavailable.
_MAX_ENTRIES = 20_000
_MAX_LISTED_SUBJECTS = 100_000

# Similar entries of these kinds are merged. For example, all instances of a study share one entry,
# and so do all attempts of a refused caller.
_MERGED_KINDS = ("received", "sent", "import", "viewed", "node-refused", "not-allowed", "login")
_MERGE_PAUSE = 2.0  # a merged entry is due when nothing was added to it for this many seconds
_MAX_MERGE_TIME = 10.0  # or at the latest this many seconds after it began


@dataclass
class _BufferedEntry:
    entry: AuditEntry
    added_at: float
    due_at: float


class EntryBuffer:
    """A thread-safe, bounded buffer of audit entries that merges similar ones."""

    def __init__(self) -> None:
        self._buffered: dict[Hashable, _BufferedEntry] = {}
        self._lock = threading.Lock()
        self._listed_entries = 0
        self._listed_subjects = 0

    @property
    def has_entries(self) -> bool:
        return bool(self._buffered)

    def add(self, entry: AuditEntry) -> bool:
        """Add the entry or merge it into a similar one. Return False if the buffer is full."""
        now = time.monotonic()
        key: Hashable = entry.id
        due_at = now
        if entry.kind in _MERGED_KINDS and not entry.subjects:
            # Two patients can have the same Study Instance UID, and each needs an entry.
            studies = ((uid, study.patient_id) for uid, study in entry.studies.items())
            key = (entry.kind, entry.by, entry.peer, entry.failed, entry.detail, *studies)
            due_at += _MERGE_PAUSE
        with self._lock:
            if similar := self._buffered.get(key):
                _merge(similar.entry, entry)
                similar.due_at = min(now + _MERGE_PAUSE, similar.added_at + _MAX_MERGE_TIME)
                return True
            if not self._has_room_for(entry):
                return False
            self._count_listed(entry, +1)
            self._buffered[key] = _BufferedEntry(entry, now, due_at)
            return True

    def take(self, *, everything: bool) -> list[AuditEntry]:
        """Remove and return the entries that are due, or all of them."""
        with self._lock:
            now = time.monotonic()
            due = [key for key, each in self._buffered.items() if everything or each.due_at <= now]
            entries = [self._buffered.pop(key).entry for key in due]
            for entry in entries:
                self._count_listed(entry, -1)
            return entries

    def _count_listed(self, entry: AuditEntry, sign: int) -> None:
        if entry.kind == "listed":
            self._listed_entries += sign
            self._listed_subjects += sign * len(entry.subjects)

    def _has_room_for(self, entry: AuditEntry) -> bool:
        # Lists of patients have their own limit, so that they never displace other entries.
        if entry.kind == "listed":
            return self._listed_subjects < _MAX_LISTED_SUBJECTS
        return len(self._buffered) - self._listed_entries < _MAX_ENTRIES


def _merge(total: AuditEntry, addition: AuditEntry) -> None:
    if not (addition.studies or addition.instances):
        total.times += 1
    total.instances |= addition.instances
    for uid, study in addition.studies.items():
        total.studies[uid].members |= study.members
        counts = total.studies[uid].instances
        for sop_class, count in study.instances.items():
            counts[sop_class] = counts.get(sop_class, 0) + count
