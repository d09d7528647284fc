"""HL7's data types as DICOM values. `NULL` passes through, and clears the attribute."""

import re
from decimal import Decimal

from dimsehub.dicom.attributes import Attributes
from dimsehub_worklist.hl7v2.messages import NULL, Segment
from dimsehub_worklist.orders.drafts import BadOrder

_TIMESTAMP = re.compile(r"(\d{8})((?:\d\d){0,3})(?:\.\d+)?(?:[+-]\d{4})?", re.ASCII)


def person_name(segment: Segment, field: int, first: int = 1) -> str:
    """Of an XPN, or with `first` 2 of an XCN. A repetition may give another script."""
    groups: dict[str, str] = {}
    for repeat in segment.repeats(field):
        script = segment.get(field, 8 if first == 1 else 15, repeat=repeat)
        parts = [segment.get(field, first + n, repeat=repeat) for n in range(6)]
        groups.setdefault(script if script in ("I", "P") else "A", name_of(parts))
    return "=".join(groups.get(script, "") for script in "AIP").rstrip("=")


def name_of(parts: list[str]) -> str:
    """HL7 has the suffix before the prefix, and then a degree."""
    if parts[0] == NULL:
        return NULL
    family, given, middle, suffix, prefix, degree = (
        "" if part == NULL else re.sub(r"[\^=\\]", " ", part) for part in parts
    )
    return "^".join((family, given, middle, prefix, f"{suffix} {degree}".strip())).rstrip("^")


def joined(segment: Segment, field: int, count: int, separator: str) -> str:
    parts = (segment.get(field, component) for component in range(1, count + 1))
    return separator.join(part for part in parts if part)


def coded_text(segment: Segment, field: int, repeat: int = 1) -> str:
    return segment.get(field, 2, repeat=repeat) or segment.get(field, repeat=repeat)


def code(segment: Segment, field: int, first: int = 1) -> list[Attributes]:
    value, meaning, scheme = (segment.get(field, first + n) for n in range(3))
    if value in ("", NULL):
        return []
    keyword = "CodeValue" if len(value) <= 16 else "LongCodeValue"
    meaning = meaning.replace("\\", "/")[:64]
    return [{keyword: value, "CodingSchemeDesignator": scheme[:16], "CodeMeaning": meaning}]


def issuer(segment: Segment, field: int) -> list[Attributes]:
    """Of an EI."""
    local, universal, kind = (segment.get(field, component) for component in (2, 3, 4))
    item: Attributes = {"LocalNamespaceEntityID": local} if local else {}
    if universal and kind.isalnum():
        item |= {"UniversalEntityID": universal, "UniversalEntityIDType": kind}
    return [item] if item else []


def date_and_time(value: str, field: str) -> tuple[str, str]:
    """The clock is taken as it is written, whatever offset follows it."""
    if value in ("", NULL):
        return value, value
    if not (found := _TIMESTAMP.fullmatch(value)):
        raise BadOrder(f"{field}: {value!r} is no time stamp, such as 202604231430.", field=field)
    return found[1], found[2]


def measure(value: str, factor: str | None) -> str:
    if not (factor and re.fullmatch(r"\d{1,6}(\.\d+)?", value, re.ASCII)):
        return ""
    return f"{round(Decimal(value) * Decimal(factor), 3).normalize():f}"
