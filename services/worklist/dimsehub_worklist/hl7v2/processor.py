"""Apply one HL7 message, and add it to the HL7 log in the same transaction."""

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
from dimsehub_worklist.hl7v2.hl7_hooks import Hl7Hooks, HookedMessage, RefusedByHook
from dimsehub_worklist.hl7v2.message_log import LogEntry
from dimsehub_worklist.hl7v2.messages import Message
from dimsehub_worklist.hl7v2.order_mapping import ORDER_EVENTS, is_order, read_orders
from dimsehub_worklist.hl7v2.patients import patient_identifiers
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

# Applies a message inside a transaction, and returns a sentence about its effect.
_Apply = Callable[[sa.Connection], str]
_TIMEOUT = 20.0
_LOG_TIMEOUT = 5.0
_MAX_ORDERS_LISTED = 10


class Hl7Processor:
    """Applies HL7 messages, both from the MLLP port and replayed from the HL7 log."""

    def __init__(
        self,
        repository: OrderRepository,
        blobs: BlobStore,
        report_filer: ReportFiler,
        hooks: Hl7Hooks,
    ) -> None:
        self._repository = repository
        self._blobs = blobs
        self._hooks = hooks
        self._report_filer = report_filer
        self._settings = repository.source.current.hl7

    async def process(self, entry: LogEntry, *, force: bool = False) -> LogEntry:
        """Return the entry with its outcome and its acknowledgements.

        With `force`, a message is applied even if it has been applied before.
        """
        try:
            await asyncio.to_thread(self._decode, entry)
            hooked = await self._run_hooks(entry, force)  # hooks have timeouts of their own
            async with asyncio.timeout(_TIMEOUT):
                if entry.outcome == "ignored":
                    await self._repository.tables.write(partial(self._add_to_log, entry))
                else:
                    apply = await self._prepare(entry, hooked, force)
                    await self._repository.write(
                        partial(
                            self._apply_once, entry, lambda db: apply(db) + hooked.remark, force
                        )
                    )
        except InvalidOrder as error:
            problem = error
        except (Unavailable, TimeoutError) as error:
            log.error("cannot save an HL7 message", reason=str(error) or "no response in time")
            problem = InvalidOrder(
                "The message cannot be saved now. Send it again later.", ErrorCode.INTERNAL
            )
        except Exception:
            log.exception("HL7 message failed")
            problem = InvalidOrder(
                "The hub had an internal error. See the hub's log.", ErrorCode.INTERNAL
            )
        else:
            return entry
        return await self._refuse(entry, problem)

    async def _refuse(self, entry: LogEntry, problem: InvalidOrder) -> LogEntry:
        # Use a copy, because a transaction that has timed out may still be changing the entry.
        entry = replace(entry, outcome="refused", effect=str(problem), problem=problem, study="")
        if isinstance(problem, RefusedByHook):
            entry.effect = f"{problem}\n{problem.details}".strip()
        try:
            async with asyncio.timeout(_LOG_TIMEOUT):
                await self._repository.tables.write(partial(self._add_to_log, entry))
        except Exception as error:  # the sender must be acknowledged even if the HL7 log fails
            log.error("cannot add a refused message to the HL7 log", error=type(error).__name__)
            sent = acknowledgements(entry.message, entry.sender, problem, is_logged=False)
            return replace(entry, acknowledgements=sent, is_logged=False)
        return entry

    def _decode(self, entry: LogEntry) -> None:
        """Decode the entry's message, and check that its type and processing ID are accepted."""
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
            entry.set_message(message)
        except InvalidOrder:
            if not is_ignored(header, entry.sender):
                raise
        if is_ignored(entry.message, entry.sender):
            entry.outcome = "ignored"
            entry.effect = "`hl7.senders.ignore` lists its type."
        elif (mode := processing_id(header)) not in entry.sender.processing_ids:
            raise InvalidOrder(
                f"MSH-11: The processing ID {mode!r} is not in `hl7.processing_ids`. "
                "Training and debugging messages are not accepted.",
                ErrorCode.PROCESSING_ID,
                "MSH-11",
            )

    async def _run_hooks(self, entry: LogEntry, force: bool) -> HookedMessage:
        """Return the message to apply. The log and the acknowledgement use the received one."""
        assert entry.message
        if entry.outcome == "ignored" or not self._hooks.is_in_use:
            return HookedMessage(entry.message)
        async with asyncio.timeout(_TIMEOUT):
            is_repeated = await self._repository.tables.read(partial(was_applied, entry.digest))
        if is_repeated and not force:
            return HookedMessage(entry.message, is_duplicate=True)
        hooked = await self._hooks.apply(entry.message, entry.sender, entry.host)
        if hooked.ignored_by:
            entry.outcome = "ignored"
            entry.effect = f"The hook {hooked.ignored_by} has ignored it."
        elif hooked.changed_by:  # the log must find the message under either patient
            identifiers = patient_identifiers(hooked.message.segments, entry.sender)
            entry.add_patient_ids(identifiers)
        return hooked

    async def _prepare(self, entry: LogEntry, hooked: HookedMessage, force: bool) -> _Apply:
        """Do the work that needs no transaction, and return a function that does the rest."""
        message = hooked.message
        sender = entry.sender
        if hooked.is_duplicate:  # without the hooks' changes, it may not even be valid
            return lambda _: ""
        if is_order(message):
            batches = hooked.batches or await asyncio.to_thread(read_orders, message, sender)
            return partial(self._apply_orders, entry, batches)
        if is_report(message):
            reports = await asyncio.to_thread(read_reports, message, sender)
            effect = ""
            if force or not await self._repository.tables.read(partial(was_applied, entry.digest)):
                entry.study, effect = await self._report_filer.file(reports)
            return lambda _: effect
        if update := await asyncio.to_thread(read_adt, message, sender):
            return partial(apply_adt, self._repository, self._blobs, update)
        message_type, event = message.type_and_event
        raise InvalidOrder(
            f"MSH-9: {message_type}^{event} is not supported. "
            "To ignore it, list it in `hl7.senders.ignore`.",
            ErrorCode.EVENT
            if message_type in (*ORDER_EVENTS, "ADT", "ORU")
            else ErrorCode.MESSAGE_TYPE,
            "MSH-9",
        )

    def _apply_orders(self, entry: LogEntry, batches: list[Batch], db: sa.Connection) -> str:
        result = apply_batches(self._repository, batches, db)
        sentences = []
        for order in result.orders.values():
            entry.study = entry.study or order[STUDY]
            if order.id in result.created:
                change = "created"
            else:
                change = "changed" if order.id in result.before else "unchanged"
            sentences.append(
                f"Order {order.id} ({order[ACCESSION]}) {change}: it is {order.state}."
            )
        if (more := len(sentences) - _MAX_ORDERS_LISTED) > 0:
            sentences[_MAX_ORDERS_LISTED:] = [f"And {more:,} more."]
        return " ".join(sentences)

    def _apply_once(self, entry: LogEntry, apply: _Apply, force: bool, db: sa.Connection) -> None:
        """Apply and log the message, unless its digest shows that it was applied earlier."""
        insert = self._repository.tables.insert(hl7_messages)
        insert = insert.values(digest=entry.digest, received_at=time.time())
        insert_if_new = insert.on_conflict_do_nothing().returning(hl7_messages.c.digest)
        is_new = db.execute(insert_if_new).first() is not None
        if is_new or force:
            entry.effect = apply(db)
            entry.outcome = "applied"
        else:
            entry.effect = "The same message was applied earlier."
            entry.outcome = "duplicate"
        self._add_to_log(entry, db)

    def _add_to_log(self, entry: LogEntry, db: sa.Connection) -> None:
        if not entry.replay_of:
            entry.acknowledgements = acknowledgements(entry.message, entry.sender, entry.problem)
        message_log.add(entry, db)


def was_applied(digest: str, db: sa.Connection) -> bool:
    return db.execute(hl7_messages.select().filter_by(digest=digest)).first() is not None
