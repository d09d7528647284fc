"""This module holds what all retrieves share: splitting a request, and reporting its result."""

from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.net.messages import DimseResponse
from dimsehub.dicom.query.models import LEVEL, Level
from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.util.wording import count
from dimsehub_cli import output

# The SOP Class Extended Negotiation that proposes relational retrieval (PS3.4 C.5.2.1).
RELATIONAL_RETRIEVE = b"\x01"
NOTHING_MATCHED = "Nothing matched. `dimsehub find` shows what the peer has."


def create_folder(folder: Path) -> None:
    """Create the folder for retrieved files, unless it exists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"Cannot use {folder} for the files: {describe(error)}.") from None


async def retrieve_each(
    identifier: Attributes, retrieve: Callable[[Attributes], Awaitable[None]]
) -> None:
    """Call `retrieve` once for each study or series in the identifier.

    The response to a list of UIDs would not show that the peer lacks one of them.
    """
    level = Level(text(identifier, LEVEL))
    requested_uids = dict.fromkeys(text(identifier, level.unique_key).split("\\"))
    if len(requested_uids) == 1 or level not in (Level.STUDY, Level.SERIES):
        await retrieve(identifier)
        return
    failures = []
    for uid in filter(None, requested_uids):
        try:
            await retrieve(identifier | {level.unique_key: uid})
        except UsageError:
            raise
        except DimsehubError as error:
            failures.append(f"{uid}: {error}")
    if failures:
        raise DimsehubError("\n".join(failures))


async def wait_for_final(responses: AsyncIterator[DimseResponse]) -> DimseResponse:
    """Show the pending responses as a progress bar, and return the final response."""
    with output.progress_bar("Retrieving") as set_progress:
        async for response in responses:
            counts = response.command
            done = (counts.completed or 0) + (counts.warned or 0) + (counts.failed or 0)
            set_progress(done, done + (counts.remaining or 0))
    return response


def report_result(final: DimseResponse, destination: str) -> None:
    """Print how many instances were retrieved. Raise an error if any failed or nothing matched."""
    counts = final.command
    retrieved = (counts.completed or 0) + (counts.warned or 0)
    if retrieved:
        output.info(f"Retrieved {count(retrieved, 'instance')} {destination}.")
    elif final.status == status.SUCCESS:
        if counts.completed is not None:
            raise DimsehubError(NOTHING_MATCHED)
        output.info(f"Retrieved all {destination}. The peer did not report the number.")
    has_only_warnings = counts.warned and not counts.failed and not counts.error_comment
    if final.status != status.SUCCESS and not has_only_warnings:
        failed = f"{count(counts.failed, 'instance')} failed. " if counts.failed else ""
        explanation = status.explain_status(final.status, counts.error_comment)
        raise DimsehubError(f"{failed}The retrieve ended with {explanation}")
