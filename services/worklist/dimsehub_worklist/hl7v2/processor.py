"""Apply one HL7 message, and log it in the same transaction."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import sqlalchemy as sa
import structlog

from dimsehub.dicom.worklist import ACCESSION, STUDY
from dimsehub.errors import Unavailable
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub_worklist.hl7v2 import message_log
from dimsehub_worklist.hl7v2.acknowledgements import acknowledgements
from dimsehub_worklist.hl7v2.adt import read_adt
from dimsehub_worklist.hl7v2.message_log import LogEntry
from dimsehub_worklist.hl7v2.messages import Message
from dimsehub_worklist.hl7v2.order_mapping import ORDER_EVENTS, is_order, read_orders
from dimsehub_worklist.hl7v2.report_filer import ReportFiler
from dimsehub_worklist.hl7v2.reports import is_report, read_reports
from dimsehub_worklist.hl7v2.senders import is_ignored, processing_id, sender_settings
from dimsehub_worklist.orders.drafts import Batch, ErrorCode, InvalidOrder
from dimsehub_worklist.orders.intake import apply_batches
from dimsehub_worklist.orders.repository import OrderRepository
from dimsehub_worklist.patients.adt import apply_adt
from dimsehub_worklist.tables import hl7_messages

log = structlog.get_logger()

MAX_MESSAGE_BYTES = 4 << 20

_Work = Callable[[sa.Connection], str]  # it returns a sentence on its effect
_TIMEOUT, _LOG_TIMEOUT = 20.0, 5.0
_MOST_ORDERS_NAMED = 10


class Hl7Processor:
    """Does the same for a message from the MLLP port and for one that is replayed from the log."""

    def __init__(self, repository: OrderRepository, blobs: BlobStore, reports: ReportFiler) -> None:
        self._repository, self._blobs, self._reports = repository, blobs, reports
        self._settings = repository.source.current.hl7

    async def process(self, entry: LogEntry, *, force: bool = False) -> LogEntry:
        """Return the entry with its outcome and its acknowledgements.

        With `force`, a message is applied even if it has been applied before.
        """
        try:
            await asyncio.to_thread(self._read, entry)
            async with asyncio.timeout(_TIMEOUT):
                if entry.outcome == "ignored":
                    await self._repository.tables.write(partial(self._log, entry))
                else:
                    work = await self._work_for(entry, force)
                    await self._repository.write(partial(self._once, entry, work, force))
        except InvalidOrder as error:
            problem = error
        except (Unavailable, TimeoutError) as error:
            log.error("cannot keep an HL7 message", reason=str(error) or "no response in time")
            problem = InvalidOrder(
                "It cannot be saved now. Send it again later.", ErrorCode.INTERNAL
            )
        except Exception:
            log.exception("HL7 message failed")
            problem = InvalidOrder("Internal error; see the hub's log.", ErrorCode.INTERNAL)
        else:
            return entry
        return await self._refuse(entry, problem)

    async def _refuse(self, entry: LogEntry, problem: InvalidOrder) -> LogEntry:
        # A transaction that has timed out may still be running with the entry, so this is a copy.
        entry = replace(entry, outcome="refused", effect=str(problem), problem=problem, study="")
        try:
            async with asyncio.timeout(_LOG_TIMEOUT):
                await self._repository.tables.write(partial(self._log, entry))
        except Exception as error:  # the sender must have its response, whatever ails the log
            log.error("refused HL7 message not logged", error=type(error).__name__)
            sent = acknowledgements(entry.message, entry.sender, problem, is_logged=False)
            return replace(entry, acknowledgements=sent, is_logged=False)
        return entry

    def _read(self, entry: LogEntry) -> None:
        entry.message = header = Message.read_header(entry.content)
        entry.sender = sender_settings(header, self._settings)
        try:
            if not entry.is_whole:
                raise InvalidOrder(
                    f"The message is longer than {MAX_MESSAGE_BYTES >> 20} MiB.",
                    ErrorCode.STRUCTURE,
                )
            message = Message.read(entry.content, default_charset=entry.sender.character_set)
            entry.sender = sender_settings(message, self._settings)
            entry.describe(message)
        except InvalidOrder:
            if not is_ignored(header, entry.sender):
                raise
        if is_ignored(entry.message, entry.sender):
            entry.outcome, entry.effect = "ignored", "`hl7.senders.ignore` lists its type."
        elif (marked := processing_id(header)) not in entry.sender.processing_ids:
            raise InvalidOrder(
                f"MSH-11: the processing ID {marked!r} is not in `hl7.processing_ids`. "
                "Training and debugging messages are kept out.",
                ErrorCode.PROCESSING_ID,
                "MSH-11",
            )

    async def _work_for(self, entry: LogEntry, force: bool) -> _Work:
        message, sender = entry.message, entry.sender
        assert message
        if is_order(message):
            return partial(self._take, entry, await asyncio.to_thread(read_orders, message, sender))
        if is_report(message):
            reports = await asyncio.to_thread(read_reports, message, sender)
            effect = ""
            if force or not await self._repository.tables.read(partial(was_applied, entry.digest)):
                entry.study, effect = await self._reports.file(reports)
            return lambda _: effect
        if news := await asyncio.to_thread(read_adt, message, sender):
            return partial(apply_adt, self._repository, self._blobs, news)
        kind, event = message.type_and_event
        raise InvalidOrder(
            f"MSH-9: {kind}^{event} is not supported. `hl7.senders.ignore` can have it ignored.",
            ErrorCode.EVENT if kind in (*ORDER_EVENTS, "ADT", "ORU") else ErrorCode.MESSAGE_TYPE,
            "MSH-9",
        )

    def _take(self, entry: LogEntry, batches: list[Batch], db: sa.Connection) -> str:
        taken, sentences = apply_batches(self._repository, batches, db), []
        for order in taken.orders.values():
            entry.study = entry.study or order[STUDY]
            change = "changed" if order.id in taken.before else "unchanged"
            change = "created" if order.id in taken.new else change
            sentences.append(
                f"Order {order.id} ({order[ACCESSION]}) {change}: it is {order.state}."
            )
        if (more := len(sentences) - _MOST_ORDERS_NAMED) > 0:
            sentences[_MOST_ORDERS_NAMED:] = [f"And {more:,} more."]
        return " ".join(sentences)

    def _once(self, entry: LogEntry, work: _Work, force: bool, db: sa.Connection) -> None:
        note = self._repository.tables.insert(hl7_messages)
        note = note.values(digest=entry.digest, received_at=time.time()).on_conflict_do_nothing()
        if db.execute(note.returning(hl7_messages.c.digest)).first() or force:
            entry.outcome, entry.effect = "applied", work(db)
        else:
            entry.outcome, entry.effect = "duplicate", "The same message was applied earlier."
        self._log(entry, db)

    def _log(self, entry: LogEntry, db: sa.Connection) -> None:
        if not entry.replay_of:
            entry.acknowledgements = acknowledgements(entry.message, entry.sender, entry.problem)
        message_log.add(entry, db)


def was_applied(digest: str, db: sa.Connection) -> bool:
    return db.execute(hl7_messages.select().filter_by(digest=digest)).first() is not None
