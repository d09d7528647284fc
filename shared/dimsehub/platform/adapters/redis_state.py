"""Shared state in Redis."""

import asyncio
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import redis.asyncio as redis

from dimsehub.errors import Unavailable, UsageError
from dimsehub.util.sockets import lost_connections


class RedisState:
    """The shared state of a cluster. All keys get a prefix, so that hubs can share a server."""

    def __init__(self, url: str, prefix: str = "dimsehub") -> None:
        self._namespace = f"{prefix}:"
        try:
            # The plain pool raises when all its connections are in use; this one waits.
            pool = redis.BlockingConnectionPool.from_url(
                url, decode_responses=True, socket_timeout=5, socket_connect_timeout=5, timeout=5
            )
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
