"""Calls to the print service. A print is the set of films from one print request."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT, VIEWED, by_handler, from_response
from dimsehub.contracts.call import Call, FileChunk, PatientId, Request, Uid
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.paging import Offset

Priority = Literal["high", "med", "low"]
PrintState = Literal["queued", "held", "printing", "done", "failed", "cancelled"]
Copies = Annotated[int, Field(ge=1, le=99)]

_BASE64 = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")


class PrintFilter(Request):
    """Selects prints."""

    peer: str | None = None
    """Only prints from the device with this AE title."""
    printer: str | None = None
    """Only prints to the printer with this AE title."""
    study: Uid | None = None
    """Only prints of the study with this Study Instance UID."""
    patient_id: PatientId | None = None
    """Omit prints that are known to belong to a patient with another Patient ID."""
    limit: int = Field(default=100, ge=1, le=100_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class PrintOutput(BaseModel):
    """One destination of a print, which a job serves."""

    job: str
    """The ID of the job."""
    kind: str
    """The kind of destination: `pdf`, `ipp`, `dicom` or `archive`."""
    to: str
    """The name of the job's queue, such as `PDF` or a printer's AE title."""
    state: PrintState
    """The state of the job. `held` means that its queue is paused or its printer is unavailable."""
    reason: str
    """Why the output is held or has failed. Otherwise it is empty."""


class PrintView(BaseModel):
    """A print: the films of one print request."""

    id: str
    """The ID of the print."""
    created: datetime
    """When the print was requested."""
    peer: str
    """The AE title of the device that printed, or empty if the hub laid the films out."""
    printer: str
    """The AE title of the printer."""
    label: str
    """The Film Session Label that the device gave, or empty."""
    films: int
    """The number of films, not counting copies."""
    images: int
    """The number of images on all films."""
    film_size: str
    """The Film Size ID, such as `14INX17IN`."""
    study: str
    """The Study Instance UID. For a device's print it is empty until the print is assigned."""
    state: PrintState
    """The state of the output that is furthest behind."""
    outputs: list[PrintOutput]
    """The destinations of the print, including reprints."""
    notes: list[str]
    """Remarks for people, such as a printer's warnings."""
    patient_id: str | None = None
    """The Patient ID at the time when the print was laid out or assigned, or null if unknown."""
    patient_name: str = ""
    """The patient's name at that time, as `Family^Given`."""


class ReprintRequest(IdRequest):
    """Selects a print to print again."""

    to: str | None = None
    """The AE title of a virtual printer or a peer. Null means the original printer."""
    copies: Copies | None = None
    """The number of copies. Null means the original number."""
    priority: Priority | None = None
    """The Print Priority. Null means the original priority."""


class AssignPrintRequest(IdRequest):
    """Selects a print and the study in which to store it."""

    study: Uid
    """The Study Instance UID of a study that the hub has."""
    patient_id: PatientId | None = None
    """The expected Patient ID. The request is refused unless this patient has the study."""
    form: Literal["image", "pdf"] | None = None
    """`image` stores a Secondary Capture of each film, and `pdf` one Encapsulated PDF. Null uses
    the printer's setting `archive_as`."""


class SavePrintRequest(IdRequest):
    """Selects a print, or one of its films, to render."""

    preview: int | None = Field(default=None, ge=1)
    """The number of one film to return as a PNG, starting at 1. Null returns all as a PDF."""


class PreviewRequest(IdRequest):
    """Selects one film of a print."""

    film: int = Field(default=1, ge=1)
    """The number of the film, starting at 1."""


class FilePiece(BaseModel):
    """A part of a file."""

    model_config = _BASE64

    data: bytes
    """The next bytes of the file, in URL-safe Base64. It is empty in a keep-alive response."""


class UploadRequest(Request):
    """A DICOM file to print."""

    model_config = _BASE64

    content: bytes
    """The whole file in Base64."""


class UploadResult(BaseModel):
    """The reference to an uploaded file."""

    key: str
    """The value to list under `uploads` in `print/print`."""


class Window(Request):
    """A VOI window. Its values are after rescaling, so for CT they are in Hounsfield units."""

    center: float = Field(allow_inf_nan=False)
    """The Window Center."""
    width: float = Field(gt=0, allow_inf_nan=False)
    """The Window Width."""


