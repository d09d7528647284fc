"""The functions that record audit entries, and the context variables that they use.

Entries are recorded deep inside every service, often in threads, so the buffers are not passed as
an argument. The composition root calls `start_buffering` before it starts any task. Tasks,
`asyncio.to_thread` and `util.threads` inherit the context. Any other thread that records must run
its work with `contextvars.copy_context().run`.
"""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from dimsehub.contracts.audit_entries import AuditEntry, Participant
from dimsehub.platform.audit.associations import AssociationBuffer, AssociationRecord
from dimsehub.platform.audit.entry_buffer import EntryBuffer

_MAX_QUERY_LENGTH = 8192
_MAX_DETAIL_LENGTH = 1000

Flush = Callable[[], Awaitable[None]]


@dataclass(frozen=True)
class AuditBuffers:
    """Everything that one process has recorded and has not published to the event log yet."""

    entries: EntryBuffer = field(default_factory=EntryBuffer)
    associations: AssociationBuffer = field(default_factory=AssociationBuffer)
    # Each running outbox has a function here that publishes the entries waiting in its table.
    outbox_flushes: list[Flush] = field(default_factory=list)


# The user or device for which the current task works. None means the hub itself.
acting: ContextVar[Participant | None] = ContextVar("acting", default=None)
current_buffers: ContextVar[AuditBuffers | None] = ContextVar("audit buffers", default=None)


def start_buffering() -> AuditBuffers:
    """Create the buffers into which this context, and every task started from it, records."""
    buffers = AuditBuffers()
    current_buffers.set(buffers)
    return buffers


def record(entry: AuditEntry) -> None:
    """Add an entry to the audit trail. This never waits and never fails.

    If the buffer is full or this context has none, the entry is counted in a metric that has an
    alert. Only programs without an audit trail, such as the emulator, run without a buffer.
    """
    buffers = current_buffers.get()
    if buffers is None or not buffers.entries.add(complete(entry)):
        # Imported here because a client command starts faster without prometheus_client.
        from dimsehub.platform.audit.metrics import LOST_ENTRIES

        LOST_ENTRIES.inc()


def record_association(association: AssociationRecord) -> None:
    """Add an association to the recent ones that the console shows for its peer."""
    if buffers := current_buffers.get():
        buffers.associations.add(association)


def complete(entry: AuditEntry) -> AuditEntry:
    """Fill in who is acting, and shorten a query or detail that is too long."""
    entry.by = entry.by or acting.get()
    entry.query = entry.query[:_MAX_QUERY_LENGTH]
    entry.detail = entry.detail[:_MAX_DETAIL_LENGTH]
    return entry


@contextmanager
def registered_outbox(flush: Flush) -> Iterator[None]:
    """Include an outbox in every full flush of this process's entries, while the block runs."""
    buffers = current_buffers.get()
    flushes = buffers.outbox_flushes if buffers else []
    flushes.append(flush)
    try:
        yield
    finally:
        flushes.remove(flush)
