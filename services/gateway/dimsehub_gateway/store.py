"""The C-STORE SCP (PS3.4 Annex B).

The SCP writes the instance, checks it, flushes it and publishes its event. Only then does it
respond with success, because the device may then delete its own copy.
"""

import asyncio
from functools import partial

import structlog

from dimsehub.archive.intake import (
    MIN_FLUSH_RATE,
    RECEIVED_BYTES,
    ArrivalClock,
    Intake,
    invalid_uid_refusal,
)
from dimsehub.dicom import status, uids
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.status import DimseFailure
from dimsehub.errors import OutOfSpace, Unavailable
from dimsehub.events import InstanceReceived
from dimsehub.platform.audit.dimse import calling_participant, record_arrival
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.util.threads import WorkerThreads

log = structlog.get_logger()


class StoreProvider:
    """Handles C-STORE requests, with the blocking work in threads."""

    def __init__(self, blobs: BlobStore, event_log: EventLog, timeout: float) -> None:
        self._timeout = timeout
        self._blobs = blobs
        self._event_log = event_log
        self._threads = WorkerThreads(64, "store")  # many, because they mostly wait for the disk
        self._arrivals = ArrivalClock()

    async def __call__(self, request: DimseRequest) -> None:
        intake = Intake(
            self._blobs,
            _file_meta(request),
            self._arrivals.now(),
            limits=request.association.limits,
        )
        timeout = self._timeout
        try:
            event = await _receive(intake, request, self._threads, timeout)
            async with asyncio.timeout(timeout):
                await self._event_log.append([event.to_record()])
        except OutOfSpace as error:
            raise DimseFailure(status.OUT_OF_RESOURCES, str(error)) from error
        except (Unavailable, TimeoutError) as error:
            log.error(
                "cannot store", reason=str(error) or f"There was no response within {timeout:g} s."
            )
            raise DimseFailure(
                status.OUT_OF_RESOURCES, "Storage is unavailable; send again later"
            ) from error
        RECEIVED_BYTES.inc(event.instance.size)
        record_arrival("received", event, calling_participant(request.association))
        log.debug(
            "instance stored",
            correlation_id=event.correlation_id,
            sop_instance_uid=event.instance.sop_instance_uid,
        )
        await request.respond(status.SUCCESS)


async def _receive(
    intake: Intake, request: DimseRequest, threads: WorkerThreads, timeout: float
) -> InstanceReceived:
    """Write the data set to the blob store. Most instances need only one call to a thread."""
    try:
        async for piece, is_last in request.data.pieces():
            if is_last:
                break
            async with asyncio.timeout(timeout):
                await threads.run(partial(intake.write, piece))
        async with asyncio.timeout(timeout + intake.size / MIN_FLUSH_RATE):
            return await threads.run(partial(intake.finish, piece))
    except BaseException:
        threads.run(intake.close)
        raise


def _file_meta(request: DimseRequest) -> FileMeta:
    command, negotiated = request.command, request.association.negotiated
    if command.sop_class_uid != request.context.abstract_syntax:
        raise DimseFailure(
            status.SOP_CLASS_NOT_SUPPORTED,
            "The SOP class differs from that of the presentation context",
        )
    if not uids.is_usable_uid(command.sop_instance_uid or ""):
        raise invalid_uid_refusal("AffectedSOPInstanceUID")
    return FileMeta(
        request.context.abstract_syntax,
        command.sop_instance_uid or "",
        request.context.transfer_syntax,
        negotiated.calling_ae,
        negotiated.called_ae,
    )
