"""This module sends the C-FIND or the QIDO-RS search of `dimsehub find`, and prints the matches."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dimsehub.dicom.attributes import CHARACTER_SET, Attributes
from dimsehub.dicom.net import scu
from dimsehub.dicom.query.models import LEVEL, Level
from dimsehub.dicom.worklist import (
    WORKLIST_FIND,
    all_return_keys,
    flatten_scheduled_steps,
    to_worklist_item,
)
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.dimse.client import DicomClient
from dimsehub_cli.dimse.identifiers import (
    QUERY_COLUMNS,
    WORKLIST_COLUMNS,
    find_identifier,
    format_attribute,
    model_for,
)

if TYPE_CHECKING:
    from dimsehub.platform.peers.web.client import WebClient


@dataclass(frozen=True)
class FindOptions:
    """These options apply to a query of an archive and of a worklist alike."""

    keys: Attributes
    limit: int | None
    fuzzy: bool
    as_json: bool


async def query_archive(client: DicomClient, level: Level, options: FindOptions) -> None:
    identifier = find_identifier(level, options.keys)
    # The three bytes propose relational queries, no combined date and time matching, and fuzzy
    # matching (PS3.4 C.5.1.1). A relational query can find a series without its study's UID.
    extended = bytes([1, 0, options.fuzzy])
    matches = await _c_find(client, model_for(identifier).find, extended, identifier, options)
    _print_archive_matches(matches, identifier, level, options)


async def query_url(client: "WebClient", level: Level, options: FindOptions) -> None:
    from dimsehub.platform.peers.web.search import search

    identifier = find_identifier(level, options.keys)
    warnings: list[str] = []
    found = search(
        client, identifier, options.limit, fuzzy=options.fuzzy, on_warning=warnings.append
    )
    matches = [match async for match in found]
    for warning in dict.fromkeys(warnings):
        output.warn(f"The peer warns: {warning}")
    _print_archive_matches(matches, identifier, level, options)


def _print_archive_matches(
    matches: list[Attributes], identifier: Attributes, level: Level, options: FindOptions
) -> None:
    columns = {key: QUERY_COLUMNS[level].get(key, key) for key in identifier if key != LEVEL}
    _print_matches(matches, columns, level.lower(), options)


async def query_worklist(client: DicomClient, options: FindOptions) -> None:
    (keys,) = flatten_scheduled_steps(options.keys)
    # JSON output has every attribute, so that `dimsehub orders import` can read it.
    return_keys = all_return_keys() if options.as_json else dict.fromkeys(WORKLIST_COLUMNS, "")
    identifier = to_worklist_item({**return_keys, **keys})
    # The first two bytes are reserved, and the third proposes fuzzy matching (PS3.4 K.5.1).
    extended = bytes([1, 1, 1]) if options.fuzzy else b""
    matches = await _c_find(client, WORKLIST_FIND, extended, identifier, options)
    if not options.as_json:
        matches = [flatten_scheduled_steps(match)[0] for match in matches]
    columns = WORKLIST_COLUMNS | {key: key for key in keys if key not in WORKLIST_COLUMNS}
    _print_matches(matches, columns, "scheduled step", options)


async def _c_find(
    client: DicomClient,
    sop_class: str,
    extended: bytes,
    identifier: Attributes,
    options: FindOptions,
) -> list[Attributes]:
    """Return the matches. `extended` is the SOP Class Extended Negotiation, if there is one."""
    matches: list[Attributes] = []
    association = await client.associate(
        [scu.uncompressed_context(sop_class)], extended={sop_class: extended} if extended else {}
    )
    async with association:
        accepts_fuzzy = association.negotiated.extended.get(sop_class, b"")[2:3] == b"\x01"
        if options.fuzzy and not accepts_fuzzy:
            output.warn(f"{client.address.ae_title} has no fuzzy matching, so names must be exact.")
        with output.progress_bar("Finding") as set_progress:
            async for match in scu.find(association, sop_class, identifier, options.limit):
                matches.append(
                    {
                        key: value
                        for key, value in match.items()
                        if key not in (LEVEL, CHARACTER_SET)
                    }
                )
                set_progress(len(matches))
    return matches


def _print_matches(
    matches: list[Attributes], headings: dict[str, str], noun: str, options: FindOptions
) -> None:
    if options.as_json:
        output.print_json(matches)
        return
    if matches:
        rows = (
            [format_attribute(key, match.get(key, "")) for key in headings] for match in matches
        )
        output.print_table(list(headings.values()), rows)
    limit_note = ", which is the limit" if len(matches) == options.limit else ""
    output.info(f"Found {count(len(matches), noun)}{limit_note}.")
