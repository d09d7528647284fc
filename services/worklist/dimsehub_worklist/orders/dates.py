"""Parse dates and times in the formats that people and spreadsheets use."""

import re
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache

UNAMBIGUOUS = ""  # in place of a date order, for a date whose format shows its order

# The first letters of each month in English, German, French, Spanish and Italian.
_MONTH_PREFIXES = (
    *("jan jän ene gen", "feb fév fev", "mar mär mrz", "apr avr abr", "may mai mag"),
    *("jun juin giu", "jul juil lug", "aug aoû aou ago", "sep set", "oct okt ott"),
    *("nov", "dec dez déc dic"),
)
_MONTHS = {
    prefix: number
    for number, prefixes in enumerate(_MONTH_PREFIXES, 1)
    for prefix in prefixes.split()
}
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b\.?,?\s*", re.I)
_TIME_OF_DAY = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
_WITH_TIME = re.compile(rf"(.+?),?(?:T|\s+)({_TIME_OF_DAY})\s*(?:Z|UTC|[+-]\d\d(?::?\d\d)?)?", re.I)
_TIME = re.compile(
    r"(\d{1,2})(?:[:.h]?(\d\d)(?:[:.]?(\d\d)(?:[.,](\d{1,6})\d*)?)?)?\s*(?:([ap])\.?m\.?|h|uhr)?",
    re.I | re.ASCII,
)
_MAX_AGE_YEARS = 125


def today() -> date:
    return datetime.now().astimezone().date()


def split_time(value: str) -> tuple[str, str]:
    """Split a value into its date and its time, which may be empty. A time zone is ignored."""
    match = _WITH_TIME.fullmatch(value) or re.fullmatch(r"(\d{8})[T ]?(\d{4}|\d{6})", value)
    return (match[1], match[2]) if match else (value, "")


@lru_cache(maxsize=4096)
def date_readings(value: str, is_birth: bool, now: date) -> dict[str, list[str]]:
    """Return the days (YYYYMMDD) that a value can mean, by date order.

    A key is "dmy", "mdy", "ymd" or `UNAMBIGUOUS`. A birth date with a two-digit year can mean two
    days in one date order.
    """
    value = _WEEKDAY.sub("", value)
    if re.fullmatch(r"\d{8}", value, re.ASCII):
        parts = [value[:4], value[4:6], value[6:]]
    else:
        parts = re.findall(r"[0-9]+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", value))
    if len(parts) != 3:
        return {}
    if len(parts[0]) == 4 and parts[0].isdecimal():
        orders = {UNAMBIGUOUS: "ymd"}
    elif not parts[0].isdecimal():
        orders = {UNAMBIGUOUS: "mdy"}
    elif not parts[1].isdecimal() or (value.count(".") >= 2 and len(parts[2]) == 4):
        orders = {UNAMBIGUOUS: "dmy"}  # a date with dots never has the month first
    elif "." in value:
        orders = {"dmy": "dmy"}
    else:
        orders = {order: order for order in ("dmy", "mdy", "ymd")}
    readings = {
        name: _possible_days(dict(zip(order, parts, strict=True)), is_birth, now)
        for name, order in orders.items()
    }
    return {name: days for name, days in readings.items() if days}


def _possible_days(parts: dict[str, str], is_birth: bool, now: date) -> list[str]:
    year, month, day = parts["y"], parts["m"].lower(), parts["d"]
    if not (year.isdecimal() and day.isdecimal() and len(year) in (2, 4) and len(day) <= 2):
        return []
    number = int(month) if month.isdecimal() else _MONTHS.get(month[:4], _MONTHS.get(month[:3], 0))
    if len(year) == 4:
        years = [int(year)]
    else:
        years = [2000 + int(year), 1900 + int(year)] if is_birth else [2000 + int(year)]
    # Test patients and anatomical specimens may have birth dates centuries ago.
    earliest_year = 1000 if is_birth else 1800
    is_century_unknown = is_birth and len(year) == 2
    days = []
    for full_year in years:
        with suppress(ValueError, OverflowError):
            candidate = date(full_year, number, int(day))
            could_be_alive = candidate <= now and now.year - full_year <= _MAX_AGE_YEARS
            if full_year >= earliest_year and (could_be_alive or not is_century_unknown):
                days.append(f"{candidate:%Y%m%d}")
    return days


@lru_cache(maxsize=4096)
def read_time(value: str) -> str | None:
    """Return a time as HHMMSS, with its fraction unless that is zero, or None if it is invalid."""
    if re.fullmatch(r"\d{3}|\d{5}", value):
        value = "0" + value  # a spreadsheet has dropped the leading zero
    if not (match := _TIME.fullmatch(value)):
        return None
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if meridiem := (match[5] or "").lower():
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if meridiem == "p" else 0)
    if hour >= 24 or minute >= 60 or second > 60:
        return None
    time = f"{hour:02}{minute:02}{second:02}"
    fraction = (match[4] or "").rstrip("0")
    return f"{time}.{fraction}" if fraction else time
