"""The calls with which people search the HL7 log and replay a message."""

from collections.abc import AsyncGenerator
from functools import partial

from dimsehub.contracts.call import Empty, Handlers
from dimsehub.contracts.calls import hl7 as calls
from dimsehub.contracts.calls.hl7 import Hl7Filter, Hl7MessageView, Hl7Refusals, ReplayHl7Request
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.ports.tables import Tables
from dimsehub_worklist.hl7v2 import message_log
from dimsehub_worklist.hl7v2.message_log import LogEntry
from dimsehub_worklist.hl7v2.processor import Hl7Processor, was_applied


class Hl7LogApi:
    """Handles the calls that read the HL7 log and replay its messages."""

    def __init__(self, tables: Tables, processor: Hl7Processor) -> None:
        self._tables = tables
        self._processor = processor

    def handlers(self) -> Handlers:
        return (
            calls.MESSAGES.handled_by(self._search)
            | calls.EXPLAIN.handled_by(self._explain)
            | calls.REPLAY.handled_by(self._replay)
            | calls.REFUSALS.handled_by(self._refusals)
        )

    async def _search(self, request: Hl7Filter) -> AsyncGenerator[Hl7MessageView]:
        views = await self._tables.read(partial(message_log.search, request))
        for view in views:
            yield view

    async def _explain(self, request: IdRequest) -> AsyncGenerator[Hl7MessageView]:
        yield await self._tables.read(partial(message_log.full_view, request.id))

    async def _replay(self, request: ReplayHl7Request) -> AsyncGenerator[Hl7MessageView]:
        """Process a logged message again, and yield the new log entry, which may be a refusal."""
        row = await self._tables.read(partial(message_log.load, request.id))
        if not row.is_whole:
            raise UsageError(
                "The message cannot be replayed. It was too long, so only its start was logged."
            )
        is_applied = row.outcome in ("applied", "duplicate")
        if not is_applied:
            is_applied = await self._tables.read(partial(was_applied, row.digest))
        if is_applied and not request.force:
            raise UsageError(
                "This message has been applied. Applying it again may undo what later messages "
                "did. To apply it anyway, use --force."
            )
        entry = LogEntry(row.content, row.host, replay_of=row.id)
        entry = await self._processor.process(entry, force=request.force)
        if not entry.is_logged:
            raise Unavailable("The worklist's database is unavailable")
        yield await self._tables.read(partial(message_log.full_view, entry.id))

    async def _refusals(self, _: Empty) -> AsyncGenerator[Hl7Refusals]:
        for refusals in await self._tables.read(message_log.refusals):
            yield refusals