class PrintImagesRequest(Request):
    """The images to print, and how to lay them out."""

    studies: list[Uid] = []
    """The Study Instance UIDs of stored studies to print."""
    series: list[Uid] = []
    """The Series Instance UIDs of stored series to print."""
    patient_id: PatientId | None = None
    """The Patient ID for `studies` and `series`. It is needed if several patients share a UID."""
    uploads: list[str] = []
    """The keys of files from `print/upload` to print."""
    to: str | None = None
    """The AE title of a virtual printer or a peer. Null means the hub's own AE title."""
    layout: str | None = None
    """Columns and rows such as `3x4`, or a format such as `ROW/1,2,2`. Null chooses the smallest
    grid that fits, up to 4 by 5."""
    film_size: str | None = None
    """A Film Size ID such as `14INX17IN`, `24CMX30CM` or `A4`. Null uses the printer's default."""
    orientation: Literal["portrait", "landscape"] | None = None
    """The Film Orientation. Null uses the printer's default."""
    window: Window | None = None
    """One window for all images. Null uses each image's own window."""
    subtract: bool | None = None
    """Whether to subtract the mask of DSA runs. Null follows each run's recommendation."""
    overlays: bool = True
    """Draw overlays, shutters and annotations."""
    presentation_states: bool = True
    """Apply the newest presentation state of each image."""
    all_frames: bool = False
    """Print every frame of a multi-frame image, instead of only the middle one."""
    captions: bool = True
    """Print captions with the patient's and the image's details."""
    archive: bool = False
    """Also store the films in their study, which the hub must have."""
    copies: Copies = 1
    """The number of copies."""
    priority: Priority = "med"
    """The Print Priority."""


class LayoutProgress(BaseModel):
    """A progress report. If both properties are null, it is only a keep-alive."""

    left_out: str | None = None
    """Which instance was left out and why, as text for people, or null."""
    queued: PrintView | None = None
    """A print that has just been queued, or null."""


class PrintStatus(BaseModel):
    """A Printer Status or an Execution Status, with its Status Info (PS3.3 C.13.9.1)."""

    status: str
    info: str


class PrintStatusRequest(Request):
    """Selects a virtual printer by its AE title, and prints by their IDs."""

    printer: str
    prints: list[str] = []


class PrintStatusResponse(BaseModel):
    """The status of a virtual printer, and of each requested print by its ID."""

    printer: PrintStatus
    prints: dict[str, PrintStatus]


_ONE_PRINT = {"id": "5f1c0a9be2d4"}

PRINTS = Call("print", "films", PrintFilter, PrintView, "read", audit=LISTED).public(
    "List prints", "Returns the matching prints, newest first."
)
EXPLAIN = Call("print", "explain", IdRequest, PrintView, "read", audit=VIEWED).public(
    "Get a print", "Returns one print, with the state of each output.", example=_ONE_PRINT
)
CANCEL = Call("print", "cancel", IdRequest, PrintView, "operate", audit=VIEWED).public(
    "Cancel a print", "Cancels all unfinished jobs of the print.", example=_ONE_PRINT
)
REPRINT = Call(
    "print", "reprint", ReprintRequest, PrintView, "operate", audit=by_handler("export")
).public(
    "Print the same films again",
    "Queues the films for the original printer or for another one.",
    example={"id": "5f1c0a9be2d4", "to": "DRYVIEW", "copies": 2},
)
ASSIGN = Call(
    "print", "assign", AssignPrintRequest, PrintView, "operate", audit=from_response("updated")
).public(
    "Store a print in a study",
    "Adds the films to the study as new instances, which routes may forward immediately. The hub "
    "cannot read the name on a film, so check that it is the right patient first.",
    example={"id": "5f1c0a9be2d4", "study": "1.2.3", "patient_id": "4711"},
)
SAVE = Call(
    "print",
    "save",
    SavePrintRequest,
    FilePiece,
    "operate",
    is_search=True,
    audit=by_handler("export"),
).public(
    "Get a print as Base64 pieces",
    "Returns the PDF or one film's PNG. Decode each piece, and join the results. `print/pdf` and "
    "`print/preview` return the same files directly.",
    example=_ONE_PRINT,
)
PREVIEW = Call(
    "print",
    "preview",
    PreviewRequest,
    FileChunk,
    "read",
    is_search=True,
    audit=by_handler("viewed"),
).public(
    "Download one film as a PNG",
    "Returns a preview of the film.",
    example={"id": "5f1c0a9be2d4", "film": 1},
)
PDF = Call(
    "print", "pdf", IdRequest, FileChunk, "operate", is_search=True, audit=by_handler("export")
).public(
    "Download a print as a PDF",
    "The PDF has one page for each film, at the film's true size.",
    example=_ONE_PRINT,
)
UPLOAD = Call("print", "upload", UploadRequest, UploadResult, "operate", audit=NO_PATIENT).public(
    "Upload a DICOM file for printing",
    "The file is not added to the archive. One `print/print` within a day can use it.",
    example={"content": "BASE64DATA00"},
)
PRINT = Call(
    "print", "print", PrintImagesRequest, LayoutProgress, "operate", audit=by_handler("export")
).public(
    "Print studies, series or uploaded files",
    "Lays out the images, and queues one print for each study. The responses report progress.",
    example={"studies": ["1.2.3"], "layout": "3x4"},
)

# The gateway uses this to respond to a device's N-GET for the printer or a print job.
STATUS = Call("print", "status", PrintStatusRequest, PrintStatusResponse, "read", audit=NO_PATIENT)
