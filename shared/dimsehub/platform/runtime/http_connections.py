"""The connections of the HTTP port: how many there may be, and which ones are closed.

uvicorn has no timeout for a request's headers, and it cannot see a connection during the TLS
handshake. This module therefore accepts the connections itself, and then hands them to uvicorn.
"""

import asyncio
import resource
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self, cast

import structlog
from prometheus_client import Counter, Gauge
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from dimsehub.errors import describe
from dimsehub.settings import Settings
from dimsehub.settings.limits import LimitSettings

log = structlog.get_logger()

OPEN = Gauge("dimsehub_http_connections", "Open connections to the HTTP port.")
DROPPED = Counter(
    "dimsehub_http_dropped_total", "HTTP connections that a limit has ended.", ["reason"]
)

_DEFAULTS = LimitSettings()
_CONNECTION = "dimsehub.connection"  # the key of the connection in the ASGI scope's `state`
_PROBE_PATHS = ("/healthz", "/readyz")
_OWN_DESCRIPTORS = 128  # for databases, codec processes and connections to other servers
_GRACE = 0.1  # the seconds that a client has for its request, even when the port is full
_BUSY_MESSAGE = "The hub is serving too many HTTP requests. Try again in a moment."

# It receives the `state` for the ASGI scopes of one connection, and returns uvicorn's protocol.
ProtocolFactory = Callable[[dict[str, Any]], asyncio.Protocol]


