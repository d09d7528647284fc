"""What the services that read the archive do alike when they call storage."""

from collections.abc import Iterable

import structlog

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import (
    CHECK_FILES,
    FIND,
    MOST_FILES_CHECKED,
    CheckFiles,
    Query,
)
from dimsehub.dicom.attributes import Attributes
from dimsehub.errors import DimsehubError, Unavailable

log = structlog.get_logger()


async def all_matches(storage: Calls, query: Query) -> list[Attributes]:
    """Raises `Unavailable` rather than return a list that may be partial."""
    pages = [page async for page in storage.ask(FIND, query)]
    if any(page.index_is_behind for page in pages):
        raise Unavailable("The index is behind")
    return [match for page in pages for match in page.matches]


async def report_unreadable(storage: Calls, blob_keys: Iterable[str]) -> None:
    """Have storage check files that a reader could not use, and list the damaged ones."""
    keys = sorted(set(blob_keys))
    try:
        for start in range(0, len(keys), MOST_FILES_CHECKED):
            request = CheckFiles(blob_keys=keys[start : start + MOST_FILES_CHECKED])
            async for problem in storage.ask(CHECK_FILES, request):
                log.error("damaged file", reason=problem.reason)
    except DimsehubError as error:  # the reader's own error matters more
        log.warning("unreadable files not reported", reason=str(error))
