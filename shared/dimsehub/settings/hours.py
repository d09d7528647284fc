"""The hours of the week in which something may happen, such as "19:00-07:00"."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Annotated

from pydantic import AfterValidator

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY = 24 * 60
_WEEK = 7 * _DAY
_TIME = r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)"
_DAY_NAME = rf"({'|'.join(_DAYS)})"
_PERIOD = re.compile(rf"(?:{_DAY_NAME}(?:-{_DAY_NAME})?)? ?(?:{_TIME}-{_TIME})?")


@dataclass(frozen=True)
class Hours:
    """Periods that repeat each week, in the local time of the hub.

    The hours follow the clock on the wall. When daylight saving time skips the start of a period,
    the period starts as soon as the clock has jumped, and an hour that occurs twice counts twice.
    Each period is its start in minutes after Monday 00:00, and its length in minutes.
    """

    periods: tuple[tuple[int, int], ...]

    @classmethod
    def parse(cls, text: str) -> "Hours":
        """Read "19:00-07:00" or "Mon-Fri 19:00-07:00, Sat-Sun", or raise `ValueError`."""
        return cls(tuple(period for part in text.split(",") for period in _parse_periods(part)))

    def includes(self, time: datetime, zone: tzinfo | None = None) -> bool:
        """Return whether `time` is within the hours. `zone` replaces the local time zone."""
        return not self._minutes_to_wait(time.astimezone(zone))

    def next_start(self, time: datetime, zone: tzinfo | None = None) -> datetime:
        """Return the first moment from `time` on that is within the hours."""
        time = time.astimezone(UTC)
        while minutes := self._minutes_to_wait(time.astimezone(zone)):
            # Clocks are changed on a quarter of an hour, so no step passes over a change.
            step = min(minutes, 15 - time.minute % 15)
            time = time.replace(second=0, microsecond=0) + timedelta(minutes=step)
        return time

    def seconds_to_wait(self) -> float:
        """Return the time until the hours begin, or 0 if they include this moment."""
        now = datetime.now(UTC)
        return (self.next_start(now) - now).total_seconds()

    def _minutes_to_wait(self, local: datetime) -> int:
        minute = local.weekday() * _DAY + local.hour * 60 + local.minute
        if any((minute - start) % _WEEK < length for start, length in self.periods):
            return 0
        return min((start - minute) % _WEEK for start, _ in self.periods)


def _parse_periods(text: str) -> list[tuple[int, int]]:
    plain = re.sub(r" ?[-–] ?", "-", " ".join(text.lower().split()))
    match = _PERIOD.fullmatch(plain) if plain else None
    if not match:
        raise ValueError(
            f"{text.strip()!r} is not a period of time. "
            'Write the hours as "19:00-07:00" or as "Mon-Fri 19:00-07:00, Sat-Sun"'
        )
    first_day, last_day, *times = match.groups()
    start, length = 0, _DAY
    if times[0]:
        start = int(times[0]) * 60 + int(times[1])
        end = int(times[2]) * 60 + int(times[3])
        length = end - start if end > start else (end - start) % _DAY
        if not length:
            raise ValueError(
                f'{text.strip()!r} ends when it starts. For the whole day, write "00:00-24:00"'
            )
    first = _DAYS.index(first_day) if first_day else 0
    last = _DAYS.index(last_day or first_day) if first_day else 6
    days = range(first, first + (last - first) % 7 + 1)
    return [((day * _DAY + start) % _WEEK, length) for day in days]


def _check_hours(text: str) -> str:
    Hours.parse(text)
    return text.strip()


# The type of a setting, or of a field of a call or a job. It stays text, for `Hours.parse`.
HoursText = Annotated[str, AfterValidator(_check_hours)]
