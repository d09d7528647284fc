"""Calls to the print service."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT, VIEWED, by_handler, of_response
from dimsehub.contracts.call import Call, Chunk, PatientId, Question, Uid
from dimsehub.contracts.calls.jobs import ById

Priority = Literal["high", "med", "low"]
PrintState = Literal["queued", "held", "printing", "done", "failed", "cancelled"]
Copies = Annotated[int, Field(ge=1, le=99)]

_BASE64 = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")


class PrintFilter(Question):
    peer: str | None = None
    printer: str | None = None
    study: Uid | None = None
    patient_id: PatientId | None = None  # leaves out what is known to be another's
    limit: int = Field(default=100, ge=1, le=100_000)


class Output(BaseModel):
    job: str
    kind: str
    to: str
    state: PrintState
    reason: str


class PrintView(BaseModel):
    id: str
    created: datetime
    peer: str
    printer: str
    label: str
    films: int
    images: int
    film_size: str
    study: str
    state: PrintState  # of the output that is furthest behind
    outputs: list[Output]
    notes: list[str]
    patient_id: str | None = None  # as it was when it was laid out or assigned; None if not known
    patient_name: str = ""


class Reprint(ById):
    to: str | None = None  # a virtual printer or a peer; if None, where it went
    copies: Copies | None = None
    priority: Priority | None = None


class Assign(ById):
    study: Uid
    patient_id: PatientId | None = None  # it is refused unless this patient has the study
    form: Literal["image", "pdf"] | None = None


class Save(ById):
    preview: int | None = Field(default=None, ge=1)  # this film as a PNG, and not all as a PDF


class Preview(ById):
    film: int = Field(default=1, ge=1)


class Piece(BaseModel):
    model_config = _BASE64

    data: bytes


class Upload(Question):
    model_config = _BASE64

    content: bytes


class Uploaded(BaseModel):
    key: str


class Window(Question):
    center: float = Field(allow_inf_nan=False)
    width: float = Field(gt=0, allow_inf_nan=False)


class PrintImages(Question):
    studies: list[Uid] = []
    series: list[Uid] = []
    patient_id: PatientId | None = None  # whose studies and series, if patients share their UIDs
    uploads: list[str] = []
    to: str | None = None
    layout: str | None = None
    film_size: str | None = None
    orientation: Literal["portrait", "landscape"] | None = None
    window: Window | None = None
    subtract: bool | None = None  # None: as each run recommends
    overlays: bool = True  # with shutters and annotations
    presentation_states: bool = True
    all_frames: bool = False
    captions: bool = True
    archive: bool = False
    copies: Copies = 1
    priority: Priority = "med"


class Laid(BaseModel):
    """One step of laying out: a sign of life, what was left out, or a print that is queued."""

    left_out: str | None = None
    queued: PrintView | None = None


class Condition(BaseModel):
    """In the terms of Printer Status or Execution Status, and of their Info (PS3.3 C.13.9.1)."""

    status: str
    info: str


class AskStatus(Question):
    printer: str
    prints: list[str] = []


class Statuses(BaseModel):
    printer: Condition
    prints: dict[str, Condition]


PRINTS = Call("print", "films", PrintFilter, PrintView, "read", audit=LISTED)
EXPLAIN = Call("print", "explain", ById, PrintView, "read", audit=VIEWED)
CANCEL = Call("print", "cancel", ById, PrintView, "operate", audit=VIEWED)
REPRINT = Call("print", "reprint", Reprint, PrintView, "operate", audit=by_handler("export"))
ASSIGN = Call("print", "assign", Assign, PrintView, "operate", audit=of_response("updated"))
SAVE = Call("print", "save", Save, Piece, "operate", is_search=True, audit=by_handler("export"))
PREVIEW = Call(
    "print", "preview", Preview, Chunk, "read", is_search=True, audit=by_handler("viewed")
)
PDF = Call("print", "pdf", ById, Chunk, "operate", is_search=True, audit=by_handler("export"))
UPLOAD = Call("print", "upload", Upload, Uploaded, "operate", audit=NO_PATIENT)
PRINT = Call("print", "print", PrintImages, Laid, "operate", audit=by_handler("export"))
STATUS = Call("print", "status", AskStatus, Statuses, "read", audit=NO_PATIENT)
