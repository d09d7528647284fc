"""A connection that carries PDUs (PS3.8 9.3) and enforces the state machine and the timeouts."""

import asyncio
import math
import socket
import struct
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import suppress
from typing import Any, Protocol

from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.net.channel import TcpChannel
from dimsehub.dicom.net.errors import AbortReason, AssociationError, ProtocolViolation
from dimsehub.dicom.net.state import (
    PduType,
    UpperLayerState,
    after_receiving,
    after_sending,
    may_send,
)
from dimsehub.errors import describe

PIECE_SIZE = 1 << 20  # the most bytes read or written at once, whatever the PDU size
IS_COMMAND, IS_LAST = 0b01, 0b10  # bits of the message control header (PS3.8 E.2)

_MIN_FRAGMENT = 2048  # a smaller part of a PDV is not passed on until more has arrived
_PDUS = {pdu.value: pdu for pdu in PduType}
_PDU_HEADER = struct.Struct(">BxL")
_PDV_HEADER = struct.Struct(">LBB")
_TLS_RECORDS = (0x15, 0x16)  # the first byte of a TLS alert and of a TLS handshake
_PROXY_HEADERS = (b"PROXY ", b"\r\n\r\n\x00\r")  # how each version of the PROXY protocol starts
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


class PduConnection:
    """One TCP connection, with or without TLS, on which PDUs are sent and received.

    Its methods raise `AssociationError` when the connection fails or the peer breaks the protocol.
    """

    def __init__(
        self,
        channel: TcpChannel,
        *,
        is_requestor: bool,
        timeout: float,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        self.limits = limits
        self._channel = channel
        self._transport = channel.transport
        self.is_requestor = is_requestor
        self._timeout = timeout
        self._credit = timeout  # seconds that the peer may still lag; see `_enforce_minimum_rate`
        self._buffer = memoryview(b"")
        self._socket = self._transport.get_extra_info("socket")
        self.state = UpperLayerState.CONNECTED if is_requestor else UpperLayerState.AWAITING_REQUEST
        self.host: str = (self._transport.get_extra_info("peername") or ("",))[0]
        self.tls: TlsSession | None = None

    async def start_tls(self, session: TlsSession) -> None:
        """Perform the TLS handshake. All later PDUs are encrypted."""
        received = b""
        try:
            while not session.shake_hands(received):
                if self._transport.is_closing():  # uvloop would raise RuntimeError for the write
                    raise AssociationError("The connection was lost during the TLS handshake.")
                self._transport.writelines(session.to_send())
                if not (received := await self._channel.receive()):
                    raise AssociationError("The peer closed the connection.")
            self._buffer = memoryview(session.unseal(b""))
        except OSError as error:
            raise AssociationError(f"The connection was lost: {describe(error)}.") from None
        finally:
            if not self._transport.is_closing():
                self._transport.writelines(session.to_send())  # after a failure, this is the alert
        self.tls = session

    async def pdu_arrives(self, timeout: float, *, mid_message: bool = False) -> bool:
        """Wait for a PDU header, and return False if none arrives within `timeout` seconds."""
        if not mid_message:
            self._credit = math.inf  # a pause between two messages is not slow sending
        size = _PDU_HEADER.size
        has_arrived = len(self._buffer) >= size or await self._fill_buffer(size, timeout)
        self._credit = min(self._credit, self._timeout)
        return has_arrived

    async def next_pdu(self) -> tuple[PduType, int]:
        """Read a PDU header, advance the state machine, and return the PDU's type and length."""
        header = await self._read(_PDU_HEADER.size)
        pdu_type, length = _PDU_HEADER.unpack(header)
        if pdu_type in _TLS_RECORDS and not self.tls:
            raise ProtocolViolation("TLS on a plain connection", AbortReason.UNRECOGNIZED_PDU)
        if not (pdu := _PDUS.get(pdu_type)):
            what = "something that is not DICOM"
            if bytes(header) in _PROXY_HEADERS:
                what = "a PROXY protocol header from an address outside `dicom.trusted_proxies`"
            raise ProtocolViolation(what, AbortReason.UNRECOGNIZED_PDU)
        self.state = after_receiving(self.state, pdu, is_requestor=self.is_requestor)
        if pdu is PduType.ABORT:
            raise AssociationError("The peer aborted the association.")
        return pdu, length

    async def read_pdu(self, pdu: PduType, length: int) -> bytes:
        """Read the body of a PDU other than P-DATA-TF, and return it with its header."""
        if length > PIECE_SIZE:
            raise ProtocolViolation(f"an {pdu.name} PDU of {length} bytes")
        return _PDU_HEADER.pack(pdu, length) + bytes(await self._read(length))

    async def read_fragments(self, length: int) -> AsyncIterator[tuple[int, int, memoryview]]:
        """Yield the context ID, control header and bytes of each PDV in a P-DATA-TF PDU.

        A long PDV is yielded in parts as it arrives. Only its final part keeps the `IS_LAST` bit.
        """
        while length:
            if length < _PDV_HEADER.size:
                raise ProtocolViolation("a malformed P-DATA PDU")
            size, context_id, control = _PDV_HEADER.unpack(await self._read(_PDV_HEADER.size))
            length -= size + 4
            if size < 2 or length < 0:
                raise ProtocolViolation("a malformed P-DATA PDU")
            size -= 2  # the PDV length includes the context ID and the control header
            while size > max(len(self._buffer), _MIN_FRAGMENT):
                part = await self._read(_MIN_FRAGMENT, up_to=size - 1)
                size -= len(part)
                yield context_id, control & ~IS_LAST, part
            yield context_id, control, await self._read(size)

    async def send(self, pdu: PduType, *parts: bytes | memoryview) -> None:
        """Send encoded PDUs of one type, and wait until the write buffer has room again."""
        self.state = after_sending(self.state, pdu)
        if self._transport.is_closing():
            raise AssociationError("The peer closed the connection.")
        try:
            self._write(*parts)
            self._acknowledge_promptly()
            if self._transport.get_write_buffer_size():
                async with asyncio.timeout(self._timeout):
                    await self._channel.drain()
        except TimeoutError:
            raise AssociationError(f"The peer accepted no data for {self._timeout:g} s.") from None
        except OSError as error:
            raise AssociationError(f"The connection was lost: {describe(error)}.") from None

    async def send_release(self, pdu: PduType) -> None:
        await self.send(pdu, _PDU_HEADER.pack(pdu, 4), bytes(4))

    def may_send(self, pdu: PduType) -> bool:
        return may_send(self.state, pdu)

    async def await_close(self, timeout: float) -> None:
        """Wait for the peer to close first (Sta13), so that a reset cannot drop our last PDU."""
        with suppress(TimeoutError, AssociationError):
            async with asyncio.timeout(timeout):
                while True:
                    pdu_type, length = _PDU_HEADER.unpack(await self._read(_PDU_HEADER.size))
                    await self._read(min(length, PIECE_SIZE))
                    # AA-2: the peer waits for us to close.
                    if pdu_type == PduType.ABORT or length > PIECE_SIZE:
                        break
        self.close()

    def abort(self, reason: AbortReason | None = None) -> None:
        """Send an A-ABORT and close. Its source is the service provider if there is a `reason`."""
        if (
            self.state not in (UpperLayerState.CLOSED, UpperLayerState.AWAITING_CLOSE)
            and not self._transport.is_closing()
        ):
            fields = bytes(4) if reason is None else bytes([0, 0, 2, reason])
            with suppress(AssociationError):
                self._write(_PDU_HEADER.pack(PduType.ABORT, 4) + fields)
        self.close()

    def close(self) -> None:
        self.state = UpperLayerState.CLOSED
        if self.tls and not self._transport.is_closing():
            self._transport.writelines(self.tls.end())
        # A normal close would wait forever for a peer that has stopped reading.
        if self._transport.get_write_buffer_size():
            self._transport.abort()
        self._transport.close()

    def _write(self, *parts: bytes | memoryview) -> None:
        self._transport.writelines(self.tls.seal(b"".join(parts)) if self.tls else parts)

    async def _receive_decrypted(self, tls: TlsSession, timeout: float) -> bytes:
        """Return the next decrypted bytes, or `b""` when the peer has closed the connection."""
        deadline = time.monotonic() + timeout
        while not tls.has_ended:
            if not (received := await self._channel.receive(deadline - time.monotonic())):
                break
            if plain := tls.unseal(received):
                return plain
        return b""

    async def _read(self, size: int, up_to: int = 0) -> memoryview:
        """Return `size` bytes.

        With `up_to`, also return what else has arrived, up to that total.
        """
        if len(self._buffer) < size and not await self._fill_buffer(size, self._timeout):
            raise AssociationError(f"The peer sent nothing for {self._timeout:g} s.")
        size = up_to or size
        data, self._buffer = self._buffer[:size], self._buffer[size:]
        return data

    async def _fill_buffer(self, size: int, timeout: float) -> bool:
        """Buffer at least `size` bytes. Return False if the peer pauses for `timeout` seconds."""
        parts: list[bytes | memoryview] = [self._buffer] if self._buffer else []
        missing = size - len(self._buffer)
        try:
            while missing > 0:
                started = time.monotonic()
                if self.tls:
                    parts.append(await self._receive_decrypted(self.tls, timeout))
                else:
                    parts.append(await self._channel.receive(timeout))
                if not parts[-1]:
                    raise AssociationError("The peer closed the connection.")
                missing -= len(parts[-1])
                self._enforce_minimum_rate(len(parts[-1]), time.monotonic() - started)
        except OSError as error:
            is_our_timeout = isinstance(error, TimeoutError) and error.errno is None
            if not is_our_timeout:
                raise AssociationError(f"The connection was lost: {describe(error)}.") from None
        self._buffer = memoryview(parts[0] if len(parts) == 1 else b"".join(parts))
        return missing <= 0

    def _enforce_minimum_rate(self, size: int, waited: float) -> None:
        """Fail if the peer sends too slowly, so that a trickle of bytes cannot hold a connection.

        Waiting uses up credit, and each received byte earns some.
        """
        if self._credit < math.inf:
            self._credit = min(
                self._credit - waited + size / self.limits.slowest_rate, self._timeout
            )
        if self._credit < 0:
            raise AssociationError("The peer sends more slowly than `limits.slowest_rate`.")

    def _acknowledge_promptly(self) -> None:
        """Turn off delayed ACKs, which cost a peer that uses Nagle's algorithm 40 ms a message."""
        if _QUICKACK is not None and not self._transport.is_closing():
            self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)


def data_pdus(
    context_id: int, control: int, data: bytes, peer_max_pdu: int
) -> Iterator[bytes | memoryview]:
    """Split part of a message into P-DATA-TF PDUs, and yield the header and data of each.

    A `peer_max_pdu` of 0 means no limit (PS3.8 D.1).
    """
    # Fragments have even lengths (PS3.8 E.1).
    size = max((min(peer_max_pdu or PIECE_SIZE, PIECE_SIZE) - _PDV_HEADER.size) & ~1, 2)
    view = memoryview(data)
    for start in range(0, len(data) or 1, size):
        fragment = view[start : start + size]
        is_final = start + size >= len(data)
        flags = control if is_final else control & ~IS_LAST
        pdu_header = _PDU_HEADER.pack(PduType.DATA, len(fragment) + _PDV_HEADER.size)
        yield pdu_header + _PDV_HEADER.pack(len(fragment) + 2, context_id, flags)
        yield fragment
