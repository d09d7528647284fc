"""Calls to the media service."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, SerializerFunctionWrapHandler, model_serializer

from dimsehub.contracts.audit_entries import Subject
from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT, VIEWED, by_handler
from dimsehub.contracts.call import Call, Chunk, PatientId, Question, Uid, WithContent
from dimsehub.contracts.calls.jobs import ById
from dimsehub.settings.media import Recipe

MediaState = Literal[
    "gathering", "queued", "preparing", "waiting", "writing", "ready", "done", "failed", "cancelled"
]
ENDED: tuple[MediaState, ...] = ("ready", "done", "failed", "cancelled")

# One value of an LO, which also does as a name.
Identifier = Annotated[
    str, Field(pattern=r"^[^\\\x00-\x20\x7f][^\\\x00-\x1f\x7f]*$", max_length=64)
]


class Export(Recipe):
    patients: list[Identifier] = []
    issuer: Identifier | None = None  # of the patients' IDs
    studies: list[Uid] = []
    series: list[Uid] = []
    patient_id: PatientId | None = None  # whose studies and series, if patients share their UIDs
    to: str | None = None  # a burner; if None, it is kept for download
    copies: int = Field(default=1, ge=1, le=99)
    pseudonym: Identifier | None = None
    dry_run: bool = False

    @model_serializer(mode="wrap")
    def _only_what_is_set(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """The rest is the burner's to decide."""
        return {name: v for name, v in serialize(self).items() if name in self.model_fields_set}


class MediaFilter(Question):
    study: Uid | None = None
    limit: int = Field(default=100, ge=1, le=100_000)


class LeftOut(BaseModel):
    sop_instance_uid: str
    reason: str
    is_fault: bool  # if not, an option lets it in


class VolumeView(BaseModel):
    number: int
    file_set_id: str
    instances: int
    size: int  # of its files
    size_on_disc: int  # at most, as an ISO image


class Contents(BaseModel):
    """Known once it is prepared, before anything is written."""

    patients: list[str] = []
    volumes: list[VolumeView] = []
    left_out: list[LeftOut] = []
    studies: list[str] = []  # by the UIDs that they have in the hub
    subjects: list[Subject] = []  # the same with their patients, if they are known

    def audit_subjects(self) -> list[Subject]:
        return self.subjects or [Subject(study=uid) for uid in self.studies]


class MediaView(Contents):
    id: str
    created: datetime
    peer: str  # that sent its instances; empty if it was asked for
    to: str
    state: MediaState
    reason: str
    percent: int  # of the preparing, or of the volume that is being written
    written: int  # volumes, copies counted


class OfVolume(ById):
    volume: int = Field(default=1, ge=1)


class Cover(BaseModel):
    """What the label, README.TXT and INDEX.HTM say beside the directory."""

    institution: str
    contact: str
    created: date
    volume: int
    volumes: int
    profile: str
    deidentified: str
    left_out: int


class Listing(BaseModel):
    cover: Cover
    files: dict[str, int]  # each path with its size


class Download(OfVolume):
    form: Literal["iso", "zip", "files"] = "zip"
    files: list[str] = []  # for the form `files`: these, one after the other


class Import(WithContent):
    """Its content is one DICOM file, a ZIP or an ISO image."""

    studies: list[Uid] = []  # none: all
    patient_id: Identifier | None = None
    issuer: Identifier | None = None


class Imported(BaseModel):
    file: str
    sop_instance_uid: str | None = None  # if it is stored
    reason: str = ""  # if it is not


EXPORT = Call("media", "export", Export, MediaView, "operate", audit=by_handler("export"))
MEDIA = Call("media", "list", MediaFilter, MediaView, "read", is_search=True, audit=LISTED)
EXPLAIN = Call("media", "explain", ById, MediaView, "read", audit=VIEWED)
WATCH = Call("media", "watch", ById, MediaView, "read", audit=VIEWED)
RETRY = Call("media", "retry", ById, MediaView, "operate", audit=VIEWED)
CANCEL = Call("media", "cancel", ById, MediaView, "operate", audit=VIEWED)
DISCARD = Call("media", "discard", ById, MediaView, "operate", audit=VIEWED)
FILES = Call("media", "files", OfVolume, Listing, "read", audit=NO_PATIENT)
DOWNLOAD = Call(
    "media", "download", Download, Chunk, "operate", is_search=True, audit=by_handler("export")
)
IMPORT = Call("media", "import", Import, Imported, "operate", audit=by_handler("import"))
