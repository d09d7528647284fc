"""The content of a structured report as profiles write it: one indented line for each item.

[for FACT | if FACT] [RELATIONSHIP] TYPE CONCEPT [= VALUE [UNIT]]
"""

import re
from dataclasses import dataclass, field
from functools import cache

RELATIONSHIPS = {
    None: "CONTAINS",
    "MOD": "HAS CONCEPT MOD",
    "OBS": "HAS OBS CONTEXT",
    "PROP": "HAS PROPERTIES",
    "FROM": "INFERRED FROM",
}
_LINE = re.compile(
    r"(?P<indent> *)(?:(?P<word>for|if) (?P<fact>\w+) )?(?:(?P<relationship>MOD|OBS|PROP|FROM) )?"
    r"(?P<kind>CONTAINER|CODE|NUM|TEXT|UIDREF|DATETIME|PNAME|IMAGE) "
    r"(?P<concept>\(.+?,.+?,.+?\)(?= =|$)|[\w.]+)(?: = (?P<value>.+))?"
)


@dataclass
class TemplateRow:
    """One line of a template, with the lines that are indented under it."""

    relationship: str
    kind: str
    concept: str
    value: str = ""
    unit: str = ""
    for_each: str | None = None
    only_if: str | None = None
    children: list["TemplateRow"] = field(default_factory=list)


@cache
def parse_template(written: str) -> TemplateRow:
    """The root container. Raises ValueError for a line that is no content item."""
    open_rows: list[tuple[int, TemplateRow]] = []
    for line in filter(str.strip, written.splitlines()):
        found = _LINE.fullmatch(line.rstrip())
        if not found or (found["kind"] == "CONTAINER") == bool(found["value"]):
            raise ValueError(f"{line.strip()!r} is no content item, such as 'NUM KVP = {{kvp}} kV'")
        row = TemplateRow(RELATIONSHIPS[found["relationship"]], found["kind"], found["concept"])
        row.value = found["value"] or ""
        if row.kind == "NUM":
            row.value, _, row.unit = row.value.partition(" ")
            row.unit = row.unit or "1"
        row.for_each = found["fact"] if found["word"] == "for" else None
        row.only_if = found["fact"] if found["word"] == "if" else None
        indent = len(found["indent"])
        if open_rows and indent <= open_rows[0][0]:
            raise ValueError(f"{line.strip()!r} must be indented under the first line")
        while open_rows and indent <= open_rows[-1][0]:
            open_rows.pop()
        if open_rows:
            open_rows[-1][1].children.append(row)
        open_rows.append((indent, row))
    if not open_rows or open_rows[0][1].kind != "CONTAINER":
        raise ValueError("a template starts with a CONTAINER")
    return open_rows[0][1]
