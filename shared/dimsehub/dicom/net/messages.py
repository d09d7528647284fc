"""DIMSE messages, put together from the fragments in which they arrive (PS3.8 Annex E)."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

from dimsehub.dicom.attributes import Attributes, decode_attributes
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.net.commands import Command
from dimsehub.dicom.net.errors import AssociationError, ProtocolViolation
from dimsehub.dicom.net.link import IS_COMMAND, IS_LAST, PIECE
from dimsehub.dicom.net.negotiation import Context

_LONGEST_COMMAND = 64 * 1024
_LONGEST_IN_MEMORY = 32 << 20


class DataSetStream:
    """A data set as it arrives. The socket is read no faster than this is."""

    def __init__(self) -> None:
        self._fragments: list[memoryview] = []
        self._buffered = 0
        self._changed = asyncio.Event()
        self._error: AssociationError | None = None
        self._unwanted = False
        self.has_arrived = False

    async def pieces(self) -> AsyncIterator[tuple[bytes, bool]]:
        """The bytes, about a megabyte at a time, each with whether it is the last."""
        last = False
        while not last:
            await self._until_buffered(PIECE)
            piece, last = b"".join(self._fragments), self.has_arrived
            self._empty()
            yield piece, last

    async def read(self) -> bytes:
        data = bytearray()
        async for piece, _ in self.pieces():
            data += piece
            if len(data) > _LONGEST_IN_MEMORY:
                raise MalformedDataSet(f"Data set is longer than {_LONGEST_IN_MEMORY >> 20} MiB")
        return bytes(data)

    async def skip(self) -> None:
        """Let the rest arrive, unread."""
        if not self.has_arrived:
            self._unwanted = True
            self._empty()
            await self._until_buffered(1)

    async def feed(self, fragment: memoryview, last: bool) -> None:
        if not self._unwanted:
            self._fragments.append(fragment)
            self._buffered += len(fragment)
        self.has_arrived = last
        if last or self._buffered >= PIECE:
            self._changed.set()
        while self._buffered >= PIECE and not last:
            await self._next_change()

    def fail(self, error: AssociationError) -> None:
        self._error, self._unwanted = error, True
        self._empty()

    async def _until_buffered(self, size: int) -> None:
        while self._buffered < size and not self.has_arrived and not self._error:
            await self._next_change()
        if self._error:
            raise self._error

    async def _next_change(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def _empty(self) -> None:
        self._fragments, self._buffered = [], 0
        self._changed.set()


@dataclass(frozen=True, slots=True)
class Message:
    context: Context
    command: Command
    data: DataSetStream


@dataclass(frozen=True, slots=True)
class Response:
    context: Context
    command: Command
    data: bytes
    limits: Limits = DEFAULT_LIMITS

    @property
    def status(self) -> int:
        return self.command.status or 0

    def attributes(self, assumed_set: str = "") -> Attributes:
        return decode_attributes(
            self.data, self.context.transfer_syntax, assumed_set, limits=self.limits
        )


class Assembler:
    def __init__(self, contexts: Mapping[int, Context]) -> None:
        self._contexts = contexts
        self._command = b""
        self._message: Message | None = None

    @property
    def mid_message(self) -> bool:
        return bool(self._command or self._message)

    async def add(self, context_id: int, control: int, fragment: memoryview) -> Message | None:
        """Take one fragment. A message is returned once its command is whole; its data follows."""
        if context_id not in self._contexts:
            raise ProtocolViolation(f"data on context {context_id}, which was not accepted")
        if bool(control & IS_COMMAND) == bool(self._message):
            raise ProtocolViolation("the fragments of a message out of order")
        if self._message:
            await self._message.data.feed(fragment, bool(control & IS_LAST))
            if control & IS_LAST:
                self._message = None
            return None
        self._command += fragment
        if len(self._command) > _LONGEST_COMMAND:
            raise ProtocolViolation(f"a command longer than {_LONGEST_COMMAND} bytes")
        if not control & IS_LAST:
            return None
        message = Message(
            self._contexts[context_id], Command.decode(self._command), DataSetStream()
        )
        self._command = b""
        if message.command.has_data_set:
            self._message = message
        else:
            message.data.has_arrived = True
        return message

    def fail(self, error: AssociationError) -> None:
        if self._message:
            self._message.data.fail(error)
