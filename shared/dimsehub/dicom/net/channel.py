"""The bytes of one TCP connection.

asyncio's streams copy what arrives twice more, and a time-out on them sets a timer for each wait.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from typing import cast

_MOST_UNREAD, _LEAST_COUNTED = 2 << 20, 256


class Channel(asyncio.Protocol):
    """For one reader and one writer at a time."""

    transport: asyncio.Transport

    def __init__(self, connected: Callable[["Channel"], object] = lambda _: None) -> None:
        self._connected = connected
        self._loop = asyncio.get_running_loop()
        self._arrived: deque[bytes] = deque()
        self._unread = 0
        self._is_paused = self._has_ended = False
        self._error: Exception | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._deadline = self._alarm_at = math.inf
        self._alarm: asyncio.TimerHandle | None = None
        self._has_room = asyncio.Event()
        self._has_room.set()

    async def receive(self, patience: float = math.inf) -> bytes:
        """Empty only at the end. Raises TimeoutError, or the connection's OSError."""
        if not (self._arrived or self._has_ended):
            self._deadline, self._waiter = self._loop.time() + patience, self._loop.create_future()
            self._set_alarm()
            await self._waiter
        if not self._arrived:
            if self._error:
                raise self._error
            return b""
        data = self._arrived.popleft()
        self._unread -= len(data) + _LEAST_COUNTED
        if self._is_paused and self._unread < _MOST_UNREAD // 2 and not self._has_ended:
            self._is_paused = False
            self.transport.resume_reading()
        return data

    async def drain(self) -> None:
        await self._has_room.wait()
        if self.transport.is_closing():
            raise self._error or ConnectionResetError("Connection lost")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._connected(self)

    def data_received(self, data: bytes) -> None:
        self._arrived.append(data)
        self._unread += len(data) + _LEAST_COUNTED
        if self._unread > _MOST_UNREAD and not self._is_paused:
            self._is_paused = True
            self.transport.pause_reading()
        self._wake()

    def eof_received(self) -> bool:
        self._has_ended = True
        self._wake()
        return True  # what has arrived is still to be answered

    def connection_lost(self, exc: Exception | None) -> None:
        self._has_ended, self._error = True, exc
        self._has_room.set()
        self._wake()
        if self._alarm:
            self._alarm.cancel()

    def pause_writing(self) -> None:
        self._has_room.clear()

    def resume_writing(self) -> None:
        self._has_room.set()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _set_alarm(self) -> None:
        """One that rings too early is left as it is, and set again when it does."""
        if self._deadline < self._alarm_at:
            if self._alarm:
                self._alarm.cancel()
            self._alarm_at = self._deadline
            self._alarm = self._loop.call_at(self._deadline, self._ring)

    def _ring(self) -> None:
        is_due, self._alarm_at = self._deadline <= self._alarm_at, math.inf
        if self._waiter and not self._waiter.done():
            self._waiter.set_exception(TimeoutError()) if is_due else self._set_alarm()
