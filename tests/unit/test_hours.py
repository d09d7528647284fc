"""The hours in which the hub may send or fetch."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dimsehub.settings.hours import Hours

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    ("hours", "now", "start"),
    [
        ("19:00-07:00", "2026-01-05T12:00:30+01", "2026-01-05T19:00+01"),
        ("19:00-07:00", "2026-01-05T06:59:59+01", "2026-01-05T06:59:59+01"),
        ("19:00 – 7:00", "2026-01-05T07:00+01", "2026-01-05T19:00+01"),
        ("00:00-24:00", "2026-01-05T23:59+01", "2026-01-05T23:59+01"),
        ("Fri 19:00-07:00", "2026-01-10T03:00+01", "2026-01-10T03:00+01"),
        ("Mon-Fri 19:00-07:00", "2026-01-10T07:00+01", "2026-01-12T19:00+01"),
        ("Sun 22:00-02:00", "2026-01-12T01:00+01", "2026-01-12T01:00+01"),
        ("mon-fri 19:00-07:00, Sat-Sun", "2026-01-11T12:00+01", "2026-01-11T12:00+01"),
        ("Sat-Mon", "2026-01-13T00:00+01", "2026-01-17T00:00+01"),
        # The clock jumps from 02:00 to 03:00 on 29 March, and back to 02:00 on 25 October.
        ("02:30-04:00", "2026-03-29T01:00+01", "2026-03-29T03:00+02"),
        ("02:10-02:50", "2026-03-29T01:00+01", "2026-03-30T02:10+02"),
        ("07:00-08:00", "2026-03-28T23:00+01", "2026-03-29T07:00+02"),
        ("02:10-02:20", "2026-10-25T02:40+02", "2026-10-25T02:10+01"),
    ],
)
def test_the_next_start_follows_the_local_clock(hours: str, now: str, start: str) -> None:
    found = Hours.parse(hours).next_start(datetime.fromisoformat(now), BERLIN)
    assert found == datetime.fromisoformat(start)


@given(
    start=st.integers(0, 1439),
    length=st.integers(1, 1439),
    minutes=st.integers(0, 2 * 1440),
    day=st.sampled_from(["2026-03-28", "2026-10-24", "2026-04-03"]),
    zone=st.sampled_from(["Europe/Berlin", "Australia/Lord_Howe", "Asia/Kathmandu"]),
)
def test_the_next_start_is_the_first_minute_whose_clock_time_fits(
    start: int, length: int, minutes: int, day: str, zone: str
) -> None:
    first, last = (f"{each // 60 % 24:02}:{each % 60:02}" for each in (start, start + length))
    now = expected = datetime.fromisoformat(day).replace(tzinfo=UTC) + timedelta(minutes=minutes)
    while True:
        clock = f"{expected.astimezone(ZoneInfo(zone)):%H:%M}"
        if first <= clock < last if first < last else not last <= clock < first:
            break
        expected += timedelta(minutes=1)
    assert Hours.parse(f"{first}-{last}").next_start(now, ZoneInfo(zone)) == expected


@pytest.mark.parametrize("text", ["", "19-7", "25:00-07:00", "7:00-7:00", "24:30-1:00", "Sat,"])
def test_invalid_hours_are_refused_with_an_example(text: str) -> None:
    with pytest.raises(ValueError, match=r'(?i)write .*"\d\d:00-\d\d:00"'):
        Hours.parse(text)
