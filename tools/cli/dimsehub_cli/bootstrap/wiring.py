"""This module chooses the adapter for each port: the blob store, event log, state and tables.

An embedded hub uses SQLite and files. A service in a cluster uses Kafka, Redis and PostgreSQL.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache
from pathlib import Path
from typing import Protocol, TypeVar

from dimsehub.contracts.call import Call, Calls, RequestT, ResponseT, ServiceNotRunning
from dimsehub.errors import UsageError
from dimsehub.platform.adapters import sqlite_log
from dimsehub.platform.adapters.disk_reserve import DiskReserve, ReserveFile
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.platform.adapters.sql_tables import SqliteTables
from dimsehub.platform.adapters.sqlite_state import SqliteState
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.tls.contexts import client_context
from dimsehub.settings import Settings
from dimsehub.settings.tls import PeerTls


class _Closable(Protocol):
    async def close(self) -> None: ...


T = TypeVar("T")
AdapterT = TypeVar("AdapterT", bound=_Closable)

_OPTIONAL_SERVICES = ("worklist", "print", "media", "gateway", "dicomweb")
# The console keeps working with damaged tables, because it is where the damage is shown.
_SERVICE_THAT_SURVIVES_DAMAGE = "console"


class _UndeployedService:
    """This placeholder stands in for an optional service whose URL is not in the settings."""

    def request(
        self, call: Call[RequestT, ResponseT], request: RequestT
    ) -> AsyncGenerator[ResponseT]:
        raise ServiceNotRunning(f"`services.{call.service}` is not set")


@asynccontextmanager
async def embedded_ports(settings: Settings, data: Path, calls: LocalCalls) -> AsyncIterator[Ports]:
    """Yield the ports of an embedded hub. The caller must hold the lock of the data directory."""
    reserve = ReserveFile(data)
    reserve.refill()

    def open_tables(name: str) -> SqliteTables:
        survives_damage = name == _SERVICE_THAT_SURVIVES_DAMAGE
        tables = SqliteTables(data / f"{name}.db", reserve, works_when_damaged=survives_damage)
        return _close_on_exit(stack, tables)

    async with AsyncExitStack() as stack:
        event_tables = open_tables("events")
        await event_tables.migrate("events", sqlite_log.MIGRATIONS)
        data_disk = DiskReserve(data, "the data directory", settings, reserve)
        blobs = _configured_blobs(settings, data_disk)
        if blobs is None:
            blobs = _folder_blobs(data / "blobs", settings, data_disk)
            blobs.sweep_drafts(untouched_for=0)  # No other process writes to this folder.
        event_log = sqlite_log.SqliteLog(event_tables)
        state = SqliteState(event_tables)
        yield Ports(
            blobs=lambda: blobs,
            log=lambda: event_log,
            state=lambda: state,
            tables=cache(open_tables),
            calls=lambda _: calls,
        )


@asynccontextmanager
async def cluster_ports(settings: Settings, token: str) -> AsyncIterator[Ports]:
    """Yield the ports of a service in a cluster.

    Each adapter is opened on first use, so a service needs settings only for the ports it uses.
    """
    from dimsehub.platform.adapters.http_calls import HttpCalls
    from dimsehub.platform.adapters.kafka_log import KafkaLog
    from dimsehub.platform.adapters.postgres_tables import PostgresTables
    from dimsehub.platform.adapters.redis_state import RedisState

    def open_blobs() -> BlobStore:
        blobs = _configured_blobs(settings)
        return require_setting(blobs, "blobs.folder", "/blobs, or set [blobs.s3]")

    def open_event_log() -> KafkaLog:
        require_setting(settings.kafka.servers, "kafka.servers", "kafka:9092")
        tls = client_context(settings.tls) if settings.kafka.tls else None
        return _close_on_exit(
            stack, KafkaLog(settings.kafka, tls=tls, tokens=_kafka_tokens(settings))
        )

    def open_state() -> RedisState:
        url = require_setting(settings.redis.url, "redis.url", "redis://redis:6379/0")
        state = RedisState(url.get_secret_value(), settings.kafka.prefix, settings.redis)
        return _close_on_exit(stack, state)

    def open_tables(name: str) -> PostgresTables:
        example = "postgresql://user:password@host/db"
        url = require_setting(settings.postgres.url, "postgres.url", example)
        survives_damage = name == _SERVICE_THAT_SURVIVES_DAMAGE
        tables = PostgresTables(
            url.get_secret_value(), settings.postgres, works_when_damaged=survives_damage
        )
        return _close_on_exit(stack, tables)

    def open_calls(service: str) -> Calls:
        url = getattr(settings.services, service)
        if not url and service in _OPTIONAL_SERVICES:
            return _UndeployedService()
        url = require_setting(url, f"services.{service}", f"http://{service}:8080")
        tls = client_context(settings.tls) if url.startswith("https:") else None
        timeout = settings.http.silence_timeout
        calls = HttpCalls(url, token, tls, is_service=True, silence_timeout=timeout)
        return _close_on_exit(stack, calls)

    async with AsyncExitStack() as stack:
        yield Ports(
            blobs=cache(open_blobs),
            log=cache(open_event_log),
            state=cache(open_state),
            tables=cache(open_tables),
            calls=cache(open_calls),
        )


def film_folder_opener(path: Path) -> Callable[[], BlobStore]:
    """Return a function that opens the folder for PDF films.

    The print service opens it again for each print, because people empty, move and unmount it.
    """

    def open_folder() -> BlobStore:
        folder = FolderBlobs(path.expanduser(), drafts=".incoming")
        folder.sweep_drafts(untouched_for=3600)
        return folder

    return open_folder


def require_setting(value: T | None, key: str, example: str) -> T:
    """Return the value of a setting that a cluster needs, or raise `UsageError` if it is unset."""
    if not value:
        variable = "DIMSEHUB_" + key.upper().replace(".", "__")
        raise UsageError(f"`dimsehub serve` needs `{key}` (or {variable}), such as {example}.")
    return value


def _kafka_tokens(settings: Settings) -> Callable[[], Awaitable[str]] | None:
    """Return the source of tokens for OAUTHBEARER, or None if Kafka uses another mechanism."""
    oauth = settings.kafka.oauth
    if not (source := oauth or settings.kafka.token):
        return None
    from dimsehub.platform.peers.web.credentials import BearerTokens

    security = PeerTls(settings.tls, (oauth.trust if oauth else None) or settings.tls.trust)
    return BearerTokens("Kafka", source, security, settings.dicom.timeouts).token_for_new_connection


def _configured_blobs(settings: Settings, *reserves: DiskReserve) -> BlobStore | None:
    """Return the blob store that the settings name, or None if they name none."""
    if settings.blobs.s3:
        from dimsehub.platform.adapters.s3_blobs import S3Blobs

        return S3Blobs(settings.blobs.s3, reserves)
    if settings.blobs.folder:
        return _folder_blobs(settings.blobs.folder, settings, *reserves)
    return None


def _folder_blobs(folder: Path, settings: Settings, *reserves: DiskReserve) -> FolderBlobs:
    folder = folder.expanduser()
    return FolderBlobs(folder, reserves=[DiskReserve(folder, "blobs", settings), *reserves])


def _close_on_exit(stack: AsyncExitStack, adapter: AdapterT) -> AdapterT:
    stack.push_async_callback(adapter.close)
    return adapter
