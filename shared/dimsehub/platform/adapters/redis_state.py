"""Shared state in Redis."""

import asyncio
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import redis.asyncio as redis
from redis.asyncio.connection import parse_url
from redis.asyncio.sentinel import Sentinel, SentinelConnectionPool

from dimsehub.errors import Unavailable, UsageError
from dimsehub.settings import RedisSettings
from dimsehub.util.sockets import lost_connections

_OPTIONS: dict[str, Any] = {
    "decode_responses": True,
    "socket_timeout": 5,
    "socket_connect_timeout": 5,
    "timeout": 5,
}
_SENTINEL_TIMEOUT = 2  # the next Sentinel is asked after this many seconds


class RedisState:
    """The shared state of a cluster. All keys get a prefix, so that hubs can share a server."""

    def __init__(
        self, url: str, prefix: str = "dimsehub", settings: RedisSettings | None = None
    ) -> None:
        self._namespace = f"{prefix}:"
        self._sentinel: Any = None
        pool: redis.ConnectionPool
        try:
            if settings and settings.sentinels:
                pool = _sentinel_pool(url, settings)
                self._sentinel = pool.sentinel_manager
            else:
                # The plain pool raises when all its connections are in use; this one waits.
                pool = redis.BlockingConnectionPool.from_url(url, **_OPTIONS)
        except ValueError:
            raise UsageError("`redis.url` is invalid. Write it as redis://host:6379/0") from None
        self._redis: Any = redis.Redis.from_pool(pool)

    async def put(self, key: str, value: str, *, expires_in: float) -> None:
        with _as_unavailable():
            await self._redis.set(self._namespace + key, value, px=math.ceil(expires_in * 1000))

    async def claim(self, key: str, value: str, *, expires_in: float) -> str:
        with _as_unavailable():
            async with self._redis.pipeline(transaction=True) as pipeline:
                pipeline.set(self._namespace + key, value, px=math.ceil(expires_in * 1000), nx=True)
                _, holder = await pipeline.get(self._namespace + key).execute()
        return str(holder)

    async def get(self, key: str) -> str | None:
        with _as_unavailable():
            value: str | None = await self._redis.get(self._namespace + key)
        return value

    async def delete(self, key: str) -> None:
        with _as_unavailable():
            await self._redis.delete(self._namespace + key)

    async def scan(self, prefix: str) -> dict[str, str]:
        pattern = re.sub(r"[*?\[\]\\]", r"\\\g<0>", self._namespace + prefix) + "*"
        with _as_unavailable():
            keys = [key async for key in self._redis.scan_iter(pattern, count=1000)]
            values = await self._redis.mget(keys) if keys else []
        found = zip(keys, values, strict=True)
        return {
            key.removeprefix(self._namespace): value for key, value in found if value is not None
        }

    async def close(self) -> None:
        await self._redis.aclose()
        if self._sentinel:
            await asyncio.gather(*(each.aclose() for each in self._sentinel.sentinels))


class _WaitingSentinelPool(SentinelConnectionPool, redis.BlockingConnectionPool):  # type: ignore[misc]
    """Connects to the primary that the Sentinels name, and waits for a free connection."""


def _sentinel_pool(url: str, settings: RedisSettings) -> _WaitingSentinelPool:
    """Return a pool for the primary whose name is the URL's host. TLS covers the Sentinels too."""
    options: dict[str, Any] = _OPTIONS | {**parse_url(url)}
    for key in "host", "port", "connection_class":
        options.pop(key, None)
    parts = urlsplit(url)
    options["ssl"] = parts.scheme == "rediss"
    password = settings.sentinel_password
    sentinel_options = {key: value for key, value in options.items() if key.startswith("ssl")} | {
        "username": settings.sentinel_username,
        "password": password and password.get_secret_value(),
        "socket_timeout": _SENTINEL_TIMEOUT,
        "socket_connect_timeout": _SENTINEL_TIMEOUT,
    }
    addresses = [urlsplit(f"//{each}") for each in settings.sentinels]
    sentinel = Sentinel(
        [(each.hostname or "", each.port or 0) for each in addresses],
        sentinel_kwargs=sentinel_options,
    )
    name = parts.netloc.rpartition("@")[2].partition(":")[0]  # `hostname` would be in lower case
    return _WaitingSentinelPool(name, sentinel, **options)  # type: ignore[no-untyped-call]


@contextmanager
def _as_unavailable() -> Iterator[None]:
    """Turn the errors of the Redis client into `Unavailable`."""
    task = asyncio.current_task()
    assert task
    cancellations = task.cancelling()
    try:
        with lost_connections():
            yield
    except (redis.RedisError, OSError) as error:
        raise Unavailable(f"Redis cannot be used: {error}") from error
    finally:
        # The client sends under `wait_for`, which in Python 3.11 can swallow a cancellation.
        if task.cancelling() > cancellations:
            raise asyncio.CancelledError
