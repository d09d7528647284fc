"""Which Kafka brokers are in service, so that no client waits for one that is not.

A frozen broker accepts connections and never answers. Kafka moves its partitions after
`broker.session.timeout.ms`, but aiokafka learns that only when its own requests have timed out, and
may then ask the same broker again. Shorter timeouts would fail on a busy machine, and would
interrupt every rebalance. So this module asks the other brokers who is still a member.
"""

import asyncio
import time
import weakref
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import structlog
from aiokafka import errors
from aiokafka.conn import CloseReason, create_conn, get_ip_port_afi
from aiokafka.protocol.metadata import MetadataRequest

from dimsehub.util.sockets import host_and_port, lost_connections
from dimsehub.util.tasks import BackgroundTasks

log = structlog.get_logger()

_POLL_INTERVAL = 0.5
_SINGLE_BROKER_POLL_INTERVAL = 10.0
_POLL_TIMEOUT = 2.0
_DEFAULT_PORT = 9092
# The broker that reported a departure may itself be cut off, so its word does not count for ever.
_AVOID_FOR = 30.0


class BrokerMonitor:
    """Follows the list of brokers, and disconnects the clients from those that leave it."""

    def __init__(self, servers: Collection[str], options: Mapping[str, Any]) -> None:
        self._servers = servers
        self._options = options
        self._addresses: dict[int, str] = {}  # of every broker that was ever listed
        self._members: set[int] = set()
        self._left_at: dict[int, float] = {}
        self._guards: weakref.WeakSet[_ConnectionGuard] = weakref.WeakSet()
        self._background: BackgroundTasks | None = None

    @property
    def has_several_brokers(self) -> bool:
        return len(self._addresses) > 1 or len(self._servers) > 1

    def has_left(self, node: int) -> bool:
        return node in self._left_at and time.monotonic() - self._left_at[node] < _AVOID_FOR

    def guard(self, client: Any) -> None:
        """Look after the connections of a producer, a consumer or an admin client."""
        network_client = getattr(client, "client", None) or client._client
        self._guards.add(_ConnectionGuard(network_client, self))
        if not self._background:
            self._background = BackgroundTasks()
            self._background.run("Kafka brokers", self._follow)

    async def bootstrap_servers(self) -> list[str]:
        """Return the servers for a new client.

        aiokafka would try a frozen one for too long, and would not say why a sign-in has failed.
        """
        if not self.has_several_brokers and self._options["security_protocol"] == "PLAINTEXT":
            return list(self._servers)
        connection = await self._connect_to_fastest()
        connection.close()
        return [host_and_port(connection.host, connection.port)]

    async def close(self) -> None:
        if self._background:
            await self._background.stop()

    async def _follow(self) -> None:
        while True:
            with suppress(errors.KafkaError, OSError), lost_connections():
                await self._poll(await self._connect_to_fastest())
            await asyncio.sleep(self._interval())

    async def _poll(self, connection: Any) -> None:
        try:
            while True:
                async with asyncio.timeout(_POLL_TIMEOUT):
                    response = await connection.send(MetadataRequest([]))
                self._update(
                    {node: host_and_port(host, port) for node, host, port, *_ in response.brokers}
                )
                await asyncio.sleep(self._interval())
        finally:
            connection.close()

    def _interval(self) -> float:
        return _POLL_INTERVAL if self.has_several_brokers else _SINGLE_BROKER_POLL_INTERVAL

    def _update(self, brokers: dict[int, str]) -> None:
        if not brokers:  # a broker that is starting lists nobody
            return
        for node in self._members - brokers.keys():
            log.warning("a Kafka broker is out of service", broker=self._addresses[node])
            self._left_at[node] = time.monotonic()
            for guard in list(self._guards):
                guard.disconnect(node)
        for node in brokers:
            self._left_at.pop(node, None)
        self._members = set(brokers)
        self._addresses |= brokers

    async def _connect_to_fastest(self) -> Any:
        addresses = {*self._servers, *(self._addresses[node] for node in self._members)}
        attempts = [asyncio.create_task(self._connect(each)) for each in addresses]
        connection = failure = None
        try:
            for attempt in asyncio.as_completed(attempts):
                try:
                    connection = await attempt
                    return connection
                except (errors.KafkaError, OSError) as error:
                    failure = error
        finally:
            for task in attempts:
                if not task.cancel() and not task.exception() and task.result() is not connection:
                    task.result().close()
        cause = str(failure) or "no response"
        raise errors.KafkaConnectionError(
            f"no broker of {', '.join(sorted(addresses))} can be used ({cause})"
        )

    async def _connect(self, address: str) -> Any:
        host, port, _ = get_ip_port_afi(address)
        with lost_connections():
            connection = await create_conn(
                host, port if port > 0 else _DEFAULT_PORT, **self._options
            )
        if self._options["sasl_mechanism"] == "OAUTHBEARER":
            await _check_token_was_accepted(connection)
        return connection


async def _check_token_was_accepted(connection: Any) -> None:
    """Send a request, since aiokafka ignores the message that refuses a token."""
    brokers = []
    try:
        with suppress(errors.KafkaError, ConnectionError), lost_connections():
            brokers = (await connection.send(MetadataRequest([]))).brokers
    finally:
        if not brokers:  # a broker answers a client that it has refused with an empty list
            connection.close()
    if not brokers:
        raise errors.KafkaConnectionError("the broker has refused the token")


class _ConnectionGuard:
    """Stands in for the method with which one aiokafka client gets its connections.

    aiokafka has no public way to drop a broker. tests/system/rehearse_kafka.py shows whether this
    still works with a new release of it.
    """

    def __init__(self, network_client: Any, monitor: BrokerMonitor) -> None:
        self._client = network_client
        self._monitor = monitor
        self._connecting: dict[asyncio.Timeout, int] = {}
        self._get_connection = network_client._get_conn
        network_client._get_conn = self._get_connection_if_member

    def disconnect(self, node: int) -> None:
        """Fail all requests to this broker, so that the client looks for its successor."""
        for limit, target in self._connecting.items():
            if target == node and not limit.expired():
                limit.reschedule(0)  # a pending connection blocks those to all other brokers
        for (target, _), connection in list(self._client._conns.items()):
            if target == node:
                connection.close(CloseReason.CONNECTION_BROKEN)
        self._client.force_metadata_update()

    async def _get_connection_if_member(self, node: int, **options: Any) -> Any:
        if not self._monitor.has_left(node):
            with suppress(TimeoutError):
                async with asyncio.timeout(None) as limit:
                    self._connecting[limit] = node
                    try:
                        return await self._get_connection(node, **options)
                    finally:
                        del self._connecting[limit]
        self._client.force_metadata_update()
        return None
