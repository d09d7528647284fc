"""Bring the values of drafts into DICOM's form, or say which cannot be brought there."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import SINGLE_VALUED_VRS, Attributes, Value, text, vr_of_keyword
from dimsehub.dicom.query.times import read_moment
from dimsehub_worklist.orders.dates import date_readings, read_time, split_time, today
from dimsehub_worklist.orders.drafts import Draft, InvalidOrder, raise_any
from dimsehub_worklist.orders.keywords import is_multi_valued, parse_keyword

MAX_LENGTHS = {"AE": 16, "CS": 16, "DS": 16, "SH": 16, "LO": 64, "PN": 64, "ST": 1024, "LT": 10240}

_FORMS = {
    "AE": (r"[ -~]+", "an AE title has ASCII characters only"),
    "CS": (r"[A-Z0-9 _]+", "it is a code of capitals, digits and spaces"),
    "AS": (r"\d{3}[DWMY]", "an age is written as 045Y"),
    "DS": (r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", "it is a number, with no unit"),
    "IS": (r"[+-]?\d{1,9}", "it is a whole number"),
    "US": (r"[0-5]?\d{1,4}", "it is a whole number"),
}
_TEXT_VRS = frozenset({"SH", "LO", "PN", "UC", *SINGLE_VALUED_VRS})
_SEXES = {"M": "M", "F": "F", "O": "O", "MALE": "M", "FEMALE": "F", "OTHER": "O", "W": "F"}
_SEXES |= {"D": "O", "U": "", "UNKNOWN": ""}
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d\d")
_INVISIBLE = re.compile("[\u200b\u2060\ufeff\u00ad]")
_CONTROL = re.compile("[\x00-\x08\x0b\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffd]")


class _Unfit(Exception):
    pass


def normalize_drafts(drafts: Sequence[Draft], date_order: str | None = None) -> None:
    """Change them in place. The drafts are of one source, which spells its dates in one order."""
    problems: list[InvalidOrder] = []
    dated: dict[str, list[Draft]] = defaultdict(list)
    for draft in drafts:
        _split_times(draft.attributes)
        for keyword, value in draft.attributes.items():
            if value and isinstance(value, str) and vr_of_keyword(keyword) == "DA":
                dated[keyword].append(draft)
                continue
            try:
                draft.attributes[keyword] = _fitted(keyword, value)
            except _Unfit as error:
                problems.append(draft.problem(keyword, f"{error}."))
    for keyword, having in dated.items():
        problems += _read_dates(keyword, having, date_order)
    raise_any(problems)


def _split_times(attributes: Attributes) -> None:
    for keyword, value in list(attributes.items()):
        if isinstance(value, str) and vr_of_keyword(keyword) == "DA":
            attributes[keyword], clock = split_time(_trimmed(value))
            time = parse_keyword(keyword.replace("Date", "Time"))
            # Spreadsheets give every date a midnight.
            if (
                clock
                and time
                and read_time(clock) != "000000"
                and not text(attributes, time).strip()
            ):
                attributes[time] = clock


def _read_dates(
    keyword: str, drafts: list[Draft], date_order: str | None
) -> Iterator[InvalidOrder]:
    """A date that can be read in one order only, as 25/04/2026, settles its column."""
    values, now = [text(draft.attributes, keyword) for draft in drafts], today()
    readings = [date_readings(value, "Birth" in keyword, now) for value in values]
    orders = {date_order} if date_order else {"dmy", "mdy", "ymd"}
    if not date_order:
        orders = orders.intersection(*(each for each in readings if each and "" not in each))
    for draft, value, each in zip(drafts, values, readings, strict=True):
        fitting = [days for order, days in each.items() if not order or order in orders]
        days = sorted({day for some in fitting for day in some})
        if len(days) == 1:
            draft.attributes[keyword] = days[0]
        else:
            yield draft.problem(keyword, _why_no_date(value, each, days, date_order))


def _why_no_date(
    value: str, readings: dict[str, list[str]], days: list[str], date_order: str | None
) -> str:
    choices = " or ".join(f"{day[:4]}-{day[4:6]}-{day[6:]}" for day in days)
    if not readings and len(value) == 5 and value.isdecimal():
        return f"{value!r} may be a spreadsheet's day number. Format the column as dates."
    if not readings:
        return f"{value!r} is no date. Write it as 2026-04-23."
    if not days and date_order:
        return f"{value!r} is no date in the order of --date-order {date_order}."
    if not days:
        return f"{value!r} is in a column that mixes orders of day and month. Use 2026-04-23."
    if len({day[2:] for day in days}) == 1:
        return f"{value!r} can be {choices}. Write the year with four digits."
    options = " or ".join(f"--date-order {order}" for order in readings)
    return f"{value!r} can be {choices}. Say which with {options}."


def _fitted(keyword: str, value: Value) -> Value:
    if isinstance(value, list):
        items = ({k: fit for k, v in item.items() if (fit := _fitted(k, v))} for item in value)
        return [item for item in items if item]
    vr, value = vr_of_keyword(keyword), _trimmed(value)
    if not value:
        return [] if vr == "SQ" else ""
    if _CONTROL.search(value):
        raise _Unfit(f"{value!r} holds a control character or a damaged letter")
    if vr in SINGLE_VALUED_VRS:
        return _one(keyword, vr, re.sub(r"\r\n|\r|\n", "\r\n", value))
    parts = " ".join(value.split()).split("\\")
    if len(parts) > 1 and not is_multi_valued(keyword):
        raise _Unfit(f"{value!r} holds a backslash, which DICOM does not allow here")
    return "\\".join(_one(keyword, vr, part.strip()) for part in parts if part.strip())


def _trimmed(value: str) -> str:
    return (
        value if value.isascii() else unicodedata.normalize("NFC", _INVISIBLE.sub("", value))
    ).strip()


def _one(keyword: str, vr: str, value: str) -> str:
    if vr == "TM":
        if not (time := read_time(value)):
            raise _Unfit(f"{value!r} is no time. Write it as 14:30")
        return time
    if keyword == "PatientSex":
        if value.upper() not in _SEXES:
            raise _Unfit(f"{value!r} is none of M, F and O")
        return _SEXES[value.upper()]
    value = (
        value.upper() if vr in ("CS", "AS") else value.replace(",", ".") if vr == "DS" else value
    )
    if vr in _FORMS:
        if not re.fullmatch(_FORMS[vr][0], value, re.ASCII):
            raise _Unfit(f"{value!r} will not do: {_FORMS[vr][1]}")
    elif vr in ("DA", "DT"):
        if not read_moment(value, vr):
            raise _Unfit(f"{value!r} is no date. Write it as 20260423")
    elif vr not in _TEXT_VRS and vr != "UI":
        raise _Unfit(f"an order cannot hold a value of VR {vr}")
    elif _ROUNDED.fullmatch(value):
        raise _Unfit(f"a spreadsheet has rounded this to {value}. Format the column as text")
    elif vr == "UI" and not (uids.is_usable(value) and re.fullmatch(r"\d+(\.\d+)+", value)):
        raise _Unfit(f"{value!r} is no UID. Leave it empty to have one made")
    length = max(map(len, value.split("="))) if vr == "PN" else len(value)
    if length > MAX_LENGTHS.get(vr, length):
        raise _Unfit(f"{value!r} has {length} characters, and DICOM allows {MAX_LENGTHS[vr]}")
    return value
