"""The job that sends what is owed to the site's syslog server (PS3.15 A.6 and A.7)."""

import asyncio
import socket
import ssl
import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.errors import Unavailable, describe
from dimsehub.platform.jobs import Job, Kind
from dimsehub.platform.ports.tables import Tables
from dimsehub.platform.tls.contexts import client_context
from dimsehub.settings import Settings
from dimsehub.settings.audit import Syslog
from dimsehub.util.sockets import host_and_port
from dimsehub_console.tables import records

SYSLOG, QUEUE = "syslog", "SYSLOG"

_AT_ONCE, _PATIENCE, _TO_REFUSE = 500, 15.0, 0.25
_NOTICE, _WARNING = 85, 84  # with the facility for security
_LONGEST_DATAGRAM = 65_000
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"


class ToSyslog(Kind):
    def __init__(self, settings: Settings, tables: Tables) -> None:
        self._server, self._tls, self._tables = settings.audit.syslog, settings.tls, tables

    async def run(self, job: Job) -> None:
        if not (server := self._server):
            raise Unavailable("Set `audit.syslog.host`")
        owed = records.select().where(records.c.is_owed).order_by(records.c.time).limit(_AT_ONCE)
        while rows := await self._tables.read(lambda db: db.execute(owed).all()):
            messages = [_framed(row, server) for row in rows]
            try:
                await asyncio.to_thread(self._send, server, messages)
            except (OSError, UnicodeError) as error:
                address = host_and_port(server.host, server.port_in_use)
                why = getattr(error, "verify_message", None) or describe(error)
                raise Unavailable(
                    f"Cannot send to {address}: {why}. Check [audit.syslog]"
                ) from None
            await self._tables.write(partial(_settle, [row.id for row in rows]))

    def _send(self, server: Syslog, messages: list[bytes]) -> None:
        if server.transport == "udp":
            return _send_datagrams(server, messages)
        link = socket.create_connection((server.host, server.port_in_use), _PATIENCE)
        try:
            if server.transport == "tls":
                link = client_context(self._tls).wrap_socket(link, server_hostname=server.host)
            return _send_stream(link, b"".join(messages))
        finally:
            link.close()


def _send_stream(link: socket.socket, data: bytes) -> None:
    """Syslog has no answers. A server shows that it refuses us, or has read all, by hanging up."""
    link.settimeout(_TO_REFUSE)
    with suppress(TimeoutError):
        if not link.recv(1):
            raise ConnectionError(0, "it hangs up, as it does for a certificate that it refuses")
    link.settimeout(_PATIENCE)
    link.sendall(data)
    if isinstance(link, ssl.SSLSocket):
        with suppress(ssl.SSLEOFError, ssl.SSLSyscallError, ssl.SSLZeroReturnError):
            link.unwrap()
    else:
        link.shutdown(socket.SHUT_WR)
        link.recv(1)


def _send_datagrams(server: Syslog, messages: list[bytes]) -> None:
    found = socket.getaddrinfo(server.host, server.port_in_use, type=socket.SOCK_DGRAM)
    family, _, _, _, place = found[0]
    with socket.socket(family, socket.SOCK_DGRAM) as link:
        link.connect(place)  # so that a closed port is reported
        for message in messages:
            link.send(message[:_LONGEST_DATAGRAM])
            time.sleep(0.001)  # a burst would overflow the server's buffer
        link.settimeout(_TO_REFUSE)
        with suppress(TimeoutError):
            link.recv(1)


def _framed(row: Any, server: Syslog) -> bytes:
    priority, host = _WARNING if row.failed else _NOTICE, socket.gethostname() or "-"
    when = datetime.fromtimestamp(row.time, UTC)
    if server.format == "rfc3164":
        when = when.astimezone()
        day = f"{_MONTHS[3 * when.month - 3 :][:3]} {when.day:2}"
        line = f"<{priority}>{day} {when:%T} {host.partition('.')[0]} dimsehub: {row.message}"
    else:
        stamp = when.isoformat(timespec="milliseconds")
        line = f"<{priority}>1 {stamp} {host} dimsehub - DICOM+RFC3881 - \ufeff{row.message}"
    message = line.encode()
    if server.transport == "udp":
        return message
    is_by_line = (server.transport, server.format) == ("tcp", "rfc3164")  # RFC 6587 3.4
    return message + b"\n" if is_by_line else b"%d %b" % (len(message), message)


def _settle(ids: list[str], db: sa.Connection) -> None:
    db.execute(records.update().where(records.c.id.in_(ids)), {"is_owed": False})
