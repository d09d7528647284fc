"""What C-FIND, C-MOVE and C-GET share: reading the identifier, and asking a service about it."""

from collections.abc import Iterator
from contextlib import contextmanager

import structlog

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, decode_attributes, text
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.net.association import Request
from dimsehub.dicom.query.models import LEVEL, MODELS, Level
from dimsehub.dicom.status import Refusal
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.audit.dimse import read_query

log = structlog.get_logger()

_OTHER_NAMES_OF_IMAGE = ("INSTANCE", "IMAGES")
_LEVEL_OF_KEY = {
    "SOPInstanceUID": Level.IMAGE,
    "SeriesInstanceUID": Level.SERIES,
    "StudyInstanceUID": Level.STUDY,
    "AccessionNumber": Level.STUDY,
    "PatientID": Level.PATIENT,
}


async def read_identifier(
    request: Request, *, infers_level: bool = False
) -> tuple[Level, Attributes]:
    """With `infers_level`, a missing level is that of the lowest key that names something."""
    identifier = decode_attributes(
        await read_query(request),
        request.context.transfer_syntax,
        limits=request.association.limits,
    )
    levels = MODELS[request.context.abstract_syntax].levels
    level = text(identifier, LEVEL).upper()
    level = Level.IMAGE if level in _OTHER_NAMES_OF_IMAGE else level
    if infers_level and not level:
        for keyword, inferred in _LEVEL_OF_KEY.items():
            if text(identifier, keyword):
                return inferred, identifier
    if level not in levels:
        comment = f"{LEVEL} must be {'/'.join(levels)}"
        raise Refusal(status.DOES_NOT_MATCH_SOP_CLASS, comment, [tag_of(LEVEL)])
    return Level(level), identifier


@contextmanager
def service_errors(asked: str, outage_status: int) -> Iterator[None]:
    try:
        yield
    except Unavailable as error:
        log.error(f"cannot ask the {asked}", reason=str(error))
        raise Refusal(outage_status, f"The {asked} is unavailable; ask again later") from error
    except UsageError as error:
        raise Refusal(status.DOES_NOT_MATCH_SOP_CLASS, str(error)) from error
