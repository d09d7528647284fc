"""Calls to the media service for researchers. Nothing in their responses identifies a patient."""

from datetime import datetime

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_rules import NO_PATIENT, by_handler
from dimsehub.contracts.call import Call, FileChunk, Request, Uid
from dimsehub.contracts.calls.media import MediaState, VolumeRequest, VolumeView
from dimsehub.contracts.paging import Offset


class ResearchExportRequest(Request):
    """The studies to export. The settings decide how they are de-identified."""

    studies: list[Uid] = Field(min_length=1, max_length=1000)
    """The Study Instance UIDs, as the hub has them."""


class ResearchExportFilter(Request):
    """Selects among the caller's own exports."""

    id: str | None = Field(default=None, pattern=r"^\w{1,64}$")
    """Only the export with this ID."""
    limit: int = Field(default=100, ge=1, le=1000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class ResearchExportView(BaseModel):
    """A de-identified export, as the person who ordered it sees it."""

    id: str
    """The ID of the export. An administrator finds it under this ID among the media orders."""
    created: datetime
    """When the export was ordered."""
    study_count: int
    """The number of studies that were requested."""
    state: MediaState
    """`ready` means that the volumes can be downloaded. The other final states are `failed`,
    `cancelled`, and `done` for an export whose files have been deleted."""
    percent: int
    """The progress of the preparation, from 0 to 100."""
    volumes: list[VolumeView]
    """The volumes. It is empty until the export is prepared."""
    left_out: int
    """The number of instances that are missing, for example because of burned-in text."""


EXPORT = Call(
    "media",
    "research-export",
    ResearchExportRequest,
    ResearchExportView,
    "operate",
    also="research",
    audit=by_handler("export"),
).public(
    "Export de-identified copies of studies",
    "Creates an export with the profile in `deidentification.research`, and returns it "
    "immediately. Poll `media/research-exports` until it is `ready`, and then call "
    "`media/research-download`.",
    example={"studies": ["1.2.3"]},
)
EXPORTS = Call(
    "media",
    "research-exports",
    ResearchExportFilter,
    ResearchExportView,
    "operate",
    also="research",
    audit=NO_PATIENT,
).public("List the caller's de-identified exports", "Returns them newest first.")
DOWNLOAD = Call(
    "media",
    "research-download",
    VolumeRequest,
    FileChunk,
    "operate",
    also="research",
    audit=by_handler("export"),
).public(
    "Download one of the caller's de-identified exports",
    "Returns a ZIP file. The status is 404 if the export is unknown or belongs to somebody else.",
    example={"id": "5f1c0a9be2d4"},
)
