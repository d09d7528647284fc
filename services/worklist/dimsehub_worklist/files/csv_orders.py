"""Read orders from a CSV file: a row for each scheduled step, a column for each DICOM keyword."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from dimsehub.dicom.attributes import Attributes, vr_of_keyword
from dimsehub_worklist.files.encodings import describe_line
from dimsehub_worklist.orders.drafts import Draft, InvalidOrder
from dimsehub_worklist.orders.keywords import KeyPath, nearest_keyword, parse_key_path, set_at_path

_DELIMITERS = ",;\t|"
# A heading that is this similar to a keyword stops the import. Any other unknown one is left out.
_MISSPELLING_SIMILARITY = 0.85
_MAX_HEADER_ROW = 50  # the header must be among this many first rows
_TEXT_FORMULA = re.compile(r'="(.*)"')  # makes a spreadsheet keep leading zeros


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
    for number, cells in islice(_numbered_rows(name, text, header.delimiter), header.row, None):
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
        rows = [*_csv_reader(text[: offset + 1], header.delimiter, strict=False)] if header else []
        if header and len(rows) > header.row and len(rows[-1]) <= len(header.names):
            return f"row {len(rows)}, column {header.names[len(rows[-1]) - 1]}"
    return describe_line(text, offset)


def _find_header(text: str) -> _Header | None:
    """Return the row near the top, and the delimiter, that give the most DICOM keywords."""
    best = None
    best_count = 1  # a header has at least two keywords
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):
            rows = islice(_csv_reader(text[:100_000], delimiter, strict=False), _MAX_HEADER_ROW)
            for number, cells in enumerate(rows, 1):
                count = sum(bool(parse_key_path(cell)) for cell in cells)
                if count > best_count:
                    best = _Header(delimiter, number, [_clean_cell(cell) for cell in cells])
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


def _numbered_rows(name: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    number = 0
    try:
        for number, cells in enumerate(_csv_reader(text, delimiter, strict=True), 1):
            yield number, [*map(_clean_cell, cells)]
    except csv.Error:
        raise InvalidOrder(
            f"{name}, row {number + 1}: A double quote is not closed at the end of its cell. "
            'Inside a quoted cell, write a double quote as "".'
        ) from None


def _csv_reader(text: str, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    lines = io.StringIO(text.rstrip("\x1a\0"), newline="")
    return csv.reader(lines, delimiter=delimiter, strict=strict, skipinitialspace=True)


def _clean_cell(cell: str) -> str:
    cell = cell.strip()
    formula = _TEXT_FORMULA.fullmatch(cell) if cell.startswith("=") else None
    return formula[1] if formula else cell
