"""Notes beside the files whose names would mislead a rebuild of the index. All of it blocks.

A rebuild takes the order of an instance's files from the times in their names, and shows the first
patient's. A note says where that is wrong. Most files have none.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile

from pydantic import BaseModel, ValidationError

from dimsehub.archive.blob_names import FOLDER
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore, keep_blob

_FOLDER = "notes"


class RebuildNote(BaseModel):
    """It is kept as JSON in the blob store, so its fields must stay readable."""

    position: int | None = None  # of its receipt, in place of the time in its name
    is_conflict: bool = False
    filed_under: str | None = None  # the SOP Instance UID that a person had it given


def note_key(blob_key: str) -> str:
    return _FOLDER + blob_key.removeprefix(FOLDER).removesuffix(".dcm") + ".json"


def save_note(blobs: BlobStore, blob_key: str, content: str) -> None:
    keep_blob(blobs, note_key(blob_key), content.encode(), may_use_reserve=True)


def read_notes(blobs: BlobStore, blob_keys: Sequence[str]) -> dict[str, RebuildNote]:
    """Those that exist. The keys should be close together, since their range is listed."""
    wanted = {note_key(key): key for key in blob_keys}
    first, last = min(wanted), max(wanted)
    listed = takewhile(lambda key: key <= last, blobs.keys(_FOLDER, after=first[:-1]))
    notes = {}
    for key in wanted.keys() & listed:
        with suppress(BlobMissing, ValidationError):  # the names then decide, and lose nothing
            notes[wanted[key]] = read_attachment(blobs, key, RebuildNote)
    return notes
