"""Make a DIMSE-N message durable: its content as a blob, and then its event."""

import asyncio
from collections.abc import Callable

import structlog
from pydantic import BaseModel

from dimsehub.dicom.status import RESOURCE_LIMITATION, Refusal
from dimsehub.errors import Unavailable
from dimsehub.events import Event
from dimsehub.platform.event_log.attachments import attach
from dimsehub.platform.ports import Ports

log = structlog.get_logger()


async def announce(
    ports: Ports, content: BaseModel, event: Callable[[str], Event], *, timeout: float
) -> None:
    """`event` is given the key of the blob."""
    try:
        async with asyncio.timeout(timeout):
            attachment = await asyncio.to_thread(attach, ports.blobs(), content)
            await ports.log().append([event(attachment).to_record()])
    except (Unavailable, TimeoutError) as error:
        log.error("cannot keep a message", reason=str(error) or "no answer in time")
        raise Refusal(RESOURCE_LIMITATION, "Storage is unavailable; try again later") from error
