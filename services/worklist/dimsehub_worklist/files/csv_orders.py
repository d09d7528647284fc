"""Orders from a table: one row for each step, and one column for each DICOM keyword."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from dimsehub.dicom.attributes import Attributes, vr_of_keyword
from dimsehub_worklist.files.encodings import line_at
from dimsehub_worklist.orders.drafts import Draft, InvalidOrder
from dimsehub_worklist.orders.keywords import KeyPath, nearest_keyword, parse_key_path, set_at_path

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_MISSPELT = 0.85
_KEPT_AS_TEXT = re.compile(r'="(.*)"')  # how a spreadsheet is made to keep leading zeros


@dataclass(frozen=True)
class _Header:
    delimiter: str
    row: int
    names: list[str]


def read_csv(name: str, text: str, ignored: Sequence[str], notes: list[str]) -> list[Draft]:
    if not (header := _find_header(text)):
        raise InvalidOrder(
            f"{name} has no header row of DICOM keywords, such as PatientID,PatientName,Modality."
        )
    paths = _columns(name, header, ignored, notes)
    fields = {path[0]: f"column {header.names[index]}" for index, path in paths.items()}
    width, drafts = max(i for i, each in enumerate(header.names) if each) + 1, []
    for number, cells in islice(_rows(name, text, header.delimiter), header.row, None):
        where = f"{name}, row {number}"
        if not any(cells) or cells == header.names:
            continue
        if any(cells[width:]):
            raise InvalidOrder(
                f"{where} has more cells than the header. "
                f"Put a value that holds {header.delimiter!r} in double quotes."
            )
        attributes: Attributes = {}
        for index, path in paths.items():
            set_at_path(attributes, path, cells[index] if index < len(cells) else "")
        drafts.append(Draft(where, attributes, fields))
    return drafts


def cell_at(text: str, offset: int) -> str:
    header = _find_header(text)
    with suppress(csv.Error):
        rows = [*_reader(text[: offset + 1], header.delimiter, strict=False)] if header else []
        if header and len(rows) > header.row and len(rows[-1]) <= len(header.names):
            return f"row {len(rows)}, column {header.names[len(rows[-1]) - 1]}"
    return line_at(text, offset)


def _find_header(text: str) -> _Header | None:
    """The row near the top, and the delimiter, that give the most keywords."""
    best, most = None, 1
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):
            rows = islice(_reader(text[:100_000], delimiter, strict=False), _HEADER_WITHIN)
            for number, cells in enumerate(rows, 1):
                if (count := sum(bool(parse_key_path(cell)) for cell in cells)) > most:
                    best, most = _Header(delimiter, number, [*map(_trimmed, cells)]), count
                if count > 2:
                    break
    return best


def _columns(
    name: str, header: _Header, ignored: Sequence[str], notes: list[str]
) -> dict[int, KeyPath]:
    paths: dict[int, KeyPath] = {}
    left_out = {each.strip().casefold() for each in ignored}
    for index, heading in enumerate(header.names):
        if not heading or heading.casefold() in left_out:
            continue
        where, path = f"{name}, row {header.row}, column {heading}", parse_key_path(heading)
        remedy = f"leave it out with --ignore-column {heading!r}"
        if path is None and (meant := nearest_keyword(heading, _MISSPELT)):
            raise InvalidOrder(f"{where}: this is no DICOM keyword. Call it {meant}, or {remedy}.")
        if path is None:
            notes.append(f"{name}: the column {heading!r} is no DICOM keyword, and was left out.")
        elif path in paths.values():
            raise InvalidOrder(f"{where}: an earlier column is {path[-1]} too. Remove one.")
        elif vr_of_keyword(path[-1]) == "SQ":
            raise InvalidOrder(
                f"{where}: this is a sequence. Call it {path[-1]}.KEYWORD, or {remedy}."
            )
        else:
            paths[index] = path
    return paths


def _rows(name: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    number = 0
    try:
        for number, cells in enumerate(_reader(text, delimiter, strict=True), 1):
            yield number, [*map(_trimmed, cells)]
    except csv.Error:
        raise InvalidOrder(
            f"{name}, row {number + 1}: a double quote is not closed where its cell ends. "
            'Inside quotes, write one as "".'
        ) from None


def _reader(text: str, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    lines = io.StringIO(text.rstrip("\x1a\0"), newline="")
    return csv.reader(lines, delimiter=delimiter, strict=strict, skipinitialspace=True)


def _trimmed(cell: str) -> str:
    cell = cell.strip()
    return found[1] if cell[:1] == "=" and (found := _KEPT_AS_TEXT.fullmatch(cell)) else cell
