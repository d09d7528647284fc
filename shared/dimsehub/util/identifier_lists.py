"""Read a list of Study Instance UIDs, accession numbers or Patient IDs, as people save it."""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from dimsehub.util.saved_text import WORKBOOK_SIGNATURES, UnreadableFile, decode
from dimsehub.util.spreadsheets import DELIMITERS, clean_cell, csv_reader, numbered_rows
from dimsehub.util.wording import count

# The keys by which a list can select, from the most specific to the least.
LIST_KEYS = ("StudyInstanceUID", "AccessionNumber", "PatientID")
# What each column may be called, in lower case and without spaces or punctuation.
_HEADINGS = {
    "StudyInstanceUID": r"study(instance|i)?uids?|0020000d",
    "AccessionNumber": r"acc(ession)?(s|numbers?|num|nbr|no|nr|id)?|00080050",
    "PatientID": r"pat(ient|ienten)?ids?|mrns?|medicalrecord(number|no)|patientmrn|00100020",
    "IssuerOfPatientID": r"issuer(ofpatientid)?|00100021",
}
_MAX_HEADER_ROW = 50
_MISSING_VALUES = frozenset({"n/a", "#n/a", "na", "nan", "null", "none"})
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
_ROUNDED_NUMBER = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)
_UID = re.compile(r"[012](\.\d+){3,}")


@dataclass(frozen=True)
class ListEntry:
    """One row of a list. `keys` has its values by DICOM keyword, and all of them must match."""

    row: int
    keys: dict[str, str]


@dataclass(frozen=True)
class IdentifierList:
    """The rows of a list, without repetitions. Each has a value for the keyword `key`.

    `notes` says what was guessed or left out, and should be shown to the person.
    """

    key: str
    entries: list[ListEntry]
    notes: list[str]


@dataclass(frozen=True)
class _Layout:
    """How a list is arranged. `header_row` counts from 1, and is 0 if there is no header."""

    delimiter: str
    header_row: int
    columns: dict[str, int]
    headings: list[str] = field(default_factory=list)


def read_identifier_list(
    name: str,
    content: bytes,
    *,
    key: str | None = None,
    column: str | None = None,
    encoding: str | None = None,
) -> IdentifierList:
    """Read a CSV file, or a text file with one value on each line.

    The most specific column selects, and the others only narrow that selection. The options are
    those of the commands: `key` is one of `LIST_KEYS`, and makes that column the only one that is
    read, apart from the issuer of a Patient ID. `column` is its heading, if that is unusual.
    """
    if key is not None and key not in LIST_KEYS:
        raise UnreadableFile(f"--key must be one of {', '.join(LIST_KEYS)}.")
    if column and not key and (key := _keyword_of(column)) not in LIST_KEYS:
        raise UnreadableFile(f"Say with --key what the column {column!r} holds.")
    if content.startswith(WORKBOOK_SIGNATURES):
        raise UnreadableFile(f"{name} is a workbook or an archive. Save the sheet as CSV.")
    notes: list[str] = []
    text = _INVISIBLE.sub("", decode(name, content, encoding, notes))
    layout = _find_header(name, text, key, column)
    if not layout and column:
        raise UnreadableFile(f"{name} has no column {column!r}. Check the heading.")
    layout = layout or _layout_without_header(name, text, key, notes)
    key = next(each for each in LIST_KEYS if each in layout.columns)
    entries = _read_entries(name, text, layout, key, notes)
    if not entries:
        raise UnreadableFile(f"{name} has no row with a value for {key}.")
    return IdentifierList(key, entries, notes)


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]+", "", heading).casefold()


def _keyword_of(heading: str) -> str | None:
    plain = _plain(heading)
    return next((key for key, names in _HEADINGS.items() if re.fullmatch(names, plain)), None)


def _find_header(name: str, text: str, key: str | None, column: str | None) -> _Layout | None:
    """Return the row near the top, and the delimiter, that give the most known headings."""
    found = []
    for delimiter in DELIMITERS:
        with suppress(csv.Error):
            rows = islice(csv_reader(text[:100_000], delimiter, strict=False), _MAX_HEADER_ROW)
            for number, cells in enumerate(rows, 1):
                headings = [*map(clean_cell, cells)]
                if columns := _columns(name, headings, key, column):
                    found.append(_Layout(delimiter, number, columns, headings))
    # A title such as "Accessions" may stand above the real header, which is wider.
    return max(found, key=lambda each: (len(each.columns), len(each.headings)), default=None)


