"""Calls to the media service, which exports and imports DICOM file-sets."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, SerializerFunctionWrapHandler, model_serializer

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT, VIEWED, by_handler
from dimsehub.contracts.call import Call, FileChunk, PatientId, Request, StreamedRequest, Uid
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.paging import Offset
from dimsehub.settings.media import MediaOptions

MediaState = Literal[
    "gathering", "queued", "preparing", "waiting", "writing", "ready", "done", "failed", "cancelled"
]
FINAL_STATES: tuple[MediaState, ...] = ("ready", "done", "failed", "cancelled")

# A single value of the VR LO, which is also valid as a person's name.
Identifier = Annotated[
    str, Field(pattern=r"^[^\\\x00-\x20\x7f][^\\\x00-\x1f\x7f]*$", max_length=64)
]


class ExportRequest(MediaOptions):
    """What to export, and how. An option that is left out has the burner's value, if it has one."""

    patients: list[Identifier] = []
    """The Patient IDs of patients whose studies are all exported."""
    issuer: Identifier | None = None
    """The Issuer of Patient ID for `patients`."""
    studies: list[Uid] = []
    """The Study Instance UIDs of studies to export."""
    series: list[Uid] = []
    """The Series Instance UIDs of series to export."""
    patient_id: PatientId | None = None
    """The Patient ID for `studies` and `series`. It is needed if several patients share a UID."""
    to: str | None = None
    """The AE title of a burner. Null prepares the volumes for download instead."""
    copies: int = Field(default=1, ge=1, le=99)
    """The number of copies of each volume. More than one requires a burner with a drive."""
    pseudonym: Identifier | None = None
    """The patient's name and ID in a de-identified export. Null generates a pseudonym."""
    dry_run: bool = False
    """Only plan the volumes and their sizes, and write nothing."""

    @model_serializer(mode="wrap")
    def _omit_unset_fields(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Omit the fields that the caller did not set, so that the burner's settings apply."""
        fields = serialize(self)
        return {name: value for name, value in fields.items() if name in self.model_fields_set}


class MediaFilter(Request):
    """Selects media orders."""

    study: Uid | None = None
    """Only orders that include the study with this Study Instance UID."""
    limit: int = Field(default=100, ge=1, le=100_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class OmittedInstance(BaseModel):
    """An instance that was selected, but is not on the medium."""

    sop_instance_uid: str
    """The SOP Instance UID."""
    reason: str
    """Why it was left out, as text for people."""
    is_fault: bool
    """False if an option, such as `private_classes`, would have included the instance."""


class VolumeView(BaseModel):
    """One volume of a media order: a disc, an ISO image or a ZIP file."""

    number: int
    """The number of the volume, starting at 1."""
    file_set_id: str
    """The File-set ID in its DICOMDIR."""
    instances: int
    """The number of instances on it."""
    size: int
    """The total size of its files in bytes."""
    size_on_disc: int
    """The maximum size of its ISO image in bytes."""


class CohortSummary(BaseModel):
    """What became of the list of a cohort."""

    rows: int
    """The number of rows in the list."""
    studies: int | None = None
    """The number of studies in the export. It is null until the order is prepared."""
    not_found: int | None = None
    """The number of rows that were not exported in full. It is null until the order is prepared."""
    has_keys: bool = False
    """True once `media/cohort-table` has the key table."""


class MediaContents(BaseModel):
    """The contents of a media order. They are known once it is prepared, before it is written."""

    patients: list[str] = []
    """The patients on the medium, as text for people. It is empty until the order is prepared."""
    volumes: list[VolumeView] = []
    """The volumes. It is empty until the order is prepared."""
    left_out: list[OmittedInstance] = []
    """The selected instances that are not on the medium."""
    studies: list[str] = []
    """The Study Instance UIDs as the hub has them, before any de-identification."""
    subjects: list[AuditSubject] = []
    """The same studies with their patients, if those are known."""
    cohort: CohortSummary | None = None
    """For a cohort, what became of its list. Otherwise it is null."""

    def audit_subjects(self) -> list[AuditSubject]:
        return self.subjects or [AuditSubject(study=uid) for uid in self.studies]


class MediaView(MediaContents):
    """A media order: an export to a burner or for download."""

    id: str
    """The ID of the media order."""
    created: datetime
    """When the order was created."""
    peer: str
    """The AE title that sent the instances to the burner, or empty if a user created the order."""
    to: str
    """The AE title of the burner, or empty for a download."""
    state: MediaState
    """`gathering` means that instances are still arriving. `waiting` means that the burner needs
    something, such as a blank disc. `ready` means that the volumes can be downloaded. The final
    states are `ready`, `done`, `failed` and `cancelled`."""
    reason: str
    """Why the order is waiting or has failed. It is empty if there is nothing to say."""
    percent: int
    """The progress of the preparation, or of the volume that is being written, from 0 to 100."""
    written: int
    """The number of volumes written so far. Each copy counts."""


class VolumeRequest(IdRequest):
    """Selects one volume of a media order."""

    volume: int = Field(default=1, ge=1)
    """The number of the volume, starting at 1."""


class VolumeLabel(BaseModel):
    """What a volume's label, README.TXT and INDEX.HTM show, apart from its list of studies."""

    institution: str
    contact: str
    created: date
    volume: int
    volumes: int
    profile: str
    deidentified: str
    left_out: int


class VolumeListing(BaseModel):
    """The label and the files of one volume."""

    cover: VolumeLabel
    files: dict[str, int]
    """The size in bytes of each file, by its path."""


class DownloadRequest(VolumeRequest):
    """Selects a volume and the format in which to download it."""

    form: Literal["iso", "zip", "files"] = "zip"
    """`iso` is a disc image, and `zip` a ZIP file. `files` concatenates the files in `files`."""
    files: list[str] = []
    """For the form `files`, the paths within the volume, such as `LABEL.PNG`."""


class MediaImportRequest(StreamedRequest):
    """The options for importing a DICOM file, a ZIP file or an ISO image."""

    studies: list[Uid] = []
    """Import only the studies with these Study Instance UIDs. An empty list means all."""
    patient_id: Identifier | None = None
    """A Patient ID that replaces the one in the files, which must all be of one patient."""
    issuer: Identifier | None = None
    """The Issuer of Patient ID that replaces the one in the files."""


class ImportedFile(BaseModel):
    """The result of importing one file."""

    file: str
    """The path of the file within the ZIP file or the ISO image."""
    sop_instance_uid: str | None = None
    """The SOP Instance UID if the file was stored, and null otherwise."""
    reason: str = ""
    """Why the file was not stored. It is empty on success."""


_ONE_ORDER = {"id": "5f1c0a9be2d4"}

EXPORT = Call(
    "media", "export", ExportRequest, MediaView, "operate", audit=by_handler("export")
).public(
    "Export studies to a disc or for download",
    "Creates a media order and returns it immediately. Without `to`, wait with `media/watch` "
    "until it is `ready`, and then call `media/download`.",
    example={"studies": ["1.2.3"]},
)
MEDIA = Call("media", "list", MediaFilter, MediaView, "read", is_search=True, audit=LISTED).public(
    "List media orders", "Returns the matching orders, newest first."
)
EXPLAIN = Call("media", "explain", IdRequest, MediaView, "read", audit=VIEWED).public(
    "Get a media order", "Returns the current state of one order.", example=_ONE_ORDER
)
WATCH = Call("media", "watch", IdRequest, MediaView, "read", audit=VIEWED).public(
    "Follow a media order",
    "Returns the order whenever it changes, and periodically as a keep-alive, until it has "
    "reached a final state.",
    example=_ONE_ORDER,
)
RETRY = Call("media", "retry", IdRequest, MediaView, "operate", audit=VIEWED).public(
    "Retry a media order",
    "Queues a failed or cancelled order again, or skips the back-off of a waiting one.",
    example=_ONE_ORDER,
)
CANCEL = Call("media", "cancel", IdRequest, MediaView, "operate", audit=VIEWED).public(
    "Cancel a media order", "A disc that is being written becomes unusable.", example=_ONE_ORDER
)
DISCARD = Call("media", "discard", IdRequest, MediaView, "operate", audit=VIEWED).public(
    "Delete the volumes of a media order",
    "Cancels the order if it is unfinished, and deletes its prepared files. The stored studies "
    "are not affected.",
    example=_ONE_ORDER,
)
DOWNLOAD = Call(
    "media",
    "download",
    DownloadRequest,
    FileChunk,
    "operate",
    is_search=True,
    audit=by_handler("export"),
).public(
    "Download a volume",
    "Returns a ZIP file or an ISO image. If the download breaks off, `media/explain` gives the "
    "reason.",
    example={"id": "5f1c0a9be2d4", "form": "zip"},
)
IMPORT = Call(
    "media", "import", MediaImportRequest, ImportedFile, "operate", audit=by_handler("import")
).public(
    "Import a DICOM file, a ZIP file or an ISO image",
    "Stores each instance as a C-STORE from the AE title `MEDIA` would, so routes and header "
    "rules apply. Returns one response for each file.",
)

# The command line uses this to copy a volume into a folder.
FILES = Call("media", "files", VolumeRequest, VolumeListing, "read", audit=NO_PATIENT)
