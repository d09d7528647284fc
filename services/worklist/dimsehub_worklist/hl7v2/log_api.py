"""The calls with which people search the log of HL7 messages, and replay a message."""

from collections.abc import AsyncGenerator
from functools import partial

from dimsehub.contracts.call import Handlers, Nothing
from dimsehub.contracts.calls import hl7 as calls
from dimsehub.contracts.calls.hl7 import Hl7Filter, Hl7MessageView, Hl7Refusals, ReplayHl7
from dimsehub.contracts.calls.jobs import ById
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.ports.tables import Tables
from dimsehub_worklist.hl7v2 import message_log
from dimsehub_worklist.hl7v2.message_log import LogEntry
from dimsehub_worklist.hl7v2.processor import Hl7Processor, was_applied


class Hl7LogApi:
    """Each message that it shows is recorded in the audit trail under its patient."""

    def __init__(self, tables: Tables, processor: Hl7Processor) -> None:
        self._tables, self._processor = tables, processor

    def handlers(self) -> Handlers:
        return (
            calls.MESSAGES.handled_by(self._search)
            | calls.EXPLAIN.handled_by(self._explain)
            | calls.REPLAY.handled_by(self._replay)
            | calls.REFUSALS.handled_by(self._refusals)
        )

    async def _search(self, wanted: Hl7Filter) -> AsyncGenerator[Hl7MessageView]:
        found = await self._tables.read(partial(message_log.search, wanted))
        for view in found:
            yield view

    async def _explain(self, request: ById) -> AsyncGenerator[Hl7MessageView]:
        view = await self._tables.read(partial(message_log.full_view, request.id))
        yield view

    async def _replay(self, request: ReplayHl7) -> AsyncGenerator[Hl7MessageView]:
        """The response is the log's new entry, which may be another refusal."""
        row = await self._tables.read(partial(message_log.load, request.id))
        if not row.is_whole:
            raise UsageError("The message was too long, so the log has only its start.")
        is_done = row.outcome in ("applied", "duplicate") or await self._tables.read(
            partial(was_applied, row.digest)
        )
        if is_done and not request.force:
            raise UsageError(
                "This message has been applied. Applying it again may undo what later messages "
                "did. To do so all the same, use --force."
            )
        entry = LogEntry(row.content, row.host, replay_of=row.id)
        entry = await self._processor.process(entry, force=request.force)
        if not entry.is_logged:
            raise Unavailable("The worklist's database is unavailable")
        view = await self._tables.read(partial(message_log.full_view, entry.id))
        yield view

    async def _refusals(self, _: Nothing) -> AsyncGenerator[Hl7Refusals]:
        for each in await self._tables.read(message_log.refusals):
            yield each
