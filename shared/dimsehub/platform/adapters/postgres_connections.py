"""Connections to PostgreSQL that survive a frozen replica of the hub, and a fail-over.

A frozen process keeps its TCP connections open, so neither side notices anything by itself.

- The server ends a transaction whose client has been silent for too long. A client that is only
  busy sends heartbeats from another thread, so a transaction may take as long as it needs.
- That timeout does not run in the middle of a request or a response. A client that waits for a
  lock therefore looks for blockers that are stuck there, and ends their sessions.
- A client that gets no response asks which server is the primary. It gives up only if that is
  another server, so a slow statement or a busy machine causes no failure.
"""

import threading
import time
import weakref
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from datetime import datetime
from typing import Any

import psycopg
import structlog
from psycopg.pq import TransactionStatus

log = structlog.get_logger()

# Each transaction sets this name. It marks the sessions that send heartbeats.
APPLICATION_NAME = "dimsehub"

_SLOW_RESPONSE = 2.0
_PROBE_INTERVAL = 1.0
_PROBE_TIMEOUT = 5.0
# A thread that hangs inside a transaction, as on a dead network share, must lose its locks too.
_MAX_PAUSE_BETWEEN_STATEMENTS = 300.0
_SILENT_BLOCKERS = """
    SELECT pid, state_change FROM pg_stat_activity
    WHERE application_name = %s AND usename = session_user AND datname = current_database()
      AND wait_event_type = 'Client' AND state_change < now() - make_interval(secs => %s)
      AND pid IN (
        SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity WHERE wait_event_type = 'Lock'
      )
"""


class WatchedConnection(psycopg.Connection[Any]):
    """A connection that another thread can keep alive, or stop from waiting for a response."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.lock = threading.RLock()  # type: ignore[assignment]  # a heartbeat takes it twice
        self.server_started_at: datetime | None = None  # this tells the servers apart
        self.waiting_since: float | None = None
        self.give_up_at: float | None = None
        self._last_statement_at = time.monotonic()

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        """Run one exchange with the server. All of psycopg's I/O passes through this method."""
        self.waiting_since = time.monotonic()
        try:
            return super().wait(self._until_given_up(gen), *arguments, **options)
        finally:
            self.waiting_since = None
            self._last_statement_at = time.monotonic()

    def send_heartbeat(self, interval: float) -> None:
        """Show the server that this client is alive, if its transaction is between statements."""
        if not self.lock.acquire(blocking=False):
            return
        last_statement_at = self._last_statement_at
        try:
            is_due = interval < time.monotonic() - last_statement_at < _MAX_PAUSE_BETWEEN_STATEMENTS
            with suppress(psycopg.Error):  # the transaction's next statement fails too
                if is_due and self.info.transaction_status == TransactionStatus.INTRANS:
                    self.execute("SELECT 1", prepare=False)
        finally:
            self._last_statement_at = last_statement_at
            self.lock.release()

    def _until_given_up(self, exchange: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        try:
            request = next(exchange)
            while True:
                is_ready = yield request  # psycopg resumes this ten times a second in any case
                if not is_ready and self.give_up_at and time.monotonic() >= self.give_up_at:
                    self.pgconn.finish()
                    raise psycopg.OperationalError("the server has stopped responding")
                request = exchange.send(is_ready)
        except StopIteration as end:
            return end.value


class ConnectionWatchdog:
    """Opens the connections of one process, and runs the two threads that look after them."""

    def __init__(self, idle_timeout: float) -> None:
        self._idle_timeout = idle_timeout
        self._parameters: dict[str, Any] = {}
        self._last_address = ("", "")
        self._connections: weakref.WeakSet[WatchedConnection] = weakref.WeakSet()
        self._lock = threading.Lock()
        self._silent_blockers: set[tuple[int, datetime]] = set()
        self._stopped = threading.Event()
        # A heartbeat to a frozen server hangs until the other thread ends it.
        self._start_thread(self._send_heartbeats, idle_timeout / 8)
        self._start_thread(self._examine_slow_responses, _PROBE_INTERVAL)

    def connect(self, parameters: dict[str, Any]) -> WatchedConnection:
        """Connect to the primary with these libpq parameters."""
        self._parameters = parameters
        connection = self._open()
        connection.give_up_at = None
        connection.autocommit = False
        with self._lock:
            self._connections.add(connection)
        return connection

    def stop(self) -> None:
        self._stopped.set()

    def _open(self) -> WatchedConnection:
        parameters = _with_first_host(self._parameters, self._last_address)
        connection = WatchedConnection.connect(autocommit=True, **parameters)
        connection.give_up_at = time.monotonic() + _PROBE_TIMEOUT
        try:
            identity = connection.execute("SELECT pg_postmaster_start_time(), pg_backend_pid()")
            ((connection.server_started_at, process_id),) = identity.fetchall()
        except BaseException:
            connection.close()
            raise
        # A pooler such as PgBouncer makes up the process ID that it gives its client. It may run
        # each transaction in another session, where a prepared statement's name means another one.
        if process_id != connection.info.backend_pid:
            connection.prepare_threshold = None
        self._last_address = connection.info.host, str(connection.info.port)
        return connection

    def _start_thread(self, work: Callable[[], None], interval: float) -> None:
        def repeat() -> None:
            while not self._stopped.wait(interval):
                work()

        threading.Thread(target=repeat, name="postgres-watchdog", daemon=True).start()

    def _all_connections(self) -> list[WatchedConnection]:
        with self._lock:
            return list(self._connections)

    def _send_heartbeats(self) -> None:
        for connection in self._all_connections():
            connection.send_heartbeat(self._idle_timeout / 8)

    def _examine_slow_responses(self) -> None:
        slow_if_before = time.monotonic() - _SLOW_RESPONSE
        slow = {
            connection: since
            for connection in self._all_connections()
            if (since := connection.waiting_since) and since < slow_if_before
        }
        if not slow:
            return
        with suppress(psycopg.Error), closing(self._open()) as probe:
            for connection, since in slow.items():
                has_moved = connection.server_started_at != probe.server_started_at
                if has_moved and connection.waiting_since == since:
                    connection.give_up_at = time.monotonic()
            self._end_frozen_blockers(probe)

    def _end_frozen_blockers(self, probe: WatchedConnection) -> None:
        found = probe.execute(_SILENT_BLOCKERS, [APPLICATION_NAME, self._idle_timeout])
        blockers = set(found.fetchall())
        # A long statement of a healthy client also waits for a moment, when it sends its result.
        for process_id, _ in blockers & self._silent_blockers:
            probe.execute("SELECT pg_terminate_backend(%s)", [process_id], prepare=False)
            log.warning("ended the database session of a frozen replica", session=process_id)
        self._silent_blockers = blockers


def _with_first_host(parameters: dict[str, Any], first: tuple[str, str]) -> dict[str, Any]:
    """Move an address to the front of the host list, since each dead host costs a timeout."""
    hosts = str(parameters.get("host", "")).split(",")
    if len(hosts) == 1 or "hostaddr" in parameters:
        return parameters
    ports = str(parameters.get("port", "")).split(",")
    addresses = sorted(
        zip(hosts, ports * len(hosts), strict=False),  # a single port applies to all hosts
        key=lambda address: address not in (first, (first[0], "")),
    )
    return parameters | {
        "host": ",".join(host for host, _ in addresses),
        "port": ",".join(port for _, port in addresses),
    }
