"""Read orders from a CSV file: a row for each scheduled step, a column for each DICOM keyword."""

import csv
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from dimsehub.dicom.attributes import Attributes, vr_of_keyword
from dimsehub.util.saved_text import describe_line
from dimsehub.util.spreadsheets import DELIMITERS, clean_cell, csv_reader, numbered_rows
from dimsehub_worklist.orders.drafts import Draft, InvalidOrder
from dimsehub_worklist.orders.keywords import KeyPath, nearest_keyword, parse_key_path, set_at_path

# A heading that is this similar to a keyword stops the import. Any other unknown one is left out.
_MISSPELLING_SIMILARITY = 0.85
_MAX_HEADER_ROW = 50  # the header must be among this many first rows


@dataclass(frozen=True)
class _Header:
    """The header row of a CSV file. `row` counts from 1."""

    delimiter: str
    row: int
    names: list[str]


def read_csv(name: str, text: str, ignored: Sequence[str], notes: list[str]) -> list[Draft]:
    """Return a draft for each row. Append a line to `notes` for each column that is left out."""
    header = _find_header(text)
    if not header:
        raise InvalidOrder(
            f"{name} has no header row. "
            "Add a row of DICOM keywords, such as PatientID,PatientName,Modality."
        )
    paths = _key_paths_by_column(name, header, ignored, notes)
    fields = {path[0]: f"column {header.names[index]}" for index, path in paths.items()}
    width = max(index for index, heading in enumerate(header.names) if heading) + 1
    drafts = []
    for number, cells in islice(numbered_rows(name, text, header.delimiter), header.row, None):
        where = f"{name}, row {number}"
        if not any(cells) or cells == header.names:
            continue
        if any(cells[width:]):
            raise InvalidOrder(
                f"{where} has more cells than the header. "
                f"Put a value that contains {header.delimiter!r} in double quotes."
            )
        attributes: Attributes = {}
        for index, path in paths.items():
            set_at_path(attributes, path, cells[index] if index < len(cells) else "")
        drafts.append(Draft(where, attributes, fields))
    return drafts


def describe_cell(text: str, offset: int) -> str:
    """Return the row and column of an offset in the text, or else its line."""
    header = _find_header(text)
    with suppress(csv.Error):
        rows = [*csv_reader(text[: offset + 1], header.delimiter, strict=False)] if header else []
        if header and len(rows) > header.row and len(rows[-1]) <= len(header.names):
            return f"row {len(rows)}, column {header.names[len(rows[-1]) - 1]}"
    return describe_line(text, offset)


def _find_header(text: str) -> _Header | None:
    """Return the row near the top, and the delimiter, that give the most DICOM keywords."""
    best = None
    best_count = 1  # a header has at least two keywords
    for delimiter in DELIMITERS:
        with suppress(csv.Error):
            rows = islice(csv_reader(text[:100_000], delimiter, strict=False), _MAX_HEADER_ROW)
            for number, cells in enumerate(rows, 1):
                count = sum(bool(parse_key_path(cell)) for cell in cells)
                if count > best_count:
                    best = _Header(delimiter, number, [clean_cell(cell) for cell in cells])
                    best_count = count
                if count > 2:
                    break
    return best


def _key_paths_by_column(
    name: str, header: _Header, ignored: Sequence[str], notes: list[str]
) -> dict[int, KeyPath]:
    """Return the attribute that each column fills, by the column's index."""
    paths: dict[int, KeyPath] = {}
    ignored_headings = {each.strip().casefold() for each in ignored}
    for index, heading in enumerate(header.names):
        if not heading or heading.casefold() in ignored_headings:
            continue
        where = f"{name}, row {header.row}, column {heading}"
        path = parse_key_path(heading)
        remedy = f"leave it out with --ignore-column {heading!r}"
        if path is None and (suggestion := nearest_keyword(heading, _MISSPELLING_SIMILARITY)):
            raise InvalidOrder(
                f"{where}: This is not a DICOM keyword. Rename it to {suggestion}, or {remedy}."
            )
        if path is None:
            notes.append(f"{name}: The column {heading!r} is not a DICOM keyword and was left out.")
        elif path in paths.values():
            raise InvalidOrder(
                f"{where}: An earlier column is also {path[-1]}. Remove one of them."
            )
        elif vr_of_keyword(path[-1]) == "SQ":
            raise InvalidOrder(
                f"{where}: This is a sequence. Rename it to {path[-1]}.KEYWORD, or {remedy}."
            )
        else:
            paths[index] = path
    return paths
