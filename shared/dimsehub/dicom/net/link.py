"""One TCP connection carrying PDUs (PS3.8 9.3), held to the state machine and to time-outs."""

import asyncio
import math
import socket
import struct
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import suppress
from typing import Any, Protocol

from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.net.channel import Channel
from dimsehub.dicom.net.errors import AbortReason, AssociationError, ProtocolViolation
from dimsehub.dicom.net.state import Pdu, State, after_receiving, after_sending, may_send
from dimsehub.errors import describe

PIECE = 1 << 20  # the most that is read or written at once, whatever the PDU size
IS_COMMAND, IS_LAST = 0b01, 0b10  # the message control header (PS3.8 E.2)

_LEAST_FRAGMENT = 2048  # less than this is not handed on until more has arrived
_PDUS = {pdu.value: pdu for pdu in Pdu}
_PDU_HEADER = struct.Struct(">BxL")
_PDV_HEADER = struct.Struct(">LBB")
_TLS_RECORDS = (0x15, 0x16)  # an alert and a handshake
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)


class TlsSession(Protocol):
    """A TLS implementation that works on buffers and does no I/O of its own."""

    has_ended: bool  # the peer has sent its close_notify

    @property
    def chain(self) -> Sequence[Any]:
        """Return the peer's certificates, starting with its own."""

    @property
    def terms(self) -> str:
        """Return the protocol version and the cipher suite."""

    def shake_hands(self, received: bytes) -> bool:
        """Continue the handshake with the received bytes, and return whether it is complete."""

    def seal(self, data: bytes) -> list[bytes]:
        """Encrypt data, and return the records to send."""

    def unseal(self, received: bytes) -> bytes:
        """Decrypt as much as possible of what has been received."""

    def to_send(self) -> list[bytes]:
        """Return the records that are waiting to be sent."""

    def end(self) -> list[bytes]:
        """Shut the session down, and return the last records to send."""


