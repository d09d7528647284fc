"""The bytes of one TCP connection.

This replaces asyncio's streams, which copy incoming data two more times and need a new timer for
each wait with a timeout.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from typing import cast

_MAX_BUFFERED = 2 << 20  # bytes; reading from the socket pauses above this
_CHUNK_OVERHEAD = 256  # counted for each chunk, so that tiny chunks cannot fill the memory


class TcpChannel(asyncio.Protocol):
    """A TCP connection with flow control, for one reader and one writer at a time."""

    transport: asyncio.Transport

    def __init__(self, on_connected: Callable[["TcpChannel"], object] = lambda _: None) -> None:
        self._on_connected = on_connected
        self._loop = asyncio.get_running_loop()
        self._chunks: deque[bytes] = deque()
        self._buffered = 0
        self._is_paused = self._has_ended = False
        self._error: Exception | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._deadline = self._timer_at = math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._can_write = asyncio.Event()
        self._can_write.set()

    async def receive(self, timeout: float = math.inf) -> bytes:
        """Return the next chunk of bytes, or `b""` when the peer has closed the connection.

        Raises TimeoutError, or the connection's OSError.
        """
        if not (self._chunks or self._has_ended):
            self._deadline = self._loop.time() + timeout
            self._waiter = self._loop.create_future()
            self._set_timer()
            await self._waiter
        if not self._chunks:
            if self._error:
                raise self._error
            return b""
        data = self._chunks.popleft()
        self._buffered -= len(data) + _CHUNK_OVERHEAD
        if self._is_paused and self._buffered < _MAX_BUFFERED // 2 and not self._has_ended:
            self._is_paused = False
            self.transport.resume_reading()
        return data

    async def receive_at_most(self, size: int) -> bytes:
        """Return up to `size` bytes, and keep the rest of their chunk for the next read."""
        data = await self.receive()
        if rest := data[size:]:
            self._chunks.appendleft(rest)
            self._buffered += len(rest) + _CHUNK_OVERHEAD
        return data[:size]

    async def drain(self) -> None:
        """Wait until the write buffer has room again."""
        await self._can_write.wait()
        if self.transport.is_closing():
            raise self._error or ConnectionResetError("Connection lost")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._on_connected(self)

    def data_received(self, data: bytes) -> None:
        self._chunks.append(data)
        self._buffered += len(data) + _CHUNK_OVERHEAD
        if self._buffered > _MAX_BUFFERED and not self._is_paused:
            self._is_paused = True
            self.transport.pause_reading()
        self._wake()

    def eof_received(self) -> bool:
        self._has_ended = True
        self._wake()
        return True  # stay open, to respond to what has already arrived

    def connection_lost(self, exc: Exception | None) -> None:
        self._has_ended = True
        self._error = exc
        self._can_write.set()
        self._wake()
        if self._timer:
            self._timer.cancel()

    def pause_writing(self) -> None:
        self._can_write.clear()

    def resume_writing(self) -> None:
        self._can_write.set()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _set_timer(self) -> None:
        """Make sure that the timer fires no later than the deadline.

        An earlier timer is kept, because replacing it for every read is slow. It is set again when
        it fires.
        """
        if self._deadline < self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer_at = self._deadline
            self._timer = self._loop.call_at(self._deadline, self._on_timer)

    def _on_timer(self) -> None:
        is_due = self._deadline <= self._timer_at
        self._timer_at = math.inf
        if not self._waiter or self._waiter.done():
            return
        if is_due:
            self._waiter.set_exception(TimeoutError())
        else:
            self._set_timer()