@dataclass(frozen=True)
class PortLimits:
    """The limits of the HTTP port."""

    connections: int = _DEFAULTS.http_connections
    header_time: float = _DEFAULTS.header_time  # for the TLS handshake and a request's headers

    @classmethod
    def for_process(cls, settings: Settings) -> Self:
        """Return the configured limits, lowered so that DICOM keeps enough file descriptors.

        An association needs a socket and a file, and so does an HTTP request.
        """
        wanted = settings.limits.http_connections
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if descriptors == resource.RLIM_INFINITY:
            return cls(wanted, settings.limits.header_time)
        spare = descriptors - 2 * settings.dicom.max_associations - _OWN_DESCRIPTORS
        possible = max(spare // 2, descriptors // 16)
        if possible < wanted:
            log.warning(
                "the limit on open files lowers the number of HTTP connections",
                open_files=descriptors,
                http_connections=possible,
            )
        return cls(min(wanted, possible), settings.limits.header_time)

    @property
    def requests(self) -> int:
        """The limit on running requests. The other connections remain for the health probes."""
        return self.connections - max(self.connections // 8, 1)


class HttpConnections:
    """Accepts connections, and closes idle ones when they time out or when the port is full."""

    def __init__(self, limits: PortLimits) -> None:
        self._limits = limits
        self._open: set[_Connection] = set()
        self._requests = 0
        # For each address, the connections that wait for a request, and since when. The one that
        # has waited longest is first.
        self._idle: dict[str, dict[_Connection, float]] = {}
        # The connections whose client is not reading the response, in the same order.
        self._stalled: dict[_Connection, float] = {}

    async def accept(
        self, listener: socket.socket, tls: ssl.SSLContext | None, new_protocol: ProtocolFactory
    ) -> None:
        """Accept connections until this task is cancelled."""
        loop = asyncio.get_running_loop()
        listener.setblocking(False)
        try:
            while True:
                try:
                    client, address = await loop.sock_accept(listener)
                except OSError as error:
                    log.warning("cannot accept an HTTP connection", reason=describe(error))
                    await asyncio.sleep(_GRACE)
                    continue
                connection = _Connection(self, client, address[0], new_protocol)
                self._open.add(connection)
                OPEN.inc()
                self._start_waiting(connection)
                connection.start(tls, self._limits.header_time)
                await asyncio.sleep(0)  # A flood of connections must not hold up other work.
                await self._make_room()
        finally:
            for connection in list(self._open):
                if not connection.is_established:
                    connection.abort()

    def tracking(self, app: ASGIApp) -> ASGIApp:
        """Wrap the application, to learn when a connection has a request in progress."""

        async def tracked_app(scope: Scope, receive: Receive, send: Send) -> None:
            connection: _Connection = scope["state"][_CONNECTION]
            responder = app
            is_full = self._requests >= self._limits.requests
            if is_full and scope["path"] not in _PROBE_PATHS and not self._drop_stalled():
                DROPPED.labels("busy").inc()
                headers = {"Retry-After": "1", "Connection": "close"}
                responder = JSONResponse({"error": _BUSY_MESSAGE, "status": 503}, 503, headers)
            self._stop_waiting(connection)
            self._requests += 1
            connection.requests += 1
            try:
                await responder(scope, receive, send)
            finally:
                self._requests -= 1
                connection.requests -= 1
                if not connection.requests and connection in self._open:
                    self._start_waiting(connection)

        return tracked_app

    def on_stalled(self, connection: "_Connection") -> None:
        self._stalled[connection] = time.monotonic()

    def on_resumed(self, connection: "_Connection") -> None:
        self._stalled.pop(connection, None)

    def on_closed(self, connection: "_Connection") -> None:
        if connection in self._open:
            self._open.remove(connection)
            OPEN.dec()
            self._stop_waiting(connection)
            self._stalled.pop(connection, None)

    def _start_waiting(self, connection: "_Connection") -> None:
        self._idle.setdefault(connection.host, {})[connection] = time.monotonic()
        connection.timer = asyncio.get_running_loop().call_later(
            self._limits.header_time, _time_out, connection
        )

    def _stop_waiting(self, connection: "_Connection") -> None:
        if connection.timer:
            connection.timer.cancel()
        of_address = self._idle.get(connection.host, {})
        of_address.pop(connection, None)
        if not of_address:
            self._idle.pop(connection.host, None)

    async def _make_room(self) -> None:
        """Wait until the number of connections is within the limit. New clients queue meanwhile."""
        while len(self._open) > self._limits.connections:
            if not (self._drop_idle() or self._drop_stalled()):
                await asyncio.sleep(_GRACE / 4)

    def _drop_idle(self) -> bool:
        """Close the oldest idle connection of the address that has the most, if there is one."""
        for of_address in sorted(self._idle.values(), key=len, reverse=True):
            for connection, since in of_address.items():
                if connection in self._stalled:
                    continue  # It is still receiving the end of its last response.
                if time.monotonic() - since < _GRACE:
                    return False
                DROPPED.labels("idle").inc()
                connection.abort()
                return True
        return False

    def _drop_stalled(self) -> bool:
        """Close a connection whose client has not read for a long time, if there is one."""
        connection, since = next(iter(self._stalled.items()), (None, 0.0))
        if not connection or time.monotonic() - since < self._limits.header_time:
            return False
        DROPPED.labels("stalled").inc()
        connection.abort()
        return True


def _time_out(connection: "_Connection") -> None:
    DROPPED.labels("timeout").inc()
    connection.close()


class _Connection(asyncio.Protocol):
    """One accepted socket. It passes the transport's events on to uvicorn's protocol."""

    def __init__(
        self,
        owner: HttpConnections,
        client: socket.socket,
        host: str,
        new_protocol: ProtocolFactory,
    ) -> None:
        self.host = host
        self.requests = 0  # A request can begin while the previous one is still cleaning up.
        self.timer: asyncio.TimerHandle | None = None
        self._owner = owner
        self._socket = client
        self._http = new_protocol({_CONNECTION: self})
        self._transport: asyncio.Transport | None = None
        self._handshake: asyncio.Task[None] | None = None

    @property
    def is_established(self) -> bool:
        return self._transport is not None

    def start(self, tls: ssl.SSLContext | None, timeout: float) -> None:
        self._handshake = asyncio.create_task(self._establish(tls, timeout))

    async def _establish(self, tls: ssl.SSLContext | None, timeout: float) -> None:
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # The owner's timer ends a slow handshake, so the loop's own timeout must be longer.
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: self,
                self._socket,
                ssl=tls,
                ssl_handshake_timeout=2 * timeout if tls else None,
            )
        except OSError:
            self._socket.close()
            self._owner.on_closed(self)

    def close(self) -> None:
        """Close the connection after the rest of the last response has been sent."""
        if self._transport:
            self._transport.close()
        else:
            self.abort()

    def abort(self) -> None:
        """Close the connection at once."""
        self._owner.on_closed(self)
        if self._transport:
            self._transport.abort()
        else:
            # The handshake then fails, and the event loop releases the socket.
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._http.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        self._http.data_received(data)

    def eof_received(self) -> bool | None:
        return self._http.eof_received()

    def pause_writing(self) -> None:
        self._owner.on_stalled(self)
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._owner.on_resumed(self)
        self._http.resume_writing()

    def connection_lost(self, error: Exception | None) -> None:
        self._owner.on_closed(self)
        if self._transport:
            self._http.connection_lost(error)
