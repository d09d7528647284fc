"""Rebuild notes: small blobs that tell a rebuild what it cannot learn from a file or its key.

A rebuild (`dimsehub reindex`) sorts an instance's received copies by the times in their keys. The
first copy decides which patient and study are visible. A note is written only where that would be
wrong, or where the copy was prepared, so most files have no note. The package's docstring defines
these terms, and position.

The functions here do blocking I/O.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile

from pydantic import BaseModel, ValidationError

from dimsehub.archive.blob_names import FOLDER
from dimsehub.contracts.calls.holds import HoldCause
from dimsehub.dicom.attributes import Attributes
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore, write_blob

_FOLDER = "notes"


class Hold(BaseModel):
    """Why a received copy waits for a person."""

    cause: HoldCause
    details: str = ""  # it may name the patient
    hook: str = ""
    proposed: Attributes = {}  # the patient and study that the hook wants to set
    study_uid: str = ""  # the study that the copy seems to belong to


class MustBeHeld(Exception):
    """A step of a copy's preparation has found that the copy needs a person."""

    def __init__(self, hold: Hold) -> None:
        super().__init__(hold.cause)
        self.hold = hold


class Assignment(BaseModel):
    """The study in which a person has filed a held result."""

    study_uid: str
    patient_id: str
    round_trips: list[str]


class Decisions(BaseModel):
    """All that people have decided about a copy while it was held."""

    assignment: Assignment | None = None
    keeps_pseudonym: bool = False
    skipped_hooks: list[str] = []
    accepted: dict[str, Attributes] = {}  # the patient and study that each hook may set


class Preparation(BaseModel):
    """What was done to a received copy before it was indexed. See the package `incoming`."""

    hold: Hold | None = None
    decisions: Decisions = Decisions()
    version_key: str | None = None  # the version that was made, if anything was changed
    is_result: bool = False  # it came back from a de-identified peer
    round_trip: str = ""  # the trip by which it was re-identified
    hook_changes: dict[str, str] = {}  # the attributes that each hook has changed
    # These three are what the hooks have asked for; see `dimsehub.hooks.InstanceContext`.
    tags: list[str] = []
    destinations: list[str] = []
    skips_routes: bool = False

    def for_original(self, earlier: "Preparation | None") -> "Preparation":
        """Return this preparation of a duplicate, as that of the copy which it repeats."""
        earlier = earlier or Preparation()
        is_result = self.is_result or earlier.is_result
        return self.model_copy(update={"version_key": earlier.version_key, "is_result": is_result})


class RebuildNote(BaseModel):
    """The facts about one file that a rebuild needs.

    A note is stored as JSON in the blob store, so later releases must still read these fields.
    """

    position: int | None = None  # its receipt's position, to use instead of the time in its key
    is_conflict: bool = False
    filed_under: str | None = None  # the new SOP Instance UID that `keep-both` gave it
    preparation: Preparation | None = None


def note_key(blob_key: str) -> str:
    return _FOLDER + blob_key.removeprefix(FOLDER).removesuffix(".dcm") + ".json"


def save_note(blobs: BlobStore, blob_key: str, content: str) -> None:
    write_blob(blobs, note_key(blob_key), content.encode(), may_use_reserve=True)


def read_notes(blobs: BlobStore, blob_keys: Sequence[str]) -> dict[str, RebuildNote]:
    """Return the notes that exist, by blob key.

    The keys should be close together, because the whole range between them is listed.
    """
    blob_key_by_note = {note_key(key): key for key in blob_keys}
    first = min(blob_key_by_note)
    last = max(blob_key_by_note)
    listed = takewhile(lambda key: key <= last, blobs.keys(_FOLDER, after=first[:-1]))
    notes = {}
    for key in blob_key_by_note.keys() & listed:
        # Without the note the keys decide, which may change the order but loses no file.
        with suppress(BlobMissing, ValidationError):
            notes[blob_key_by_note[key]] = read_attachment(blobs, key, RebuildNote)
    return notes
