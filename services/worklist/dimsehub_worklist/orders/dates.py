"""Dates and times as people and spreadsheets spell them."""

import re
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache

# The first letters of each month in English, German, French, Spanish and Italian.
_MONTHS = {
    start: number
    for number, starts in enumerate(
        (
            *("jan jän ene gen", "feb fév fev", "mar mär mrz", "apr avr abr", "may mai mag"),
            *("jun juin giu", "jul juil lug", "aug aoû aou ago", "sep set", "oct okt ott"),
            *("nov", "dec dez déc dic"),
        ),
        1,
    )
    for start in starts.split()
}
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b\.?,?\s*", re.I)
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
_WITH_TIME = re.compile(rf"(.+?),?(?:T|\s+)({_CLOCK})\s*(?:Z|UTC|[+-]\d\d(?::?\d\d)?)?", re.I)
_TIME = re.compile(
    r"(\d{1,2})(?:[:.h]?(\d\d)(?:[:.]?(\d\d)(?:[.,](\d{1,6})\d*)?)?)?\s*(?:([ap])\.?m\.?|h|uhr)?",
    re.I | re.ASCII,
)
_OLDEST = 125


def today() -> date:
    return datetime.now().astimezone().date()


def split_time(value: str) -> tuple[str, str]:
    """The date and the time of a value that may hold both. The clock is taken as it is written."""
    found = _WITH_TIME.fullmatch(value) or re.fullmatch(r"(\d{8})[T ]?(\d{4}|\d{6})", value)
    return (found[1], found[2]) if found else (value, "")


@lru_cache(maxsize=4096)
def date_readings(value: str, is_birth: bool, now: date) -> dict[str, list[str]]:
    """The days that it can mean in each order of day, month and year. "" is any order."""
    value = _WEEKDAY.sub("", value)
    if re.fullmatch(r"\d{8}", value, re.ASCII):
        parts = [value[:4], value[4:6], value[6:]]
    else:
        parts = re.findall(r"[0-9]+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", value))
    if len(parts) != 3:
        return {}
    if len(parts[0]) == 4 and parts[0].isdecimal():
        orders = {"": "ymd"}
    elif not parts[0].isdecimal():
        orders = {"": "mdy"}
    elif not parts[1].isdecimal() or (value.count(".") >= 2 and len(parts[2]) == 4):
        orders = {"": "dmy"}  # nobody who writes dots puts the month first
    else:
        orders = {order: order for order in (("dmy",) if "." in value else ("dmy", "mdy", "ymd"))}
    readings = {
        name: _days(dict(zip(order, parts, strict=True)), is_birth, now)
        for name, order in orders.items()
    }
    return {name: days for name, days in readings.items() if days}


def _days(parts: dict[str, str], is_birth: bool, now: date) -> list[str]:
    year, month, day = parts["y"], parts["m"].lower(), parts["d"]
    if not (year.isdecimal() and day.isdecimal() and len(year) in (2, 4) and len(day) <= 2):
        return []
    number = int(month) if month.isdecimal() else _MONTHS.get(month[:4], _MONTHS.get(month[:3], 0))
    years = [int(year)] if len(year) == 4 else [2000 + int(year), 1900 + int(year)]
    found = []
    for each in years[: 2 if is_birth else 1]:
        with suppress(ValueError, OverflowError):
            meant = date(each, number, int(day))
            could_be_born = meant <= now and now.year - each <= _OLDEST
            # Test patients and anatomical specimens are born long before any exam.
            if each >= (1000 if is_birth else 1800) and (
                len(year) == 4 or not is_birth or could_be_born
            ):
                found.append(f"{meant:%Y%m%d}")
    return found


@lru_cache(maxsize=4096)
def read_time(value: str) -> str | None:
    """As HHMMSS, with the fraction if it is not zero."""
    if re.fullmatch(r"\d{3}|\d{5}", value):
        value = "0" + value  # a spreadsheet has taken it for a number
    if not (found := _TIME.fullmatch(value)):
        return None
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    if half := (found[5] or "").lower():
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if half == "p" else 0)
    fraction = (found[4] or "").rstrip("0")
    is_real = hour < 24 and minute < 60 and second <= 60
    return (
        f"{hour:02}{minute:02}{second:02}{'.' if fraction else ''}{fraction}" if is_real else None
    )
