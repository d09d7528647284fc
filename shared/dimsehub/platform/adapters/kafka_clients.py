"""The aiokafka clients: how they connect, when they are replaced, and what their errors mean."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from aiokafka import errors
from aiokafka.abc import AbstractTokenProvider
from aiokafka.admin import AIOKafkaAdminClient

from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.platform.adapters.kafka_brokers import BrokerMonitor
from dimsehub.settings import KafkaSettings
from dimsehub.util.sockets import lost_connections

# A request to join a group can take as long as the session timeout of 6 s.
_REQUEST_TIMEOUT = 10
_RETIRE_AFTER = 15.0
_REFUSALS = (errors.TopicAuthorizationFailedError, errors.GroupAuthorizationFailedError)

T = TypeVar("T")
TokenSource = Callable[[], Awaitable[str]]


class KafkaClients:
    """Creates the clients of one process, which share their credentials and a broker monitor."""

    def __init__(
        self, settings: KafkaSettings, tls: ssl.SSLContext | None, tokens: TokenSource | None
    ) -> None:
        transport = "SSL" if tls else "PLAINTEXT"
        self._options = {
            "client_id": "dimsehub",
            "request_timeout_ms": _REQUEST_TIMEOUT * 1000,
            "security_protocol": f"SASL_{transport}" if settings.password or tokens else transport,
            "ssl_context": tls,
            "sasl_mechanism": settings.mechanism,
            "sasl_plain_username": settings.username,
            "sasl_plain_password": settings.password and settings.password.get_secret_value(),
            "sasl_oauth_token_provider": tokens and _TokenProvider(tokens),
        }
        self.monitor = BrokerMonitor(settings.servers, self._options)

    def new(self, client_class: Any, *arguments: Any, **options: Any) -> "LazyClient":
        """Return a producer, a consumer or an admin client that starts on first use."""

        async def make() -> Any:
            servers = await self.monitor.bootstrap_servers()
            client = client_class(*arguments, bootstrap_servers=servers, **self._options, **options)
            self.monitor.guard(client)
            return client

        return LazyClient(make)


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Gives aiokafka the token for each new connection."""

    def __init__(self, tokens: TokenSource) -> None:
        self._tokens = tokens

    async def token(self) -> str:
        try:
            return await self._tokens()
        except DimsehubError as error:  # any other class would end aiokafka's background tasks
            raise errors.KafkaConnectionError(str(error)) from None


class LazyClient:
    """An aiokafka client that starts on first use, and is replaced after any failure.

    A producer whose batch has expired refuses all later ones as out of sequence.
    """

    def __init__(self, make: Callable[[], Awaitable[Any]]) -> None:
        self._make = make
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

    async def run(self, work: Callable[[Any], Awaitable[T]]) -> T:
        """Run `work` with the client, and once more with a new one if a connection was closed.

        A broker closes a connection whose token has expired, and the admin client never retries.
        """
        await self._started()
        with suppress(errors.KafkaConnectionError):
            async with self.use() as client:
                return await work(client)
        async with self.use() as client:
            return await work(client)

    async def close(self) -> None:
        clients = [self._client, *self._retired.values()]
        self._client = None
        for task in self._retired:
            task.cancel()
        await asyncio.gather(*map(_stop, clients), return_exceptions=True)

    async def _started(self) -> Any:
        async with self._starting:
            if self._client is None:
                client = await self._make()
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
    except _REFUSALS as error:
        raise Unavailable(
            f"Kafka denies access ({error}). Create the hub's topics, and grant its ACLs"
        ) from error
    except (errors.KafkaError, OSError) as error:
        raise Unavailable(f"Kafka cannot be used: {error}") from error


def raise_for(code: int, topic: str) -> None:
    if code:
        raise errors.for_code(code)(topic)
