"""Attachments: content that an event refers to, because it is too long or names patients.

An attachment is a JSON blob, which is deleted when its event has been handled. The functions that
take a `BlobStore` block.
"""

from collections.abc import Container, Iterable
from contextlib import suppress
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.contracts.paging import ListRequest
from dimsehub.events import PUBLIC_EVENTS, Event
from dimsehub.platform.event_log import dead_letters
from dimsehub.platform.ports.blobs import (
    BlobStore,
    disk_errors,
    keys_older_than,
    new_blob_key,
    write_blob,
)
from dimsehub.platform.ports.event_log import EventLog

M = TypeVar("M", bound=BaseModel)

MAX_EVENT_AGE = 31 * 86400  # one day longer than Kafka keeps an event

_FOLDER = "attachments"
_EVENTS: tuple[type[Event], ...] = (*PUBLIC_EVENTS, ActionsRecorded)


class _WithAttachment(BaseModel):
    attachment: str


def write_attachment(blobs: BlobStore, content: BaseModel) -> str:
    """Store `content` as an attachment, and return its key."""
    key = f"{new_blob_key(_FOLDER)}.json"
    write_blob(blobs, key, content.model_dump_json().encode(), may_use_reserve=True)
    return key


def read_attachment(blobs: BlobStore, key: str, model: type[M]) -> M:
    with disk_errors(), blobs.open(key) as file:
        return model.model_validate_json(file.read())


def old_attachments(blobs: BlobStore) -> list[str]:
    """Return the keys of the attachments that are older than any event in Kafka."""
    return keys_older_than(blobs, _FOLDER, MAX_EVENT_AGE)


def sweep_attachments(blobs: BlobStore, referenced: Container[str] = ()) -> None:
    """Delete the old attachments, except `referenced`. Their events were never published."""
    for key in old_attachments(blobs):
        if key not in referenced:
            blobs.delete(key)


async def referenced_attachments(
    event_log: EventLog, event_types: Iterable[type[Event]] = _EVENTS
) -> set[str]:
    """Return the attachments that an event or a dead letter still refers to.

    An old attachment is not always an orphan: a hub can be switched off for months, and dead
    letters are kept for ever.
    """
    keys = set()
    topics = {model.topic for model in event_types if "attachment" in model.model_fields}

    def collect(event: str | bytes) -> None:
        with suppress(ValidationError):
            keys.add(_WithAttachment.model_validate_json(event).attachment)

    # Dead letters come first, because a replay appends the event before it removes the dead letter.
    async for letter in dead_letters.list_waiting(event_log, ListRequest()):
        if letter.topic in topics:
            collect(letter.event)
    for topic in topics:
        async for record in event_log.read(topic):
            collect(record.value)
    return keys
