"""The aiokafka clients: how they connect, when they are replaced, and what their errors mean."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient

from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.kafka_brokers import BrokerMonitor
from dimsehub.settings import KafkaSettings
from dimsehub.util.sockets import lost_connections

# A request to join a group can take as long as the session timeout of 6 s.
_REQUEST_TIMEOUT = 10
_RETIRE_AFTER = 15.0


class KafkaClients:
    """Creates the clients of one process, which share their credentials and a broker monitor."""

    def __init__(self, settings: KafkaSettings, tls: ssl.SSLContext | None) -> None:
        transport = "SSL" if tls else "PLAINTEXT"
        self._options = {
            "client_id": "dimsehub",
            "request_timeout_ms": _REQUEST_TIMEOUT * 1000,
            "security_protocol": f"SASL_{transport}" if settings.password else transport,
            "ssl_context": tls,
            "sasl_mechanism": settings.mechanism,
            "sasl_plain_username": settings.username,
            "sasl_plain_password": settings.password and settings.password.get_secret_value(),
        }
        self.monitor = BrokerMonitor(settings.servers, self._options)

    def new(self, client_class: Any, *arguments: Any, **options: Any) -> "LazyClient":
        make = partial(client_class, *arguments, **self._options, **options)
        return LazyClient(make, self.monitor)


class LazyClient:
    """An aiokafka client that starts on first use, and is replaced after any failure.

    A producer whose batch has expired refuses all later ones as out of sequence.
    """

    def __init__(self, make: Callable[..., Any], monitor: BrokerMonitor) -> None:
        self._make = make
        self._monitor = monitor
        self._client: Any = None
        self._starting = asyncio.Lock()
        self._retired: dict[asyncio.Task[None], Any] = {}

    @asynccontextmanager
    async def use(self) -> AsyncIterator[Any]:
        client = await self._started()
        try:
            with lost_connections():
                yield client
        except (errors.KafkaError, OSError, asyncio.CancelledError):
            if self._client is client:
                self._client = None
                self._retire(client, after=_RETIRE_AFTER)  # other tasks may still be using it
            raise

    async def close(self) -> None:
        clients = [self._client, *self._retired.values()]
        self._client = None
        for task in self._retired:
            task.cancel()
        await asyncio.gather(*map(_stop, clients), return_exceptions=True)

    async def _started(self) -> Any:
        async with self._starting:
            if self._client is None:
                client = self._make(bootstrap_servers=await self._monitor.bootstrap_servers())
                self._monitor.guard(client)
                try:
                    with lost_connections():
                        await client.start()
                except BaseException:
                    self._retire(client, after=0)
                    raise
                self._client = client
            return self._client

    def _retire(self, client: Any, after: float) -> None:
        async def stop_later() -> None:
            await asyncio.sleep(after)
            await _stop(client)

        task = asyncio.create_task(stop_later())
        self._retired[task] = client
        task.add_done_callback(self._retired.pop)


async def _stop(client: Any) -> None:
    if client is not None:
        with suppress(errors.KafkaError, OSError), lost_connections():
            async with asyncio.timeout(3):
                await (client.close() if isinstance(client, AIOKafkaAdminClient) else client.stop())


@asynccontextmanager
async def as_unavailable() -> AsyncIterator[None]:
    try:
        yield
    except TimeoutError as error:
        raise Unavailable("Kafka does not respond") from error
    except (errors.KafkaError, OSError) as error:
        raise Unavailable(f"Kafka cannot be used: {error}") from error


def raise_for(code: int) -> None:
    if code:
        raise errors.for_code(code)()
