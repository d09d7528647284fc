"""Assemble DIMSE messages from the fragments in which they arrive (PS3.8 Annex E)."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

from dimsehub.dicom.attributes import Attributes, decode_attributes
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.net.commands import Command
from dimsehub.dicom.net.errors import AssociationError, ProtocolViolation
from dimsehub.dicom.net.negotiation import AcceptedContext
from dimsehub.dicom.net.pdu_connection import IS_COMMAND, IS_LAST, PIECE_SIZE

_MAX_COMMAND_LENGTH = 64 * 1024
_MAX_IN_MEMORY = 32 << 20


class DataSetStream:
    """A data set that is still arriving. The socket is read only as fast as this is consumed."""

    def __init__(self) -> None:
        self._fragments: list[memoryview] = []
        self._buffered = 0
        self._change_event = asyncio.Event()
        self._error: AssociationError | None = None
        self._is_discarding = False
        self.is_complete = False

    async def pieces(self) -> AsyncIterator[tuple[bytes, bool]]:
        """Yield (piece, is_last) pairs of about a megabyte each."""
        is_last = False
        while not is_last:
            await self._until_buffered(PIECE_SIZE)
            piece = b"".join(self._fragments)
            is_last = self.is_complete
            self._clear_buffer()
            yield piece, is_last

    async def read(self) -> bytes:
        """Return the whole data set. Use `pieces` for one that may hold pixel data."""
        data = bytearray()
        async for piece, _ in self.pieces():
            data += piece
            if len(data) > _MAX_IN_MEMORY:
                raise MalformedDataSet(f"The data set is longer than {_MAX_IN_MEMORY >> 20} MiB")
        return bytes(data)

    async def skip(self) -> None:
        """Discard the rest of the data set, and wait until it has arrived."""
        if not self.is_complete:
            self._is_discarding = True
            self._clear_buffer()
            await self._until_buffered(1)

    async def feed(self, fragment: memoryview, is_last: bool) -> None:
        """Add a received fragment. While the buffer is full, this waits for the consumer."""
        if not self._is_discarding:
            self._fragments.append(fragment)
            self._buffered += len(fragment)
        self.is_complete = is_last
        if is_last or self._buffered >= PIECE_SIZE:
            self._change_event.set()
        while self._buffered >= PIECE_SIZE and not is_last:
            await self._next_change()

    def fail(self, error: AssociationError) -> None:
        """Make the consumer raise `error`, because the rest will never arrive."""
        self._error = error
        self._is_discarding = True
        self._clear_buffer()

    async def _until_buffered(self, size: int) -> None:
        while self._buffered < size and not self.is_complete and not self._error:
            await self._next_change()
        if self._error:
            raise self._error

    async def _next_change(self) -> None:
        self._change_event.clear()
        await self._change_event.wait()

    def _clear_buffer(self) -> None:
        self._fragments, self._buffered = [], 0
        self._change_event.set()


@dataclass(frozen=True, slots=True)
class Message:
    """A DIMSE message whose command set is complete. Its data set may still be arriving."""

    context: AcceptedContext
    command: Command
    data: DataSetStream


@dataclass(frozen=True, slots=True)
class DimseResponse:
    """A response from the peer, with its whole data set."""

    context: AcceptedContext
    command: Command
    data: bytes
    limits: Limits = DEFAULT_LIMITS

    @property
    def status(self) -> int:
        return self.command.status or 0

    def attributes(self, assumed_charset: str = "") -> Attributes:
        """Decode the data set, in `assumed_charset` unless it declares a character set."""
        return decode_attributes(
            self.data, self.context.transfer_syntax, assumed_charset, limits=self.limits
        )


class Assembler:
    """Turns the PDV fragments of one association into messages."""

    def __init__(self, contexts: Mapping[int, AcceptedContext]) -> None:
        self._contexts = contexts
        self._command = b""
        self._message: Message | None = None

    @property
    def mid_message(self) -> bool:
        return bool(self._command or self._message)

    async def add(self, context_id: int, control: int, fragment: memoryview) -> Message | None:
        """Add a fragment, and return a message if this fragment completes its command set.

        The fragments of the data set then go to that message's `data`.
        """
        if context_id not in self._contexts:
            raise ProtocolViolation(
                f"data on presentation context {context_id}, which was not accepted"
            )
        if bool(control & IS_COMMAND) == bool(self._message):
            raise ProtocolViolation("the fragments of a message out of order")
        if self._message:
            await self._message.data.feed(fragment, bool(control & IS_LAST))
            if control & IS_LAST:
                self._message = None
            return None
        self._command += fragment
        if len(self._command) > _MAX_COMMAND_LENGTH:
            raise ProtocolViolation(f"a command longer than {_MAX_COMMAND_LENGTH} bytes")
        if not control & IS_LAST:
            return None
        message = Message(
            self._contexts[context_id], Command.decode(self._command), DataSetStream()
        )
        self._command = b""
        if message.command.has_data_set:
            self._message = message
        else:
            message.data.is_complete = True
        return message

    def fail(self, error: AssociationError) -> None:
        if self._message:
            self._message.data.fail(error)
