"""What is too long for an event, kept as a blob until the event is handled. Its reads block."""

from collections.abc import Container, Iterable
from contextlib import suppress
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from dimsehub.contracts.call import Nothing
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.events import PUBLIC_EVENTS, Event
from dimsehub.platform.event_log import dead_letters
from dimsehub.platform.ports.blobs import (
    BlobStore,
    disk_errors,
    keep_blob,
    keys_older_than,
    new_blob_key,
)
from dimsehub.platform.ports.event_log import EventLog

M = TypeVar("M", bound=BaseModel)

EVENT_MAY_WAIT = 31 * 86400  # a day longer than Kafka keeps one

_FOLDER = "attachments"
_EVENTS: tuple[type[Event], ...] = (*PUBLIC_EVENTS, ActionsRecorded)


class _WithAttachment(BaseModel):
    attachment: str


def attach(blobs: BlobStore, content: BaseModel) -> str:
    key = f"{new_blob_key(_FOLDER)}.json"
    keep_blob(blobs, key, content.model_dump_json().encode(), may_use_reserve=True)
    return key


def read_attachment(blobs: BlobStore, key: str, kind: type[M]) -> M:
    with disk_errors(), blobs.open(key) as file:
        return kind.model_validate_json(file.read())


def old_attachments(blobs: BlobStore) -> list[str]:
    return keys_older_than(blobs, _FOLDER, EVENT_MAY_WAIT)


def sweep_attachments(blobs: BlobStore, spared: Container[str] = ()) -> None:
    """Delete those whose events were never written."""
    for key in old_attachments(blobs):
        if key not in spared:
            blobs.delete(key)


async def attachments_in(log: EventLog, kinds: Iterable[type[Event]] = _EVENTS) -> set[str]:
    """Age does not make one an orphan: a hub can be off for months, and dead letters stay."""
    keys, topics = set(), {kind.topic for kind in kinds if "attachment" in kind.model_fields}

    def note(event: str | bytes) -> None:
        with suppress(ValidationError):
            keys.add(_WithAttachment.model_validate_json(event).attachment)

    # First, since a replay puts the event back before it strikes off the letter.
    async for letter in dead_letters.waiting(log, Nothing()):
        if letter.topic in topics:
            note(letter.event)
    for topic in topics:
        async for record in log.read(topic):
            note(record.value)
    return keys
