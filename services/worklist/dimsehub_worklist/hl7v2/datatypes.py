"""Convert HL7 data types to DICOM values.

The HL7 null (`NULL`) is passed through, and later clears the attribute.
"""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dimsehub.dicom.attributes import Attributes
from dimsehub_worklist.hl7v2.messages import NULL, Segment
from dimsehub_worklist.orders.drafts import InvalidOrder

_TIMESTAMP = re.compile(r"(\d{8})((?:\d\d){0,3})(?:\.\d+)?(?:([+-])(\d\d):?(\d\d)|(Z))?", re.ASCII)
# Name types of HL7 table 0200, best first: legal, not stated, display and adopted.
# A name of any other type becomes one of the Other Patient Names.
_PRIMARY_NAME_TYPES = ("L", "", "D", "C")


class _Name(NamedTuple):
    """One repetition of a name field."""

    name_type: str
    script: str  # A for alphabetic, I for ideographic or P for phonetic (HL7 table 4000)
    text: str


def first_filled(*values: str) -> str:
    """Return the first value that is neither empty nor null; else `NULL` if one is null."""
    for value in values:
        if value not in ("", NULL):
            return value
    return NULL if NULL in values else ""


def person_name(segment: Segment, field: int, first: int = 1) -> str:
    """Return the name in an XPN field, or in an XCN field if `first` is 2.

    `first` is the component of the family name. Repetitions in other scripts become the
    ideographic and phonetic component groups.
    """
    names = _names(segment, field, first)
    # An alias in another script is not a spelling of the legal name.
    primary = [name for name in names if name.name_type in _PRIMARY_NAME_TYPES] or names
    groups: dict[str, str] = {}
    for name in primary:
        groups.setdefault(name.script, name.text)
    full_name = "=".join(groups.get(script, "") for script in "AIP").rstrip("=")
    return full_name or null_or_empty(segment, field)


def other_names(segment: Segment, field: int) -> list[str]:
    """Return the names in an XPN field that `person_name` does not use, such as aliases."""
    used = person_name(segment, field).split("=")
    return [name.text for name in _names(segment, field, 1) if name.text not in used]


def _names(segment: Segment, field: int, first: int) -> list[_Name]:
    """Return each repetition of a name field, with the legal name first."""
    type_component, script_component = (7, 8) if first == 1 else (10, 15)
    names = []
    for repeat in segment.repeats(field):
        script = segment.text(field, script_component, repeat=repeat)
        if text := dicom_name(segment.text(field, first + n, repeat=repeat) for n in range(6)):
            name_type = segment.text(field, type_component, repeat=repeat).upper()
            names.append(_Name(name_type, script if script in ("I", "P") else "A", text))
    ranks = {name_type: rank for rank, name_type in enumerate(_PRIMARY_NAME_TYPES)}
    return sorted(names, key=lambda name: ranks.get(name.name_type, len(ranks)))


def dicom_name(parts: Iterable[str]) -> str:
    """Return a DICOM name from the six parts of an HL7 name, which has suffix before prefix."""
    family, given, middle, suffix, prefix, degree = (re.sub(r"[\^=\\]", " ", p) for p in parts)
    return "^".join((family, given, middle, prefix, f"{suffix} {degree}".strip())).rstrip("^")


def joined_components(segment: Segment, field: int, count: int, separator: str) -> str:
    parts = (segment.text(field, component) for component in range(1, count + 1))
    return separator.join(part for part in parts if part) or null_or_empty(segment, field)


def null_or_empty(segment: Segment, field: int) -> str:
    """Return `NULL` if a field without a value starts with an HL7 null, and otherwise ""."""
    return NULL if NULL in (segment.get(field), segment.get(field, 2)) else ""


def coded_text(segment: Segment, field: int, repeat: int | None = None) -> str:
    """Return the text of a coded element (CE, CWE), or its code if it has no text."""
    return first_filled(segment.get(field, 2, repeat=repeat), segment.get(field, repeat=repeat))


def coded_texts(segment: Segment, field: int) -> list[str]:
    return [coded_text(segment, field, repeat) for repeat in segment.repeats(field)]


def code_sequence(
    segment: Segment, field: int, first: int = 1, repeat: int | None = None
) -> list[Attributes]:
    """Return a coded element as a DICOM code sequence. `first` is the component of its code."""
    value, meaning, scheme = (segment.text(field, first + n, repeat=repeat) for n in range(3))
    if not value:
        return []
    keyword = "CodeValue" if len(value) <= 16 else "LongCodeValue"
    meaning = meaning.replace("\\", "/")[:64]
    return [{keyword: value, "CodingSchemeDesignator": scheme[:16], "CodeMeaning": meaning}]


def issuer_sequence(segment: Segment, field: int) -> list[Attributes]:
    """Return the assigning authority of an entity identifier (EI) as a DICOM sequence."""
    local, universal, universal_type = (segment.text(field, component) for component in (2, 3, 4))
    item: Attributes = {"LocalNamespaceEntityID": local} if local else {}
    if universal and universal_type.isalnum():
        item |= {"UniversalEntityID": universal, "UniversalEntityIDType": universal_type}
    return [item] if item else []


def date_and_time(
    value: str, field: str, time_zone: str | None = None, *, as_written: bool = False
) -> tuple[str, str]:
    """Return a timestamp as a DICOM date and time in the hub's time zone.

    The value's own UTC offset is used, or else the sender's `time_zone`. With `as_written`, nothing
    is converted.
    """
    if value in ("", NULL):
        return value, value
    invalid = InvalidOrder(
        f"{field}: {value!r} is not a valid timestamp. Use the format YYYYMMDDHHMM.", field=field
    )
    if not (match := _TIMESTAMP.fullmatch(value)):
        raise invalid
    day, time, sign, hours, minutes, utc = match.groups()
    if as_written or not time or not (sign or utc or time_zone):
        return day, time
    try:
        zone: tzinfo
        if sign or utc:
            offset = timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
            zone = timezone(-offset if sign == "-" else offset)
        else:
            zone = ZoneInfo(time_zone or "")
        written = datetime.strptime(day + time.ljust(6, "0"), "%Y%m%d%H%M%S").replace(tzinfo=zone)
        local = written.astimezone()
    except (ValueError, OverflowError, OSError):
        raise invalid from None
    return f"{local:%Y%m%d}", f"{local:%H%M%S}"


def converted_measurement(value: str, factor: str | None) -> str:
    """Return the number multiplied by its unit's factor, or "" if either is unusable."""
    if not (factor and re.fullmatch(r"\d{1,6}(\.\d+)?", value, re.ASCII)):
        return NULL if value == NULL else ""
    return f"{round(Decimal(value) * Decimal(factor), 3).normalize():f}"
