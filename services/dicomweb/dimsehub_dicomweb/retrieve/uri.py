"""Parse a request of the URI service, WADO-URI (PS3.18 9)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from dimsehub.dicom.web.media_types import DICOM, MediaType, parse_accept
from dimsehub_dicomweb.errors import HttpError
from dimsehub_dicomweb.retrieve.frames import parse_frame_list
from dimsehub_dicomweb.retrieve.picture_options import PictureOptions, uri_options

_RENDERING_PARAMETERS = (
    "annotation",
    "rows",
    "columns",
    "region",
    "windowCenter",
    "windowWidth",
    "frameNumber",
    "presentationUID",
)


@dataclass(frozen=True)
class UriRequest:
    """The parameters of one request."""

    study: str
    series: str
    instance: str
    accepted: Sequence[MediaType]
    syntax: str  # empty for the default
    options: PictureOptions
    frames: Sequence[int]  # 0-based; one frame or none
    presentation: tuple[str | None, str] | None  # the UIDs of the series and the instance
    asks_for_rendering: bool

    @classmethod
    def parse(cls, query: Mapping[str, str], accept_header: Sequence[MediaType]) -> Self:
        """Parse the query. The `contentType` parameter has priority over the Accept header."""
        study, series, instance = (
            query.get(f"{name}UID") for name in ("study", "series", "object")
        )
        if query.get("requestType") != "WADO" or not (study and series and instance):
            raise HttpError(400, "Give requestType=WADO, studyUID, seriesUID and objectUID.")
        if "anonymize" in query:
            raise HttpError(400, "The anonymize parameter is not supported. Use an export instead.")
        frames = parse_frame_list(query["frameNumber"]) if "frameNumber" in query else []
        if len(frames) > 1:
            raise HttpError(400, "The frameNumber must be a single number.")
        state = query.get("presentationUID")
        return cls(
            study,
            series,
            instance,
            parse_accept(query["contentType"]) if "contentType" in query else accept_header,
            query.get("transferSyntax", ""),
            uri_options(query),
            frames,
            (query.get("presentationSeriesUID"), state) if state else None,
            any(name in query for name in _RENDERING_PARAMETERS),
        )

    @property
    def as_dicom(self) -> list[MediaType]:
        """Return the ranges for a DICOM file: the requested syntax, or else the default one."""
        if self.asks_for_rendering:
            raise HttpError(400, "The parameters for rendering do not apply to application/dicom.")
        requested = [MediaType(DICOM, {"transfer-syntax": self.syntax})] if self.syntax else []
        return [*requested, MediaType(DICOM)]
