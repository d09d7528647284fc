"""`dimsehub find`."""

from dimsehub.dicom.attributes import CHARACTER_SET, Attributes
from dimsehub.dicom.net import scu
from dimsehub.dicom.query.models import LEVEL, Level
from dimsehub.dicom.worklist import WORKLIST_FIND, every_key, flat_steps, nested
from dimsehub_cli import output
from dimsehub_cli.dimse.client import Client
from dimsehub_cli.dimse.identifiers import COLUMNS, ORDER_COLUMNS, cell, model_for


async def find(
    client: Client, identifier: Attributes, limit: int | None, fuzzy: bool, as_json: bool
) -> None:
    level, sop_class = Level(str(identifier[LEVEL])), model_for(identifier).find
    options = bytes([1, 0, fuzzy])  # relational, so that a series needs no study UID
    matches = await _matches(client, sop_class, options, identifier, limit)
    columns = {k: COLUMNS[level].get(k, k) for k in identifier if k != LEVEL}
    _show(matches, columns, level.lower(), limit, as_json)


async def find_worklist(
    client: Client, keys: Attributes, limit: int | None, fuzzy: bool, as_json: bool
) -> None:
    """With --json it asks for every key, so that what it prints can be imported."""
    (flat,) = flat_steps(keys)
    usual = every_key() if as_json else dict.fromkeys(ORDER_COLUMNS, "")
    options = bytes([1, 1, 1]) if fuzzy else b""
    matches = await _matches(client, WORKLIST_FIND, options, nested({**usual, **flat}), limit)
    columns = ORDER_COLUMNS | {k: k for k in flat if k not in ORDER_COLUMNS}
    shown = matches if as_json else [flat_steps(match)[0] for match in matches]
    _show(shown, columns, "step", limit, as_json)


async def _matches(
    client: Client, sop_class: str, options: bytes, identifier: Attributes, limit: int | None
) -> list[Attributes]:
    matches: list[Attributes] = []
    fuzzy, extended = options[2:3] == b"\x01", {sop_class: options} if options else {}
    async with await client.associate([scu.offer(sop_class)], extended=extended) as association:
        if fuzzy and association.agreement.extended.get(sop_class, b"")[2:3] != b"\x01":
            output.note(f"{client.address.ae_title} has no fuzzy matching; names must be exact.")
        with output.progress_bar("Finding") as advance:
            async for match in scu.find(association, sop_class, identifier, limit):
                matches.append({k: v for k, v in match.items() if k not in (LEVEL, CHARACTER_SET)})
                advance(len(matches))
    return matches


def _show(
    matches: list[Attributes], columns: dict[str, str], noun: str, limit: int | None, as_json: bool
) -> None:
    if as_json:
        output.print_json(matches)
        return
    if matches:
        output.print_table(
            list(columns.values()),
            ([cell(keyword, match.get(keyword, "")) for keyword in columns] for match in matches),
        )
    at_limit = ", which is the limit" if len(matches) == limit else ""
    output.say(f"Found {output.count(len(matches), noun)}{at_limit}.")
