"""Parse and compare dates, times and their ranges (PS3.4 C.2.2.2.1, C.2.2.2.5).

A value becomes a fixed-width string of digits, which sorts in time order. A value that omits its
smaller parts stands for a whole period: 0930 runs from 09:30:00 to 09:30:59.999999.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

EARLIEST = {"DA": "00000101", "TM": "000000000000", "DT": "00000101000000000000"}
LATEST = {"DA": "99991231", "TM": "235960999999", "DT": "99991231235960999999"}

_TIME = r"(?:[01]\d|2[0-3])(?:[0-5]\d(?:(?:[0-5]\d|60)(?:\.\d{0,6})?)?)?"
_MONTH = r"(?:0[1-9]|1[0-2])"
_DAY = r"(?:0[1-9]|[12]\d|3[01])"
_PATTERNS = {
    "DA": re.compile(rf"(\d{{4}}{_MONTH}{_DAY})()", re.ASCII),
    "TM": re.compile(rf"({_TIME})()", re.ASCII),
    "DT": re.compile(
        rf"(\d{{4}}(?:{_MONTH}(?:{_DAY}(?:{_TIME})?)?)?)([+-](?:0\d|1[0-4])[0-5]\d)?", re.ASCII
    ),
}
_OLD_SEPARATORS = {"DA": ".", "TM": ":", "DT": " "}  # ACR-NEMA wrote 1997.04.24 and 09:30:00


@dataclass(frozen=True, slots=True)
class Moment:
    """A DA, TM or DT value as fixed-width digits, with its offset from UTC if it states one."""

    digits: str
    utc_offset: str = ""

    def is_after(self, other: "Moment") -> bool:
        if self.utc_offset and other.utc_offset and self.utc_offset != other.utc_offset:
            with suppress(ValueError, OverflowError):
                return self._in_utc() > other._in_utc()
        return self.digits > other.digits

    def _in_utc(self) -> tuple[datetime, str]:
        day = datetime.fromisoformat(f"{self.digits[:6]}01T{self.digits[8:12]}{self.utc_offset}")
        return day + timedelta(days=int(self.digits[6:8]) - 1), self.digits[12:]


@dataclass(frozen=True, slots=True)
class Period:
    """A range of moments that includes both ends."""

    start: Moment
    end: Moment

    def includes(self, moment: Moment) -> bool:
        return not (self.start.is_after(moment) or moment.is_after(self.end))


def read_moment(value: str, vr: str, fill: dict[str, str] = EARLIEST) -> Moment | None:
    """Parse a value, or return None if it is invalid. Omitted digits are taken from `fill`."""
    match = _PATTERNS[vr].fullmatch(value.replace(_OLD_SEPARATORS[vr], ""))
    if not match:
        return None
    digits = match[1].replace(".", "")
    return Moment(digits + fill[vr][len(digits) :], match[2] or "")


def read_period(key: str, vr: str) -> Period | None:
    """Parse a single value or a range, or return None if it is invalid.

    Each hyphen is tried as the separator, because in a DT a hyphen may also start a UTC offset.
    """
    splits = [(key[:index], key[index + 1 :]) for index, char in enumerate(key) if char == "-"]
    for first, last in ((key, key), *splits):
        start = read_moment(first.strip(), vr) if first else Moment(EARLIEST[vr])
        end = read_moment(last.strip(), vr, LATEST) if last else Moment(LATEST[vr])
        if start and end:
            return Period(start, end)
    return None