class Link:
    def __init__(
        self,
        channel: Channel,
        *,
        is_requestor: bool,
        timeout: float,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        self.limits = limits
        self._channel, self._writer = channel, channel.transport
        self.is_requestor = is_requestor
        self._timeout = self._credit = timeout
        self._unread = memoryview(b"")
        self._socket = self._writer.get_extra_info("socket")
        self.state = State.CONNECTED if is_requestor else State.AWAITING_REQUEST
        self.host: str = (self._writer.get_extra_info("peername") or ("",))[0]
        self.tls: TlsSession | None = None

    async def start_tls(self, session: TlsSession) -> None:
        received = b""
        try:
            while not session.shake_hands(received):
                if self._writer.is_closing():  # uvloop would raise RuntimeError for the write
                    raise AssociationError("The connection was lost during the TLS handshake.")
                self._writer.writelines(session.to_send())
                if not (received := await self._channel.receive()):
                    raise AssociationError("The peer closed the connection.")
            self._unread = memoryview(session.unseal(b""))
        except OSError as error:
            raise AssociationError(f"The connection was lost: {describe(error)}.") from None
        finally:
            if not self._writer.is_closing():
                self._writer.writelines(session.to_send())  # also an alert
        self.tls = session

    async def pdu_arrives(self, within: float, *, mid_message: bool = False) -> bool:
        if not mid_message:
            self._credit = math.inf
        size = _PDU_HEADER.size
        has_arrived = len(self._unread) >= size or await self._has(size, within)
        self._credit = min(self._credit, self._timeout)
        return has_arrived

    async def next_pdu(self) -> tuple[Pdu, int]:
        """Its type and length."""
        kind, length = _PDU_HEADER.unpack(await self._read(_PDU_HEADER.size))
        if kind in _TLS_RECORDS and not self.tls:
            raise ProtocolViolation("TLS on a plain connection", AbortReason.UNRECOGNIZED_PDU)
        if not (pdu := _PDUS.get(kind)):
            raise ProtocolViolation("something that is not DICOM", AbortReason.UNRECOGNIZED_PDU)
        self.state = after_receiving(self.state, pdu, is_requestor=self.is_requestor)
        if pdu is Pdu.ABORT:
            raise AssociationError("The peer aborted the association.")
        return pdu, length

    async def read_pdu(self, pdu: Pdu, length: int) -> bytes:
        """The whole of a PDU other than P-DATA, header included."""
        if length > PIECE:
            raise ProtocolViolation(f"an {pdu.name} PDU of {length} bytes")
        return _PDU_HEADER.pack(pdu, length) + bytes(await self._read(length))

    async def read_fragments(self, length: int) -> AsyncIterator[tuple[int, int, memoryview]]:
        """Context ID, control header and bytes of each value in a P-DATA, cut up as it arrives."""
        while length:
            if length < _PDV_HEADER.size:
                raise ProtocolViolation("a malformed P-DATA PDU")
            size, context_id, control = _PDV_HEADER.unpack(await self._read(_PDV_HEADER.size))
            length -= size + 4
            if size < 2 or length < 0:
                raise ProtocolViolation("a malformed P-DATA PDU")
            size -= 2
            while size > max(len(self._unread), _LEAST_FRAGMENT):
                part = await self._read(_LEAST_FRAGMENT, up_to=size - 1)
                size -= len(part)
                yield context_id, control & ~IS_LAST, part
            yield context_id, control, await self._read(size)

    async def send(self, pdu: Pdu, *parts: bytes | memoryview) -> None:
        self.state = after_sending(self.state, pdu)
        if self._writer.is_closing():
            raise AssociationError("The peer closed the connection.")
        try:
            self._write(*parts)
            self._acknowledge_promptly()
            if self._writer.get_write_buffer_size():
                async with asyncio.timeout(self._timeout):
                    await self._channel.drain()
        except TimeoutError:
            raise AssociationError(f"The peer took no data for {self._timeout:g} s.") from None
        except OSError as error:
            raise AssociationError(f"The connection was lost: {describe(error)}.") from None

    async def send_release(self, pdu: Pdu) -> None:
        await self.send(pdu, _PDU_HEADER.pack(pdu, 4), bytes(4))

    def may_send(self, pdu: Pdu) -> bool:
        return may_send(self.state, pdu)

    async def await_close(self, timeout: float) -> None:
        """Let the peer hang up first (Sta13), so that our last PDU is not lost to a reset."""
        with suppress(TimeoutError, AssociationError):
            async with asyncio.timeout(timeout):
                while True:
                    kind, length = _PDU_HEADER.unpack(await self._read(_PDU_HEADER.size))
                    await self._read(min(length, PIECE))
                    if kind == Pdu.ABORT or length > PIECE:  # AA-2: now it is waiting for us
                        break
        self.close()

    def abort(self, reason: AbortReason | None = None) -> None:
        """Abort as the user of the association or, with a reason, as its provider."""
        if self.state not in (State.CLOSED, State.AWAITING_CLOSE) and not self._writer.is_closing():
            fields = bytes(4) if reason is None else bytes([0, 0, 2, reason])
            with suppress(AssociationError):
                self._write(_PDU_HEADER.pack(Pdu.ABORT, 4) + fields)
        self.close()

    def close(self) -> None:
        self.state = State.CLOSED
        if self.tls and not self._writer.is_closing():
            self._writer.writelines(self.tls.end())
        # A plain close would wait for ever on a peer that has stopped reading.
        if self._writer.get_write_buffer_size():
            self._writer.abort()
        self._writer.close()

    def _write(self, *parts: bytes | memoryview) -> None:
        self._writer.writelines(self.tls.seal(b"".join(parts)) if self.tls else parts)

    async def _unsealed(self, tls: TlsSession, patience: float) -> bytes:
        """Empty only at the end."""
        deadline = time.monotonic() + patience
        while not tls.has_ended:
            if not (received := await self._channel.receive(deadline - time.monotonic())):
                break
            if plain := tls.unseal(received):
                return plain
        return b""

    async def _read(self, size: int, up_to: int = 0) -> memoryview:
        if len(self._unread) < size and not await self._has(size, self._timeout):
            raise AssociationError(f"The peer fell silent for {self._timeout:g} s.")
        size = up_to or size
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    async def _has(self, size: int, patience: float) -> bool:
        """Whether this much arrives with no pause that long."""
        parts: list[bytes | memoryview] = [self._unread] if self._unread else []
        missing = size - len(self._unread)
        try:
            while missing > 0:
                began = time.monotonic()
                if self.tls:
                    parts.append(await self._unsealed(self.tls, patience))
                else:
                    parts.append(await self._channel.receive(patience))
                if not parts[-1]:
                    raise AssociationError("The peer closed the connection.")
                missing -= len(parts[-1])
                self._account(len(parts[-1]), time.monotonic() - began)
        except OSError as error:
            if error.errno is not None or not isinstance(error, TimeoutError):
                raise AssociationError(f"The connection was lost: {describe(error)}.") from None
        self._unread = memoryview(parts[0] if len(parts) == 1 else b"".join(parts))
        return missing <= 0

    def _account(self, size: int, waited: float) -> None:
        """Waiting uses credit up and bytes earn it, so that no trickle holds a connection."""
        if self._credit < math.inf:
            self._credit = min(
                self._credit - waited + size / self.limits.slowest_rate, self._timeout
            )
        if self._credit < 0:
            raise AssociationError("The peer sends more slowly than `limits.slowest_rate`.")

    def _acknowledge_promptly(self) -> None:
        """A peer with Nagle's algorithm on would wait 40 ms a message for our delayed ACK."""
        if _QUICKACK is not None and not self._writer.is_closing():
            self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)


def data_pdus(
    context_id: int, control: int, data: bytes, peer_max_pdu: int
) -> Iterator[bytes | memoryview]:
    """Cut part of a message into P-DATA PDUs that the peer can take; 0 is no limit (PS3.8 D.1)."""
    # Fragments have even lengths (PS3.8 E.1).
    size = max((min(peer_max_pdu or PIECE, PIECE) - _PDV_HEADER.size) & ~1, 2)
    view = memoryview(data)
    for start in range(0, len(data) or 1, size):
        fragment = view[start : start + size]
        flags = control if start + size >= len(data) else control & ~IS_LAST
        yield _PDU_HEADER.pack(Pdu.DATA, len(fragment) + _PDV_HEADER.size) + _PDV_HEADER.pack(
            len(fragment) + 2, context_id, flags
        )
        yield fragment
