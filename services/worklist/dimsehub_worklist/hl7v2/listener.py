"""The MLLP port. A message is answered AA only once its orders are committed."""

import asyncio
import socket
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog
from hl7.mllp import start_hl7_server
from prometheus_client import Counter

from dimsehub.audit import Entry, Party, acting, record
from dimsehub.errors import Unavailable
from dimsehub.ports.blobs import BlobStore
from dimsehub.runtime.crowding import Crowd
from dimsehub.runtime.sockets import lost_connections
from dimsehub.runtime.tasks import within
from dimsehub.tls.contexts import server_context
from dimsehub_worklist.hl7v2.adt import news_in
from dimsehub_worklist.hl7v2.mapping import batches_of
from dimsehub_worklist.hl7v2.messages import Message, acknowledgement
from dimsehub_worklist.orders.book import Book
from dimsehub_worklist.orders.drafts import BadOrder, Fault
from dimsehub_worklist.orders.intake import take
from dimsehub_worklist.patients.adt import apply_adt
from dimsehub_worklist.tables import hl7_messages

log = structlog.get_logger()

MESSAGES = Counter("dimsehub_hl7_messages_total", "HL7 messages received.", ["answer"])

_Work = Callable[[sa.Connection], object]
_START, _END = b"\x0b", b"\x1c"
_LONGEST = 4 << 20
_PATIENCE = 20.0
_REJECTIONS = (Fault.STRUCTURE, Fault.MESSAGE_TYPE, Fault.EVENT, Fault.INTERNAL)


class Hl7Listener:
    def __init__(self, book: Book, blobs: BlobStore) -> None:
        self._blobs, self._crowd = blobs, Crowd(book.source.current)
        self._book, self._settings = book, book.source.current.hl7
        self._server: asyncio.Server | None = None
        self._connections: dict[asyncio.Task[Any], asyncio.Lock] = {}

    async def start(self, listening: socket.socket) -> None:
        own, tls = self._book.source.current.tls, None
        if self._settings.tls:
            tls = server_context(own, asks_for_certificate=own.require_certificate)
        self._server = await start_hl7_server(
            self._receive, sock=listening, limit=_LONGEST, ssl=tls
        )

    async def stop(self) -> None:
        """A message that is in hand gets its answer first."""
        if self._server:
            self._server.close()
        for task, answering in list(self._connections.items()):
            with suppress(TimeoutError):
                await within(2, answering.acquire())
            task.cancel()

    async def _receive(self, reader: Any, writer: Any) -> None:
        host = (writer.get_extra_info("peername") or ["::"])[0]
        with self._crowd.joined(host) as excess, closing(writer):
            if excess:
                log.warning("HL7 connection refused by `limits.connections_per_address`", host=host)
            else:
                await self._converse(reader, writer, host)

    async def _converse(self, reader: Any, writer: Any, host: str) -> None:
        task = asyncio.current_task()
        assert task
        structlog.contextvars.bind_contextvars(host=host)
        acting.set(Party(name="HL7", host=host))
        answering = self._connections[task] = asyncio.Lock()
        try:
            if not self._settings.allows(host):
                log.warning("HL7 connection refused. If it is yours, add it to `hl7.allow_from`.")
                detail = "Its address is not in `hl7.allow_from`."
                record(Entry(kind="node-refused", failed=True, detail=detail))
                return
            # A sender stays connected for days, and may vanish without a word.
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            while True:
                block, is_whole = await next_block(reader)
                async with answering:
                    if answer := await self._answer(block, is_whole):
                        with lost_connections():
                            writer.writeblock(answer)
                await writer.drain()
        except (asyncio.IncompleteReadError, OSError, asyncio.CancelledError):
            pass
        finally:
            del self._connections[task]

    async def _answer(self, block: bytes, is_whole: bool) -> bytes:
        message = problem = None
        try:
            message = Message.header_of(block)
            if message.header.get(9) == "ACK":
                return b""  # answering it could go on for ever
            if not is_whole:
                raise BadOrder(f"The message is longer than {_LONGEST >> 20} MiB.", Fault.STRUCTURE)
            read = partial(Message.read, block, usual=self._settings.character_set)
            message = await asyncio.to_thread(read)
            async with asyncio.timeout(_PATIENCE):
                work = await asyncio.to_thread(self._work_for, message)
                await self._book.write(partial(self._once, message.digest, work))
        except BadOrder as error:
            problem = error
        except (Unavailable, TimeoutError) as error:
            log.error("cannot keep an order", reason=str(error) or "no answer in time")
            problem = BadOrder(
                "The orders cannot be saved now. Send it again later.", Fault.INTERNAL
            )
        except Exception:
            log.exception("HL7 message failed")
            problem = BadOrder("Internal error; see the hub's log.", Fault.INTERNAL)
        code = "AA" if not problem else "AR" if problem.fault in _REJECTIONS else "AE"
        MESSAGES.labels(code).inc()
        if problem:
            cause = {"fault": problem.fault.name.lower(), "field": problem.field}
            control_id = message and message.header.get(10)
            log.warning("HL7 message refused", answer=code, control_id=control_id, **cause)
        return acknowledgement(message, code, problem)

    def _work_for(self, message: Message) -> _Work:
        if not (news := news_in(message)):
            return partial(take, self._book, batches_of(message))
        return partial(apply_adt, self._book, self._blobs, news)

    def _once(self, digest: str, work: _Work, db: sa.Connection) -> None:
        note = self._book.tables.insert(hl7_messages).values(digest=digest, received_at=time.time())
        if db.execute(note.on_conflict_do_nothing().returning(hl7_messages.c.digest)).first():
            work(db)


async def next_block(reader: asyncio.StreamReader) -> tuple[bytes, bool]:
    """With whether it is whole. The library's reader loses a block that follows a stray newline."""
    start = b""
    while True:
        try:
            block = await reader.readuntil(_END)
            return (start or block[:-1]).rpartition(_START)[2], not start
        except asyncio.LimitOverrunError as error:
            skipped = await reader.readexactly(error.consumed)
            start = start or skipped[:4096]
