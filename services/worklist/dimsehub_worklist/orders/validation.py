"""Convert the values of drafts to DICOM's form, and report those that are invalid."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import SINGLE_VALUED_VRS, Attributes, Value, text, vr_of_keyword
from dimsehub.dicom.query.times import read_moment
from dimsehub_worklist.orders.dates import UNAMBIGUOUS, date_readings, read_time, split_time, today
from dimsehub_worklist.orders.drafts import Draft, InvalidOrder, raise_any
from dimsehub_worklist.orders.keywords import is_multi_valued, parse_keyword

MAX_LENGTHS = {"AE": 16, "CS": 16, "DS": 16, "SH": 16, "LO": 64, "PN": 64, "ST": 1024, "LT": 10240}

# For each VR: the pattern of a valid value, and the advice for an invalid one.
_FORMATS = {
    "AE": (r"[ -~]+", "Use only ASCII characters in an AE title."),
    "CS": (r"[A-Z0-9 _]+", "Use only capital letters, digits, spaces and underscores."),
    "AS": (r"\d{3}[DWMY]", "Write an age as three digits and D, W, M or Y, such as 045Y."),
    "DS": (r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", "Use a number with no unit."),
    "IS": (r"[+-]?\d{1,9}", "Use a whole number."),
    "US": (r"[0-5]?\d{1,4}", "Use a whole number."),
}
_TEXT_VRS = frozenset({"SH", "LO", "PN", "UC", *SINGLE_VALUED_VRS})
_SEXES = {
    **dict.fromkeys(("M", "MALE"), "M"),
    **dict.fromkeys(("F", "FEMALE", "W"), "F"),  # W is German: weiblich
    **dict.fromkeys(("O", "OTHER", "D"), "O"),  # D is German: divers
    **dict.fromkeys(("U", "UNKNOWN"), ""),
}
_SCIENTIFIC_NOTATION = re.compile(r"\d([.,]\d+)?E\+\d\d")
_INVISIBLE = re.compile("[\u200b\u2060\ufeff\u00ad]")
_CONTROL = re.compile("[\x00-\x08\x0b\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffd]")


class _InvalidValue(Exception):
    """A value cannot be converted. The message does not yet say where the value is."""


def normalize_drafts(drafts: Sequence[Draft], date_order: str | None = None) -> None:
    """Convert the drafts' values in place, or raise `InvalidOrder` with the invalid ones.

    The drafts must come from one source, because all dates of one attribute are assumed to have the
    same order of day, month and year.
    """
    problems: list[InvalidOrder] = []
    drafts_by_date_keyword: dict[str, list[Draft]] = defaultdict(list)
    for draft in drafts:
        _move_times_out_of_dates(draft.attributes)
        for keyword, value in draft.attributes.items():
            if value and isinstance(value, str) and vr_of_keyword(keyword) == "DA":
                drafts_by_date_keyword[keyword].append(draft)
                continue
            try:
                draft.attributes[keyword] = _normalize_value(keyword, value)
            except _InvalidValue as error:
                problems.append(draft.problem(keyword, str(error)))
    for keyword, with_date in drafts_by_date_keyword.items():
        problems += _normalize_dates(keyword, with_date, date_order)
    raise_any(problems)


def _move_times_out_of_dates(attributes: Attributes) -> None:
    """Where a date also has a time, move that to the matching time attribute if it is empty."""
    for keyword, value in list(attributes.items()):
        if isinstance(value, str) and vr_of_keyword(keyword) == "DA":
            attributes[keyword], time = split_time(_clean_text(value))
            time_keyword = parse_keyword(keyword.replace("Date", "Time"))
            # Spreadsheets add midnight to every date, so midnight means that there is no time.
            has_time = bool(time) and read_time(time) != "000000"
            if has_time and time_keyword and not text(attributes, time_keyword).strip():
                attributes[time_keyword] = time


def _normalize_dates(
    keyword: str, drafts: list[Draft], date_order: str | None
) -> Iterator[InvalidOrder]:
    """Convert one date attribute in all drafts, and yield an error for each unclear date.

    A date that has only one reading, such as 25/04/2026, decides the date order of its column.
    """
    now = today()
    values = [text(draft.attributes, keyword) for draft in drafts]
    all_readings = [date_readings(value, "Birth" in keyword, now) for value in values]
    if date_order:
        possible_orders = {date_order}
    else:
        possible_orders = {"dmy", "mdy", "ymd"}
        for readings in all_readings:
            if readings and UNAMBIGUOUS not in readings:
                possible_orders &= readings.keys()
    for draft, value, readings in zip(drafts, values, all_readings, strict=True):
        usable = readings.keys() & {UNAMBIGUOUS, *possible_orders}
        days = sorted({day for order in usable for day in readings[order]})
        if len(days) == 1:
            draft.attributes[keyword] = days[0]
        else:
            yield draft.problem(keyword, _date_error(value, readings, days, date_order))


def _date_error(
    value: str, readings: dict[str, list[str]], days: list[str], date_order: str | None
) -> str:
    choices = " or ".join(f"{day[:4]}-{day[4:6]}-{day[6:]}" for day in days)
    if not readings and len(value) == 5 and value.isdecimal():
        return f"{value!r} may be a spreadsheet's day number. Format the column as dates."
    if not readings:
        return f"{value!r} is not a valid date. Use the format YYYYMMDD or YYYY-MM-DD."
    if not days and date_order:
        return f"{value!r} is not a valid date with --date-order {date_order}."
    if not days:
        return (
            f"{value!r} is in a column that mixes day-first and month-first dates. "
            "Use the format YYYY-MM-DD."
        )
    if len({day[2:] for day in days}) == 1:  # they differ only in the century
        return f"{value!r} can be {choices}. Write the year with four digits."
    options = " or ".join(f"--date-order {order}" for order in readings)
    return f"{value!r} can be {choices}. Choose with {options}."


def _normalize_value(keyword: str, value: Value) -> Value:
    if isinstance(value, list):
        return [normalized for item in value if (normalized := _normalize_item(item))]
    vr = vr_of_keyword(keyword)
    value = _clean_text(value)
    if not value:
        return [] if vr == "SQ" else ""
    if _CONTROL.search(value):
        raise _InvalidValue(f"{value!r} contains a control character or a damaged letter.")
    if vr in SINGLE_VALUED_VRS:
        return _normalize_single(keyword, vr, re.sub(r"\r\n|\r|\n", "\r\n", value))
    parts = " ".join(value.split()).split("\\")
    if len(parts) > 1 and not is_multi_valued(keyword):
        raise _InvalidValue(f"{value!r} contains a backslash, which DICOM does not allow here.")
    return "\\".join(_normalize_single(keyword, vr, part.strip()) for part in parts if part.strip())


def _normalize_item(item: Attributes) -> Attributes:
    """Return a sequence item in DICOM's form, without its empty values."""
    normalized = {keyword: _normalize_value(keyword, value) for keyword, value in item.items()}
    return {keyword: value for keyword, value in normalized.items() if value}


