"""The MLLP server. It acknowledges a message only after the message's effect is committed."""

import asyncio
import socket
from contextlib import closing, suppress
from typing import Any

import structlog
from hl7.mllp import start_hl7_server
from prometheus_client import Counter

from dimsehub.platform.audit import AuditEntry, Participant, acting, record
from dimsehub.platform.runtime.connection_limit import ConnectionLimit
from dimsehub.platform.tls.contexts import server_context
from dimsehub.settings import SettingsSource
from dimsehub.util.sockets import lost_connections
from dimsehub.util.tasks import with_timeout
from dimsehub_worklist.hl7v2.acknowledgements import application_code
from dimsehub_worklist.hl7v2.message_log import LogEntry
from dimsehub_worklist.hl7v2.messages import Message
from dimsehub_worklist.hl7v2.processor import MAX_MESSAGE_BYTES, Hl7Processor
from dimsehub_worklist.orders.drafts import InvalidOrder

log = structlog.get_logger()

MESSAGES = Counter("dimsehub_hl7_messages_total", "HL7 messages received.", ["answer"])

_START_BLOCK = b"\x0b"
_END_BLOCK = b"\x1c"


class Hl7Listener:
    """Accepts the senders' connections, and passes their messages to the processor one by one."""

    def __init__(self, source: SettingsSource, processor: Hl7Processor) -> None:
        self._source = source
        self._processor = processor
        self._settings = source.current.hl7
        self._connection_limit = ConnectionLimit(source.current)
        self._server: asyncio.Server | None = None
        # Each connection's task, with a lock that it holds while it processes a message.
        self._connections: dict[asyncio.Task[Any], asyncio.Lock] = {}

    async def start(self, listening: socket.socket) -> None:
        tls_settings = self._source.current.tls
        tls = None
        if self._settings.tls:
            tls = server_context(
                tls_settings, asks_for_certificate=tls_settings.require_certificate
            )
        self._server = await start_hl7_server(
            self._accept, sock=listening, limit=MAX_MESSAGE_BYTES, ssl=tls
        )

    async def stop(self) -> None:
        """Close all connections, after a short wait for the messages that are being processed."""
        if self._server:
            self._server.close()
        for task, busy in list(self._connections.items()):
            with suppress(TimeoutError):
                await with_timeout(2, busy.acquire())
            task.cancel()

    async def _accept(self, reader: Any, writer: Any) -> None:
        host = (writer.get_extra_info("peername") or ["::"])[0]
        with self._connection_limit.counting(host) as is_over_limit, closing(writer):
            if is_over_limit:
                log.warning("HL7 connection refused by `limits.connections_per_address`", host=host)
            else:
                await self._serve(reader, writer, host)

    async def _serve(self, reader: Any, writer: Any, host: str) -> None:
        task = asyncio.current_task()
        assert task
        structlog.contextvars.bind_contextvars(host=host)
        acting.set(Participant(name="HL7", host=host))
        busy = self._connections[task] = asyncio.Lock()
        try:
            if not self._settings.allows(host):
                log.warning(
                    "HL7 connection refused. To accept this address, add it to `hl7.allow_from`."
                )
                detail = "The address is not in `hl7.allow_from`."
                record(AuditEntry(kind="node-refused", failed=True, detail=detail))
                return
            # A sender stays connected for days, and may disappear without closing the connection.
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            while True:
                block, is_whole = await read_mllp_block(reader)
                async with busy:
                    for acknowledgement in await self._process(LogEntry(block, host, is_whole)):
                        with lost_connections():
                            writer.writeblock(acknowledgement)
                await writer.drain()
        except (asyncio.IncompleteReadError, OSError, asyncio.CancelledError):
            pass
        finally:
            del self._connections[task]

    async def _process(self, entry: LogEntry) -> list[bytes]:
        """Process one message, and return the acknowledgements to send."""
        with suppress(InvalidOrder):
            if Message.read_header(entry.content).header.get(9) == "ACK":
                return []  # acknowledging an ACK could start an endless loop
        entry = await self._processor.process(entry)
        problem = entry.problem
        code = application_code(problem)
        MESSAGES.labels(code).inc()
        if problem:
            cause = {"fault": problem.error_code.name.lower(), "field": problem.field}
            control_id = entry.message and entry.message.header.get(10)
            log.warning("HL7 message refused", answer=code, control_id=control_id, **cause)
        return entry.acknowledgements


async def read_mllp_block(reader: asyncio.StreamReader) -> tuple[bytes, bool]:
    """Return the next MLLP block, and whether it is complete.

    Of a block that exceeds the reader's limit, only the start is returned. python-hl7's own reader
    is not used, because it loses a block that follows a stray newline.
    """
    oversized_start = b""
    while True:
        try:
            block = await reader.readuntil(_END_BLOCK)
        except asyncio.LimitOverrunError as error:
            skipped = await reader.readexactly(error.consumed)
            oversized_start = oversized_start or skipped[:4096]
        else:
            content = oversized_start or block[:-1]
            return content.rpartition(_START_BLOCK)[2], not oversized_start
