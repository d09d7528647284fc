"""HL7's data types as DICOM values. `NULL` passes through, and clears the attribute."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from zoneinfo import ZoneInfo

from dimsehub.dicom.attributes import Attributes
from dimsehub_worklist.hl7v2.messages import NULL, Segment
from dimsehub_worklist.orders.drafts import InvalidOrder

_TIMESTAMP = re.compile(r"(\d{8})((?:\d\d){0,3})(?:\.\d+)?(?:([+-])(\d\d):?(\d\d)|(Z))?", re.ASCII)
# Name types of HL7 table 0200: legal, unstated, display and adopted. The others are further names.
_OWN_NAME_TYPES = ("L", "", "D", "C")


def first_filled(*values: str) -> str:
    """The first real value. Without one, a null among them clears the attribute."""
    return next((each for each in values if each not in ("", NULL)), NULL if NULL in values else "")


def person_name(segment: Segment, field: int, first: int = 1) -> str:
    """Of an XPN, or with `first` 2 of an XCN. A repetition may give another script."""
    names = _names(segment, field, first)
    # An alias in another script is not a spelling of the legal name.
    own = [each for each in names if each[0] in _OWN_NAME_TYPES] or names
    groups: dict[str, str] = {}
    for _, script, name in own:
        groups.setdefault(script, name)
    whole = "=".join(groups.get(script, "") for script in "AIP").rstrip("=")
    return whole or null_or_empty(segment, field)


def other_names(segment: Segment, field: int) -> list[str]:
    """The aliases, maiden names and so on of an XPN."""
    used = person_name(segment, field).split("=")
    return [name for _, _, name in _names(segment, field, 1) if name not in used]


def _names(segment: Segment, field: int, first: int) -> list[tuple[str, str, str]]:
    """The type, script and text of each repetition, with the legal name first."""
    type_at, script_at = (7, 8) if first == 1 else (10, 15)
    found = []
    for repeat in segment.repeats(field):
        script = segment.text(field, script_at, repeat=repeat)
        if name := dicom_name(segment.text(field, first + n, repeat=repeat) for n in range(6)):
            name_type = segment.text(field, type_at, repeat=repeat).upper()
            found.append((name_type, script if script in ("I", "P") else "A", name))
    ranks = {name_type: rank for rank, name_type in enumerate(_OWN_NAME_TYPES)}
    return sorted(found, key=lambda each: ranks.get(each[0], len(ranks)))


def dicom_name(parts: Iterable[str]) -> str:
    """HL7 has the suffix before the prefix, and then a degree."""
    family, given, middle, suffix, prefix, degree = (re.sub(r"[\^=\\]", " ", p) for p in parts)
    return "^".join((family, given, middle, prefix, f"{suffix} {degree}".strip())).rstrip("^")


def joined_components(segment: Segment, field: int, count: int, separator: str) -> str:
    parts = (segment.text(field, component) for component in range(1, count + 1))
    return separator.join(part for part in parts if part) or null_or_empty(segment, field)


def null_or_empty(segment: Segment, field: int) -> str:
    """For a field that has given no value: `NULL` if it starts with a null, and else nothing."""
    return NULL if NULL in (segment.get(field), segment.get(field, 2)) else ""


def coded_text(segment: Segment, field: int, repeat: int | None = None) -> str:
    return first_filled(segment.get(field, 2, repeat=repeat), segment.get(field, repeat=repeat))


def coded_texts(segment: Segment, field: int) -> list[str]:
    return [coded_text(segment, field, repeat) for repeat in segment.repeats(field)]


def code_sequence(
    segment: Segment, field: int, first: int = 1, repeat: int | None = None
) -> list[Attributes]:
    value, meaning, scheme = (segment.text(field, first + n, repeat=repeat) for n in range(3))
    if not value:
        return []
    keyword = "CodeValue" if len(value) <= 16 else "LongCodeValue"
    meaning = meaning.replace("\\", "/")[:64]
    return [{keyword: value, "CodingSchemeDesignator": scheme[:16], "CodeMeaning": meaning}]


def issuer_sequence(segment: Segment, field: int) -> list[Attributes]:
    """Of an EI."""
    local, universal, kind = (segment.text(field, component) for component in (2, 3, 4))
    item: Attributes = {"LocalNamespaceEntityID": local} if local else {}
    if universal and kind.isalnum():
        item |= {"UniversalEntityID": universal, "UniversalEntityIDType": kind}
    return [item] if item else []


def date_and_time(
    value: str, field: str, time_zone: str | None = None, *, as_written: bool = False
) -> tuple[str, str]:
    """In the hub's time zone, from the value's own offset or else from the sender's `time_zone`."""
    if value in ("", NULL):
        return value, value
    invalid = InvalidOrder(
        f"{field}: {value!r} is no time stamp, such as 202604231430.", field=field
    )
    if not (found := _TIMESTAMP.fullmatch(value)):
        raise invalid
    day, clock, sign, hours, minutes, utc = found.groups()
    if as_written or not clock or not (sign or utc or time_zone):
        return day, clock
    try:
        zone: tzinfo
        if sign or utc:
            offset = timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
            zone = timezone(-offset if sign == "-" else offset)
        else:
            zone = ZoneInfo(time_zone or "")
        written = datetime.strptime(day + clock.ljust(6, "0"), "%Y%m%d%H%M%S").replace(tzinfo=zone)
        local = written.astimezone()
    except (ValueError, OverflowError, OSError):
        raise invalid from None
    return f"{local:%Y%m%d}", f"{local:%H%M%S}"


def converted_measurement(value: str, factor: str | None) -> str:
    if not (factor and re.fullmatch(r"\d{1,6}(\.\d+)?", value, re.ASCII)):
        return NULL if value == NULL else ""
    return f"{round(Decimal(value) * Decimal(factor), 3).normalize():f}"
