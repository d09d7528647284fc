"""Code that C-FIND, C-MOVE and C-GET share: read the identifier, and map errors to statuses."""

from collections.abc import Iterator
from contextlib import contextmanager

import structlog

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, decode_attributes, text
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.dicom.query.models import LEVEL, MODELS, Level
from dimsehub.dicom.status import DimseFailure
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.audit.dimse import read_query

log = structlog.get_logger()

_IMAGE_LEVEL_ALIASES = ("INSTANCE", "IMAGES")
# From the lowest level up.
_LEVEL_OF_KEY = {
    "SOPInstanceUID": Level.IMAGE,
    "SeriesInstanceUID": Level.SERIES,
    "StudyInstanceUID": Level.STUDY,
    "AccessionNumber": Level.STUDY,
    "PatientID": Level.PATIENT,
}


async def read_identifier(
    request: DimseRequest, *, infers_level: bool = False
) -> tuple[Level, Attributes]:
    """Read and audit a request's identifier, and return it with its query/retrieve level.

    With `infers_level`, a missing level is that of the lowest-level key that has a value.
    """
    identifier = decode_attributes(
        await read_query(request),
        request.context.transfer_syntax,
        limits=request.association.limits,
    )
    levels = MODELS[request.context.abstract_syntax].levels
    level = text(identifier, LEVEL).upper()
    level = Level.IMAGE if level in _IMAGE_LEVEL_ALIASES else level
    if infers_level and not level:
        for keyword, inferred in _LEVEL_OF_KEY.items():
            if text(identifier, keyword):
                return inferred, identifier
    if level not in levels:
        comment = f"{LEVEL} must be {'/'.join(levels)}"
        raise DimseFailure(status.DOES_NOT_MATCH_SOP_CLASS, comment, [tag_of(LEVEL)])
    return Level(level), identifier


@contextmanager
def service_errors(service_name: str, outage_status: int) -> Iterator[None]:
    """Turn the errors of a call to the index or the worklist into DIMSE failures."""
    try:
        yield
    except Unavailable as error:
        log.error(f"cannot query the {service_name}", reason=str(error))
        raise DimseFailure(
            outage_status, f"The {service_name} is unavailable; try again later"
        ) from error
    except UsageError as error:
        raise DimseFailure(status.DOES_NOT_MATCH_SOP_CLASS, str(error)) from error
