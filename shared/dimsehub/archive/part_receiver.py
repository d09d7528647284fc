"""Storing the DICOM files of an HTTP message: a STOW-RS request or a WADO-RS response.

As for a C-STORE, an instance counts as stored only when its file is flushed and the event log has
acknowledged its event. Several files are flushed at once, while the next ones are still arriving.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import structlog

from dimsehub.archive.file_intake import Delivery, FileIntake
from dimsehub.archive.intake import MIN_FLUSH_RATE, RECEIVED_BYTES, ArrivalClock
from dimsehub.dicom import status, uids
from dimsehub.dicom.limits import TooLarge
from dimsehub.dicom.net.pdu_connection import PIECE_SIZE
from dimsehub.dicom.status import DimseFailure
from dimsehub.dicom.web.multipart_reader import PartEvent, PartStart
from dimsehub.errors import DimsehubError, OutOfSpace, Unavailable
from dimsehub.events import InstanceReceived
from dimsehub.platform.audit import Participant
from dimsehub.platform.audit.dimse import record_arrival
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.settings import Settings
from dimsehub.util.threads import WorkerThreads

log = structlog.get_logger()

T = TypeVar("T")

MAX_PARTS = 100_000  # the result of each part stays in memory until the message ends
_MAX_UNFINISHED = 8  # each of these parts may hold one piece in memory
_STORAGE_UNAVAILABLE = "Storage is unavailable; send again later"


class NotDicomPart(DimsehubError):
    """A part has another media type than application/dicom."""


@dataclass(frozen=True, slots=True)
class PartResult:
    """What became of one part. Its UIDs are empty if they could not be read."""

    sop_class_uid: str = ""
    sop_instance_uid: str = ""
    study_uid: str = ""  # set only for a stored instance that belongs to a study
    series_uid: str = ""
    status: int = status.SUCCESS  # as for a C-STORE
    reason: str = ""


@dataclass
class Reception:
    """What became of a whole message."""

    parts: list[PartResult] = field(default_factory=list)
    foreign_parts: int = 0  # how many of the parts were refused for their media type
    error: DimsehubError | None = None  # why the message could not be read to its end

    @property
    def failures(self) -> list[PartResult]:
        return [part for part in self.parts if part.status != status.SUCCESS]


class PartReceiver:
    """Stores the instances of HTTP messages, with the blocking work in threads."""

    def __init__(self, settings: Settings, blobs: BlobStore, event_log: EventLog) -> None:
        self.timeout = settings.dicom.timeouts.store
        self.event_log = event_log
        self.threads = WorkerThreads(64, "store")  # many, because they mostly wait for the disk
        self._blobs = blobs
        self._limits = settings.limits.for_services()
        self._arrivals = ArrivalClock()

    async def receive(
        self, events: AsyncIterable[PartEvent], delivery: Delivery, by: Participant | None = None
    ) -> Reception:
        """Store each complete part, even if `events` later raises a `DimsehubError`.

        `by` is the sender for the audit trail, if that is not the acting user.
        """
        message = _Message(self, delivery, by)
        try:
            return await message.receive(events)
        finally:
            message.abandon()

    def new_intake(self, delivery: Delivery) -> FileIntake:
        return FileIntake(self._blobs, delivery, self._arrivals.now(), self._limits)


class _Part:
    """One part on its way to the blob store. After an error, the rest of it is discarded."""

    def __init__(self, receiver: PartReceiver, intake: FileIntake) -> None:
        self._receiver = receiver
        self.intake = intake
        self.error: Exception | None = None
        self._pieces: list[bytes] = []
        self._buffered = 0
        self._size = 0
        self._write: asyncio.Task[None] | None = None  # runs while the next piece arrives

    async def add(self, data: bytes) -> None:
        if self.error:
            return
        self._pieces.append(data)
        self._buffered += len(data)
        if self._buffered >= PIECE_SIZE:
            piece = await self._take_piece()
            work = partial(self.intake.write, piece)
            self._write = asyncio.create_task(self._run(work, self._receiver.timeout))

    async def finish(self) -> InstanceReceived | None:
        """Make the file durable and return its event, or else set `error` and return None."""
        event = None
        try:
            work = partial(self.intake.finish, await self._take_piece())
            event = await self._run(work, self._receiver.timeout + self._size / MIN_FLUSH_RATE)
            return event
        finally:
            if not event:
                self.discard()

    async def refuse(self, error: Exception) -> None:
        """Fail the part without writing more of it. Its UIDs are still read, for the response."""
        piece = await self._take_piece()
        if not (self.error or self.intake.meta):
            with suppress(DimsehubError):
                await self._receiver.threads.run(partial(self.intake.identify, piece))
        self.error = self.error or error
        self.discard()

    def discard(self) -> None:
        if self._write and not self._write.done():
            self._write.add_done_callback(lambda _: self.discard())
        else:
            self._receiver.threads.run(self.intake.close)

    async def _take_piece(self) -> bytes:
        """Wait until the previous piece is written, and return the bytes that came after it."""
        if self._write:
            await asyncio.shield(self._write)
        piece = b"".join(self._pieces)
        self._pieces = []
        self._size += self._buffered
        self._buffered = 0
        return piece

    async def _run(self, work: Callable[[], T], timeout: float) -> T | None:
        if self.error:
            return None
        try:
            async with asyncio.timeout(timeout):
                return await self._receiver.threads.run(work)
        except Exception as error:
            self.error = error
            return None


class _Message:
    """Receives the parts of one message, and publishes their events in the order of the parts."""

    def __init__(self, receiver: PartReceiver, delivery: Delivery, by: Participant | None) -> None:
        self._receiver = receiver
        self._delivery = delivery
        self._by = by
        self._reception = Reception()
        self._count = 0
        self._current: _Part | None = None
        self._unfinished: deque[tuple[_Part, asyncio.Task[InstanceReceived | None]]] = deque()
        self._free_slots = asyncio.Semaphore(_MAX_UNFINISHED)
        self._publisher: asyncio.Task[None] | None = None
        # After an outage, no further part is tried. Each could take a whole timeout to fail.
        self._outage: Exception | None = None

    async def receive(self, events: AsyncIterable[PartEvent]) -> Reception:
        try:
            async for event in events:
                if isinstance(event, PartStart):
                    self._start_part(event)
                elif isinstance(event, bytes):
                    await self._add(event)
                else:
                    await self._end_part()
        except DimsehubError as error:
            self._reception.error = error
            if self._current:
                await self._end_part(error)
        if self._publisher:
            await self._publisher
        return self._reception

    def abandon(self) -> None:
        """Stop the work that a cancellation has left. None of it has been acknowledged."""
        if self._publisher:
            self._publisher.cancel()
        for part, task in self._unfinished:
            task.cancel()
            part.discard()
        if self._current:
            self._current.discard()

    def _start_part(self, start: PartStart) -> None:
        self._count += 1
        if self._count > MAX_PARTS:
            raise TooLarge(f"One message may have at most {MAX_PARTS:,} parts.")
        self._current = _Part(self._receiver, self._receiver.new_intake(self._delivery))
        media_type = start.headers.get("content-type", "application/dicom").partition(";")[0]
        if media_type.strip().lower() != "application/dicom":
            self._reception.foreign_parts += 1
            self._current.error = NotDicomPart("The part's media type is not application/dicom")

    async def _add(self, data: bytes) -> None:
        part = self._current
        assert part
        if self._outage and part.intake.meta and not part.error:
            await part.refuse(self._outage)
        await part.add(data)

    async def _end_part(self, error: Exception | None = None) -> None:
        part = self._current
        assert part
        await self._free_slots.acquire()
        error = error or self._outage
        task = asyncio.create_task(part.refuse(error) if error else part.finish())
        self._unfinished.append((part, task))
        self._current = None
        if not self._publisher or self._publisher.done():
            self._publisher = asyncio.create_task(self._publish_all())

    async def _publish_all(self) -> None:
        """Publish the finished parts in batches, so that they share a flush of the event log."""
        while self._unfinished:
            await asyncio.wait([self._unfinished[0][1]])
            batch = []
            while self._unfinished and self._unfinished[0][1].done():
                part, task = self._unfinished.popleft()
                batch.append((part, task.result()))
                self._free_slots.release()
            error = await self._append([event for _, event in batch if event])
            for part, event in batch:
                if event and not error:
                    result = self._acknowledge(part, event)
                else:
                    result = self._refusal(part, part.error or error)
                self._reception.parts.append(result)

    async def _append(self, events: list[InstanceReceived]) -> Exception | None:
        """Append the events to the event log, and return the error if that fails."""
        if self._outage or not events:
            return self._outage
        try:
            async with asyncio.timeout(self._receiver.timeout):
                await self._receiver.event_log.append([event.to_record() for event in events])
        except Exception as error:
            return error
        return None

    def _acknowledge(self, part: _Part, event: InstanceReceived) -> PartResult:
        instance = event.instance
        RECEIVED_BYTES.inc(instance.size)
        record_arrival("received", event, self._by)
        return PartResult(instance.sop_class_uid, instance.sop_instance_uid, *part.intake.parents)

    def _refusal(self, part: _Part, error: Exception | None) -> PartResult:
        code, reason = status.CANNOT_UNDERSTAND, str(error)
        if isinstance(error, DimseFailure):
            code = error.status
        elif isinstance(error, OutOfSpace):
            code = status.OUT_OF_RESOURCES
        elif error is self._reception.error:
            reason = "The part is incomplete"
        elif isinstance(error, Unavailable | TimeoutError):
            code, reason = status.OUT_OF_RESOURCES, _STORAGE_UNAVAILABLE
            if not self._outage:
                timeout = self._receiver.timeout
                log.error(
                    "cannot store",
                    reason=str(error) or f"There was no response within {timeout:g} s.",
                )
                self._outage = error
        elif not isinstance(error, DimsehubError):
            code, reason = status.PROCESSING_FAILURE, "An internal error occurred"
            log.error("cannot store", exc_info=error)
        meta = part.intake.meta
        if meta and all(map(uids.is_usable_uid, (meta.sop_class_uid, meta.sop_instance_uid))):
            return PartResult(meta.sop_class_uid, meta.sop_instance_uid, status=code, reason=reason)
        return PartResult(status=code, reason=reason)
