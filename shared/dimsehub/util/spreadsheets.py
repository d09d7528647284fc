"""CSV files in which a spreadsheet program treats all text as text, and never as a formula."""

import csv
import io
from collections.abc import Iterable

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
