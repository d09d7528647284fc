"""The MLLP server. It acknowledges a message only after the message's effect is committed."""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial

import structlog
from prometheus_client import Counter

from dimsehub.errors import describe
from dimsehub.platform.audit import AuditEntry, Participant, acting, record
from dimsehub.platform.runtime.connection_limit import ConnectionLimit
from dimsehub.platform.tls.contexts import server_context
from dimsehub.settings import SettingsSource
from dimsehub.settings.types import is_trusted_proxy
from dimsehub.util.proxy_protocol import InvalidProxyHeader, read_proxy_header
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
        self._tls: ssl.SSLContext | None = None
        self._acceptor: asyncio.Task[None] | None = None
        # Each connection's task, with a lock that it holds while it processes a message.
        self._connections: dict[asyncio.Task[None], asyncio.Lock] = {}

    async def start(self, listening: socket.socket) -> None:
        tls_settings = self._source.current.tls
        if self._settings.tls:
            self._tls = server_context(
                tls_settings, asks_for_certificate=tls_settings.require_certificate
            )
        listening.setblocking(False)
        self._acceptor = asyncio.create_task(self._accept(listening))

    async def stop(self) -> None:
        """Close all connections, after a short wait for the messages that are being processed."""
        if self._acceptor:
            self._acceptor.cancel()
            await asyncio.wait([self._acceptor])
        for task, busy in list(self._connections.items()):
            with suppress(TimeoutError):
                await with_timeout(2, busy.acquire())
            task.cancel()

    async def _accept(self, listening: socket.socket) -> None:
        """Accept bare sockets. An asyncio server would start TLS before a proxy's header."""
        with listening:
            while True:
                try:
                    accepted, address = await asyncio.get_running_loop().sock_accept(listening)
                except OSError as error:
                    log.warning("HL7 connection not accepted", reason=describe(error))
                    await asyncio.sleep(1)  # The process may have run out of file descriptors.
                    continue
                busy = asyncio.Lock()
                task = asyncio.create_task(self._handle_connection(accepted, address[0], busy))
                self._connections[task] = busy
                task.add_done_callback(self._connections.pop)

    async def _handle_connection(
        self, accepted: socket.socket, host: str, busy: asyncio.Lock
    ) -> None:
        try:
            # A sender stays connected for days, and may disappear without closing the connection.
            accepted.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if is_trusted_proxy(host, self._settings.trusted_proxies):
                # There is no timeout, because some proxies send the header with the first message.
                with self._counting(host):
                    receive = partial(asyncio.get_running_loop().sock_recv, accepted)
                    host = await read_proxy_header(receive) or host
            with self._counting(host):
                await self._serve(accepted, host, busy)
        except InvalidProxyHeader as error:
            log.warning("HL7 connection refused", host=host, reason=str(error))
        except (EOFError, OSError):
            pass
        finally:
            accepted.close()

    @contextmanager
    def _counting(self, host: str) -> Iterator[None]:
        """Count a connection of this address, and refuse it if the address has too many."""
        with self._connection_limit.counting(host) as is_over_limit:
            if is_over_limit:
                log.warning("HL7 connection refused by `limits.connections_per_address`", host=host)
                raise ConnectionRefusedError
            yield

    async def _serve(self, accepted: socket.socket, host: str, busy: asyncio.Lock) -> None:
        structlog.contextvars.bind_contextvars(host=host)
        acting.set(Participant(name="HL7", host=host))
        if not self._settings.allows(host):
            log.warning(
                "HL7 connection refused. To accept this address, add it to `hl7.allow_from`."
            )
            detail = "The address is not in `hl7.allow_from`."
            record(AuditEntry(kind="node-refused", failed=True, detail=detail))
            return
        reader, writer = await self._open_streams(accepted)
        with closing(writer):
            while True:
                block, is_whole = await read_mllp_block(reader)
                async with busy:
                    for acknowledgement in await self._process(LogEntry(block, host, is_whole)):
                        with lost_connections():
                            writer.write(_START_BLOCK + acknowledgement + _END_BLOCK + b"\r")
                await writer.drain()

    async def _open_streams(
        self, accepted: socket.socket
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """Return the streams of a connection, after the TLS handshake if there is one."""
        loop = asyncio.get_running_loop()
        reader = asyncio.StreamReader(limit=MAX_MESSAGE_BYTES)
        protocol = asyncio.StreamReaderProtocol(reader)
        # The transport closes its socket later than the caller does, so it gets its own object.
        own = socket.socket(fileno=accepted.detach())
        transport, _ = await loop.connect_accepted_socket(lambda: protocol, own, ssl=self._tls)
        return reader, asyncio.StreamWriter(transport, protocol, reader, loop)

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
