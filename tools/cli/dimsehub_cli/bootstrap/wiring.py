"""The ports of an embedded hub, and of a service in a cluster."""

from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache
from pathlib import Path
from typing import Protocol, TypeVar

from dimsehub.contracts.call import A, Call, Calls, NotOffered, Q
from dimsehub.errors import UsageError
from dimsehub.platform.adapters import sqlite_log
from dimsehub.platform.adapters.disk_reserve import DiskReserve, ReserveFile
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.platform.adapters.sql_tables import PostgresTables, SqliteTables
from dimsehub.platform.adapters.sqlite_state import SqliteState
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.tls.contexts import client_context
from dimsehub.settings import Settings


class _Closable(Protocol):
    async def close(self) -> None: ...


T = TypeVar("T")
C = TypeVar("C", bound=_Closable)


_OPTIONAL_SERVICES = ("worklist", "print", "media", "gateway")
_CONSOLE = "console"  # it goes on with damaged tables, since it is where the damage is shown


class _NotDeployed:
    def ask(self, call: Call[Q, A], question: Q) -> AsyncGenerator[A]:
        raise NotOffered(f"`services.{call.service}` is not set")


@asynccontextmanager
async def embedded_ports(settings: Settings, data: Path, calls: LocalCalls) -> AsyncIterator[Ports]:
    """The caller holds the data folder."""
    reserve = ReserveFile(data)
    reserve.refill()

    def tables(name: str) -> SqliteTables:
        opened = SqliteTables(data / f"{name}.db", reserve, works_when_damaged=name == _CONSOLE)
        return _closing(stack, opened)

    async with AsyncExitStack() as stack:
        events = tables("events")
        await events.migrate("events", sqlite_log.MIGRATIONS)
        data_disk = DiskReserve(data, "the data folder", settings, reserve)
        blobs = _configured_blobs(settings, data_disk)
        if blobs is None:
            blobs = _folder_blobs(data / "blobs", settings, data_disk)
            blobs.sweep_drafts(untouched_for=0)  # nobody else writes here
        log, state = sqlite_log.SqliteLog(events), SqliteState(events)
        yield Ports(
            blobs=lambda: blobs,
            log=lambda: log,
            state=lambda: state,
            tables=cache(tables),
            calls=lambda _: calls,
        )


@asynccontextmanager
async def cluster_ports(settings: Settings, token: str) -> AsyncIterator[Ports]:
    from dimsehub.platform.adapters.http_calls import HttpCalls
    from dimsehub.platform.adapters.kafka_log import KafkaLog
    from dimsehub.platform.adapters.redis_state import RedisState

    def log() -> KafkaLog:
        required(settings.kafka.servers, "kafka.servers", "kafka:9092")
        tls = client_context(settings.tls) if settings.kafka.tls else None
        return _closing(stack, KafkaLog(settings.kafka, tls=tls))

    def state() -> RedisState:
        url = required(settings.redis.url, "redis.url", "redis://redis:6379/0")
        return _closing(stack, RedisState(url.get_secret_value(), settings.kafka.prefix))

    def tables(name: str) -> PostgresTables:
        url = required(settings.postgres.url, "postgres.url", "postgresql://user:password@host/db")
        opened = PostgresTables(url.get_secret_value(), works_when_damaged=name == _CONSOLE)
        return _closing(stack, opened)

    def calls(service: str) -> Calls:
        url = getattr(settings.services, service)
        if not url and service in _OPTIONAL_SERVICES:
            return _NotDeployed()
        url = required(url, f"services.{service}", f"http://{service}:8080")
        tls = client_context(settings.tls) if url.startswith("https:") else None
        return _closing(stack, HttpCalls(url, token, tls, is_service=True))

    def blobs() -> BlobStore:
        return required(_configured_blobs(settings), "blobs.folder", "/blobs, or set [blobs.s3]")

    async with AsyncExitStack() as stack:
        yield Ports(cache(blobs), cache(log), cache(state), cache(tables), cache(calls))


def film_folder(path: Path) -> Callable[[], BlobStore]:
    """Opened for each print, since it is a folder that people empty, move and unmount."""

    def opened() -> BlobStore:
        folder = FolderBlobs(path.expanduser(), drafts=".incoming")
        folder.sweep_drafts(untouched_for=3600)
        return folder

    return opened


def required(value: T | None, key: str, example: str) -> T:
    if not value:
        variable = "DIMSEHUB_" + key.upper().replace(".", "__")
        raise UsageError(f"`dimsehub serve` needs `{key}` (or {variable}), such as {example}.")
    return value


def _configured_blobs(settings: Settings, *reserves: DiskReserve) -> BlobStore | None:
    if settings.blobs.s3:
        from dimsehub.platform.adapters.s3_blobs import S3Blobs

        return S3Blobs(settings.blobs.s3, reserves)
    return (
        _folder_blobs(settings.blobs.folder, settings, *reserves) if settings.blobs.folder else None
    )


def _folder_blobs(folder: Path, settings: Settings, *reserves: DiskReserve) -> FolderBlobs:
    folder = folder.expanduser()
    return FolderBlobs(folder, reserves=[DiskReserve(folder, "blobs", settings), *reserves])


def _closing(stack: AsyncExitStack, adapter: C) -> C:
    stack.push_async_callback(adapter.close)
    return adapter
