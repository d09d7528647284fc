"""This module parses a profile's templates for structured reports.

Each line is one content item, and its indentation gives its place in the tree:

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
    """A TemplateRow is one line of a template, with the lines that are indented under it."""

    relationship: str
    kind: str
    concept: str
    value: str = ""
    unit: str = ""
    for_each: str | None = None
    only_if: str | None = None
    children: list["TemplateRow"] = field(default_factory=list)


@cache
def parse_template(source: str) -> TemplateRow:
    """Return the root container, or raise ValueError if the template is invalid."""
    open_rows: list[tuple[int, TemplateRow]] = []  # the current row's ancestors, with their indents
    for line in filter(str.strip, source.splitlines()):
        match = _LINE.fullmatch(line.rstrip())
        # A container must not have a value, and every other item must have one.
        if not match or (match["kind"] == "CONTAINER") == bool(match["value"]):
            raise ValueError(
                f"{line.strip()!r} is not a content item, such as 'NUM KVP = {{kvp}} kV'"
            )
        row = TemplateRow(RELATIONSHIPS[match["relationship"]], match["kind"], match["concept"])
        row.value = match["value"] or ""
        if row.kind == "NUM":
            row.value, _, row.unit = row.value.partition(" ")
            row.unit = row.unit or "1"
        row.for_each = match["fact"] if match["word"] == "for" else None
        row.only_if = match["fact"] if match["word"] == "if" else None
        indent = len(match["indent"])
        if open_rows and indent <= open_rows[0][0]:
            raise ValueError(f"{line.strip()!r} must be indented under the first line")
        while open_rows and indent <= open_rows[-1][0]:
            open_rows.pop()
        if open_rows:
            open_rows[-1][1].children.append(row)
        open_rows.append((indent, row))
    if not open_rows or open_rows[0][1].kind != "CONTAINER":
        raise ValueError("a template must start with a CONTAINER")
    return open_rows[0][1]
