"""Make a DIMSE-N message durable, by storing its content as a blob and publishing an event."""

import asyncio
from collections.abc import Callable

import structlog
from pydantic import BaseModel

from dimsehub.dicom.status import RESOURCE_LIMITATION, DimseFailure
from dimsehub.errors import Unavailable
from dimsehub.events import Event
from dimsehub.platform.event_log.attachments import write_attachment
from dimsehub.platform.ports import Ports

log = structlog.get_logger()


async def publish_with_attachment(
    ports: Ports, content: BaseModel, make_event: Callable[[str], Event], *, timeout: float
) -> None:
    """Store `content`, and publish the event that `make_event` builds from the blob's key.

    Raises `DimseFailure` if either step fails, so that the device keeps its message.
    """
    try:
        async with asyncio.timeout(timeout):
            attachment = await asyncio.to_thread(write_attachment, ports.blobs(), content)
            await ports.log().append([make_event(attachment).to_record()])
    except (Unavailable, TimeoutError) as error:
        log.error("cannot store a message", reason=str(error) or "The operation timed out.")
        raise DimseFailure(
            RESOURCE_LIMITATION, "Storage is unavailable; try again later"
        ) from error
