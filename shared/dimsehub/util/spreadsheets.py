"""Read CSV files that people save, and write ones in which no text can become a formula."""

import csv
import io
import re
from collections.abc import Iterable, Iterator

from dimsehub.util.saved_text import UnreadableFile

DELIMITERS = ",;\t|"
_TEXT_FORMULA = re.compile(r'="(.*)"')  # makes a spreadsheet keep leading zeros
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def as_csv(rows: Iterable[Iterable[object]]) -> bytes:
    """Return the rows as CSV, with the byte order mark by which spreadsheets recognise UTF-8."""
    file = io.StringIO()
    # All text is quoted, since a spreadsheet may also split a line at semicolons.
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(map(_escape_cell, row) for row in rows)
    return file.getvalue().encode("utf-8-sig")


def _escape_cell(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    parts = cell.replace("\t", " ").replace("\r", " ").replace("\n", " ").split(";")
    return ";".join(f"'{part}" if _looks_like_formula(part) else part for part in parts)


def _looks_like_formula(text: str) -> bool:
    return text.lstrip(' "').startswith(_FORMULA_STARTS)


def numbered_rows(name: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's number and cleaned cells. `name` is for the error message."""
    number = 0
    try:
        for number, cells in enumerate(csv_reader(text, delimiter, strict=True), 1):
            yield number, [*map(clean_cell, cells)]
    except csv.Error:
        raise UnreadableFile(
            f"{name}, row {number + 1}: A double quote is not closed at the end of its cell. "
            'Inside a quoted cell, write a double quote as "".'
        ) from None


def csv_reader(text: str, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    lines = io.StringIO(text.rstrip("\x1a\0"), newline="")
    return csv.reader(lines, delimiter=delimiter, strict=strict, skipinitialspace=True)


def clean_cell(cell: str) -> str:
    """Remove the spaces around a cell, and the formula that marks it as text."""
    cell = cell.strip()
    formula = _TEXT_FORMULA.fullmatch(cell) if cell.startswith("=") else None
    return formula[1] if formula else cell
