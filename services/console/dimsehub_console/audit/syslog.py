"""The job that sends audit records to the site's syslog server (PS3.15 A.6 and A.7)."""

import asyncio
import socket
import ssl
import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.errors import Unavailable, describe
from dimsehub.platform.jobs import Job, Kind
from dimsehub.platform.ports.tables import Tables
from dimsehub.platform.tls.contexts import client_context
from dimsehub.settings import Settings
from dimsehub.settings.audit import Syslog
from dimsehub.util.sockets import host_and_port
from dimsehub_console.tables import audit_records

SYSLOG_JOB = "syslog"
SYSLOG_QUEUE = "SYSLOG"

_BATCH_SIZE = 500
_TIMEOUT = 15.0
_REFUSAL_TIMEOUT = 0.25  # the seconds for which to wait for a sign that the server refuses us
_MAX_DATAGRAM_SIZE = 65_000
# The PRI values of facility 10 (security) with severity 5 (notice) and 4 (warning)
_PRIORITY_NOTICE = 85
_PRIORITY_WARNING = 84
# RFC 3164 requires English names, whatever the locale is.
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class _UnsentRecord(NamedTuple):
    id: str
    time: float
    failed: bool
    message: str


class SyslogSender(Kind):
    """Sends all audit records that have not been sent yet, oldest first."""

    def __init__(self, settings: Settings, tables: Tables) -> None:
        self._server = settings.audit.syslog
        self._tls = settings.tls
        self._tables = tables

    async def run(self, job: Job) -> None:
        server = self._server
        if not server:
            raise Unavailable("No syslog server is configured. Set `audit.syslog.host`.")
        while records := await self._tables.read(_next_batch):
            frames = [_frame(record, server) for record in records]
            try:
                await asyncio.to_thread(self._send, server, frames)
            except (OSError, UnicodeError) as error:
                address = host_and_port(server.host, server.port_in_use)
                reason = getattr(error, "verify_message", None) or describe(error)
                raise Unavailable(
                    f"Cannot send audit records to {address}: {reason}. "
                    "Check the settings under [audit.syslog]."
                ) from None
            await self._tables.write(partial(_mark_sent, [record.id for record in records]))

    def _send(self, server: Syslog, frames: list[bytes]) -> None:
        if server.transport == "udp":
            _send_datagrams(server, frames)
            return
        connection = socket.create_connection((server.host, server.port_in_use), _TIMEOUT)
        try:
            if server.transport == "tls":
                context = client_context(self._tls)
                connection = context.wrap_socket(connection, server_hostname=server.host)
            _send_stream(connection, b"".join(frames))
        finally:
            connection.close()


def _next_batch(db: sa.Connection) -> list[_UnsentRecord]:
    query = (
        sa.select(*audit_records.c[_UnsentRecord._fields])
        .where(audit_records.c.is_owed)
        .order_by(audit_records.c.time)
        .limit(_BATCH_SIZE)
    )
    return [_UnsentRecord(*row) for row in db.execute(query)]


def _mark_sent(ids: list[str], db: sa.Connection) -> None:
    db.execute(audit_records.update().where(audit_records.c.id.in_(ids)), {"is_owed": False})


def _send_stream(connection: socket.socket, data: bytes) -> None:
    """Send the data over TCP or TLS.

    Syslog has no acknowledgements, so the only signal is that the server closes the connection.
    If it closes before we send, it has refused us. If it closes afterwards, it has read all data.
    """
    connection.settimeout(_REFUSAL_TIMEOUT)
    with suppress(TimeoutError):
        if not connection.recv(1):
            raise ConnectionError(
                0, "the server closed the connection, perhaps because it rejects our certificate"
            )
    connection.settimeout(_TIMEOUT)
    connection.sendall(data)
    if isinstance(connection, ssl.SSLSocket):
        with suppress(ssl.SSLEOFError, ssl.SSLSyscallError, ssl.SSLZeroReturnError):
            connection.unwrap()
    else:
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)


def _send_datagrams(server: Syslog, frames: list[bytes]) -> None:
    addresses = socket.getaddrinfo(server.host, server.port_in_use, type=socket.SOCK_DGRAM)
    family, _, _, _, address = addresses[0]
    with socket.socket(family, socket.SOCK_DGRAM) as connection:
        connection.connect(address)  # only a connected UDP socket reports a closed port
        for frame in frames:
            connection.send(frame[:_MAX_DATAGRAM_SIZE])
            time.sleep(0.001)  # a burst would overflow the server's buffer
        connection.settimeout(_REFUSAL_TIMEOUT)
        with suppress(TimeoutError):
            connection.recv(1)


def _frame(record: _UnsentRecord, server: Syslog) -> bytes:
    """Return the record's syslog message, framed for the server's transport."""
    message = _syslog_message(record, server).encode()
    if server.transport == "udp":
        return message
    if server.transport == "tcp" and server.format == "rfc3164":
        return message + b"\n"  # non-transparent framing, RFC 6587 3.4.2
    return b"%d %b" % (len(message), message)  # octet counting, RFC 6587 3.4.1


def _syslog_message(record: _UnsentRecord, server: Syslog) -> str:
    priority = _PRIORITY_WARNING if record.failed else _PRIORITY_NOTICE
    host = socket.gethostname() or "-"
    utc_time = datetime.fromtimestamp(record.time, UTC)
    if server.format == "rfc3164":
        local_time = utc_time.astimezone()
        timestamp = f"{_MONTHS[local_time.month - 1]} {local_time.day:2} {local_time:%T}"
        short_host = host.partition(".")[0]
        return f"<{priority}>{timestamp} {short_host} dimsehub: {record.message}"
    timestamp = utc_time.isoformat(timespec="milliseconds")
    return f"<{priority}>1 {timestamp} {host} dimsehub - DICOM+RFC3881 - \ufeff{record.message}"
