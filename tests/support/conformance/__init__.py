"""This package generates the conformance statement's tables from the code.

Run `python -m tests.support.conformance`. An HTML comment in the page names each table. The code
supplies the first cells of each row. Any further cells are written in the page, and are kept.
"""

import re
from pathlib import Path

from tests.support.conformance import statuses, tables

PAGE = Path(__file__).parents[3] / "docs/reference/conformance.md"
UNWRITTEN = "TO BE WRITTEN"
TABLES = tables.TABLES | statuses.TABLES

_TABLE = re.compile(r"^<!-- (.+) -->\n(\|.*\n\|-.*\n)((?:\|.*\n)*)", re.MULTILINE)


def refreshed(page):
    """Return the page with all its generated tables brought up to date."""
    if wrong := TABLES.keys() ^ {name for name, _, _ in _TABLE.findall(page)}:
        raise LookupError(f"These tables are only in the page or only in the code: {wrong}")
    return _TABLE.sub(lambda found: _table(*found.groups()), page)


def _table(name, head, body):
    width = len(_cells(head.splitlines()[0]))
    written = {cells[0]: cells for cells in map(_cells, body.splitlines())}
    rows = ([*row, *written.get(row[0], [UNWRITTEN] * width)[len(row) :]] for row in TABLES[name]())
    lines = ("|" + "".join(f" {cell} |" if cell else " |" for cell in row) + "\n" for row in rows)
    return f"<!-- {name} -->\n{head}{''.join(lines)}"


def _cells(line):
    return [cell.strip() for cell in line.split("|")[1:-1]]
