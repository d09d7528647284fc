"""Helpers for services that call the storage service in order to read stored instances."""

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


async def all_matches(storage: Calls, request: Query) -> list[Attributes]:
    """Return all matches of a query. Raise `Unavailable` if the list might be incomplete."""
    pages = [page async for page in storage.ask(FIND, request)]
    if any(page.index_is_behind for page in pages):
        raise Unavailable("The index is behind the received instances. Try again shortly.")
    return [match for page in pages for match in page.matches]


async def report_unreadable(storage: Calls, blob_keys: Iterable[str]) -> None:
    """Have the storage service check files that could not be read, and record any damage."""
    keys = sorted(set(blob_keys))
    try:
        for start in range(0, len(keys), MOST_FILES_CHECKED):
            request = CheckFiles(blob_keys=keys[start : start + MOST_FILES_CHECKED])
            async for problem in storage.ask(CHECK_FILES, request):
                log.error("damaged file", reason=problem.reason)
    except DimsehubError as error:  # this must not hide the caller's own read error
        log.warning("unreadable files not reported", reason=str(error))