def _clean_text(value: str) -> str:
    if not value.isascii():
        value = unicodedata.normalize("NFC", _INVISIBLE.sub("", value))
    return value.strip()


def _normalize_single(keyword: str, vr: str, value: str) -> str:
    """Return one value in the form that its VR requires (PS3.5 Table 6.2-1)."""
    if vr == "TM":
        if not (time := read_time(value)):
            raise _InvalidValue(f"{value!r} is not a valid time. Use the format HHMM or HH:MM.")
        return time
    if keyword == "PatientSex":
        if value.upper() not in _SEXES:
            raise _InvalidValue(f"{value!r} is not a valid sex. Use M, F or O.")
        return _SEXES[value.upper()]
    if vr in ("CS", "AS"):
        value = value.upper()
    elif vr == "DS":
        value = value.replace(",", ".")
    _check_format(vr, value)
    # In a person's name, the limit applies to each of the three component groups.
    length = max(map(len, value.split("="))) if vr == "PN" else len(value)
    if length > MAX_LENGTHS.get(vr, length):
        raise _InvalidValue(
            f"{value!r} has {length} characters, and DICOM allows {MAX_LENGTHS[vr]}."
        )
    return value


def _check_format(vr: str, value: str) -> None:
    if vr in _FORMATS:
        pattern, advice = _FORMATS[vr]
        if not re.fullmatch(pattern, value, re.ASCII):
            raise _InvalidValue(f"{value!r} is invalid. {advice}")
    elif vr in ("DA", "DT"):
        if not read_moment(value, vr):
            raise _InvalidValue(f"{value!r} is not a valid date. Use the format YYYYMMDD.")
    elif vr not in _TEXT_VRS and vr != "UI":
        raise _InvalidValue(f"An order cannot have an attribute of VR {vr}. Remove it.")
    elif _SCIENTIFIC_NOTATION.fullmatch(value):
        raise _InvalidValue(
            f"A spreadsheet has rounded this value to {value}. Format the column as text."
        )
    elif vr == "UI" and not (uids.is_usable_uid(value) and re.fullmatch(r"\d+(\.\d+)+", value)):
        raise _InvalidValue(f"{value!r} is not a valid UID. Leave it empty to have one generated.")
