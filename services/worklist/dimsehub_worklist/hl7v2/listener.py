"""The MLLP port. A message is acknowledged only once its effect is committed."""

import asyncio
import socket
from contextlib import closing, suppress
from typing import Any

import structlog
from hl7.mllp import start_hl7_server
from prometheus_client import Counter

from dimsehub.platform.audit import Entry, Party, acting, record
from dimsehub.platform.runtime.connection_limit import Crowd
from dimsehub.platform.tls.contexts import server_context
from dimsehub.settings import SettingsSource
from dimsehub.util.sockets import lost_connections
from dimsehub.util.tasks import within
from dimsehub_worklist.hl7v2.acknowledgements import application_code
from dimsehub_worklist.hl7v2.message_log import LogEntry
from dimsehub_worklist.hl7v2.messages import Message
from dimsehub_worklist.hl7v2.processor import MAX_MESSAGE_BYTES, Hl7Processor
from dimsehub_worklist.orders.drafts import InvalidOrder

log = structlog.get_logger()

MESSAGES = Counter("dimsehub_hl7_messages_total", "HL7 messages received.", ["answer"])

_START, _END = b"\x0b", b"\x1c"


class Hl7Listener:
    """Accepts the senders' connections, and passes their messages to the processor one by one."""

    def __init__(self, source: SettingsSource, processor: Hl7Processor) -> None:
        self._source, self._processor = source, processor
        self._settings, self._crowd = source.current.hl7, Crowd(source.current)
        self._server: asyncio.Server | None = None
        self._connections: dict[asyncio.Task[Any], asyncio.Lock] = {}

    async def start(self, listening: socket.socket) -> None:
        own, tls = self._source.current.tls, None
        if self._settings.tls:
            tls = server_context(own, asks_for_certificate=own.require_certificate)
        self._server = await start_hl7_server(
            self._receive, sock=listening, limit=MAX_MESSAGE_BYTES, ssl=tls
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
                block, is_whole = await read_mllp_block(reader)
                async with answering:
                    for answer in await self._answers(LogEntry(block, host, is_whole)):
                        with lost_connections():
                            writer.writeblock(answer)
                await writer.drain()
        except (asyncio.IncompleteReadError, OSError, asyncio.CancelledError):
            pass
        finally:
            del self._connections[task]

    async def _answers(self, entry: LogEntry) -> list[bytes]:
        with suppress(InvalidOrder):
            if Message.read_header(entry.content).header.get(9) == "ACK":
                return []  # acknowledging it could go on for ever
        entry = await self._processor.process(entry)
        code, problem = application_code(entry.problem), entry.problem
        MESSAGES.labels(code).inc()
        if problem:
            cause = {"fault": problem.error_code.name.lower(), "field": problem.field}
            control_id = entry.message and entry.message.header.get(10)
            log.warning("HL7 message refused", answer=code, control_id=control_id, **cause)
        return entry.acknowledgements


async def read_mllp_block(reader: asyncio.StreamReader) -> tuple[bytes, bool]:
    """With whether it is whole. The library's reader loses a block that follows a stray newline."""
    start = b""
    while True:
        try:
            block = await reader.readuntil(_END)
            return (start or block[:-1]).rpartition(_START)[2], not start
        except asyncio.LimitOverrunError as error:
            skipped = await reader.readexactly(error.consumed)
            start = start or skipped[:4096]