def _columns(name: str, headings: list[str], key: str | None, column: str | None) -> dict[str, int]:
    """Return the index of each column to read, or nothing if this row is not the header."""
    columns: dict[str, int] = {}
    for index, heading in enumerate(headings):
        keyword = _keyword_of(heading)
        if column and _plain(heading) == _plain(column):
            keyword = key
        elif keyword != "IssuerOfPatientID" and (column or (key and keyword != key)):
            continue
        if keyword in columns:
            raise UnreadableFile(
                f"{name} has two columns for {keyword}: {headings[columns[keyword]]!r} and "
                f"{heading!r}. Remove one, or choose one with --column."
            )
        if keyword:
            columns[keyword] = index
    if "PatientID" not in columns:
        columns.pop("IssuerOfPatientID", None)
    return columns


def _layout_without_header(name: str, text: str, key: str | None, notes: list[str]) -> _Layout:
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    if not lines:
        raise UnreadableFile(f"{name} is empty.")
    delimiter = max(DELIMITERS, key=text.count)
    rows = [(number, cells) for number, cells in numbered_rows(name, text, delimiter) if any(cells)]
    if any(any(cells[1:]) for _, cells in rows):
        raise UnreadableFile(
            f"{name} has no column called {key or ' or '.join(LIST_KEYS)}. "
            "Give the column that heading, or name it with --column and --key."
        )
    values = [cells[0] for _, cells in rows]
    has_digit = [bool(re.search(r"\d", value)) for value in values]
    header_row = 0
    if len(values) > 1 and not has_digit[0] and all(has_digit[1:]):
        header_row = rows[0][0]
        notes.append(f"{name}: {values.pop(0)!r} was read as a heading.")
    if not key and not all(map(_UID.fullmatch, values)):
        raise UnreadableFile(
            f"{name} does not say what it lists. Add the heading AccessionNumber or PatientID, "
            "or use --key."
        )
    return _Layout(delimiter, header_row, {key or "StudyInstanceUID": 0})


def _read_entries(
    name: str, text: str, layout: _Layout, key: str, notes: list[str]
) -> list[ListEntry]:
    entries: dict[tuple[tuple[str, str], ...], ListEntry] = {}
    without_value = []
    repeated = 0
    rows = islice(numbered_rows(name, text, layout.delimiter), layout.header_row, None)
    for number, cells in rows:
        if not any(cells) or cells == layout.headings:
            continue
        where = f"{name}, row {number}"
        if layout.headings and any(cells[len(layout.headings) :]):
            raise UnreadableFile(
                f"{where} has more cells than the header. "
                f"Put a value that contains {layout.delimiter!r} in double quotes."
            )
        keys = {
            keyword: value
            for keyword, index in layout.columns.items()
            if index < len(cells) and (value := _value(where, cells[index]))
        }
        if key not in keys:
            # The Patient ID of such a row alone would select all of the patient's studies.
            without_value.append(number)
        elif entries.setdefault(tuple(keys.items()), ListEntry(number, keys)).row != number:
            repeated += 1
    if without_value:
        notes.append(
            f"{name}: Left out {count(len(without_value), 'row')} with no {key}. "
            f"The first is row {without_value[0]}."
        )
    if repeated:
        notes.append(f"{name}: Left out {count(repeated, 'repeated row')}.")
    return list(entries.values())


def _value(where: str, cell: str) -> str:
    value = cell.removeprefix("'").strip()  # the apostrophe makes a spreadsheet keep leading zeros
    if _ROUNDED_NUMBER.fullmatch(value):
        raise UnreadableFile(
            f"{where}: A spreadsheet has rounded the value to {value}. "
            "Format the column as text, enter the values again, and save the file."
        )
    if re.search(r"[*?\\\x00-\x1f]", value):
        raise UnreadableFile(
            f"{where}: {value!r} has a wildcard, a backslash or a control character. "
            "Give each exact value a row of its own."
        )
    is_missing = value.casefold() in _MISSING_VALUES or not re.search(r"[^\W_]", value)
    return "" if is_missing else value
