"""This module holds what all retrieves share: splitting a request, and reporting its result."""

from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.messages import DimseResponse
from dimsehub.dicom.net.retrieves import RetrieveTally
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


async def wait_for_final(responses: AsyncIterator[DimseResponse]) -> RetrieveTally:
    """Show the pending responses as a progress bar, and return the counts after the final one."""
    tally = RetrieveTally()
    with output.progress_bar("Retrieving") as set_progress:
        try:
            async for response in responses:
                tally.add(response.command)
                set_progress(tally.total - (response.command.remaining or 0), tally.total)
        except AssociationError as error:
            raise AssociationError(f"{tally.summary()}{error}") from error
    return tally


def report_result(tally: RetrieveTally, destination: str) -> None:
    """Print how many instances were retrieved. Raise an error if any failed or nothing matched."""
    comment = tally.latest.error_comment if tally.latest else None
    if tally.has_matched_nothing:
        raise DimsehubError(NOTHING_MATCHED)
    if not tally.has_succeeded or (comment and tally.status != status.SUCCESS):
        explanation = status.explain_status(tally.status, comment)
        raise DimsehubError(f"{tally.summary()}The retrieve ended with {explanation}")
    if tally.latest and (tally.latest.completed or tally.latest.warned):
        output.info(f"Retrieved {count(tally.delivered, 'instance')} {destination}.")
    else:
        output.info(f"Retrieved all {destination}. The peer did not report the number.")
