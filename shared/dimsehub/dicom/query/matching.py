"""Match the keys of a C-FIND identifier against decoded attributes (PS3.4 C.2.2.2)."""

import fnmatch
import re
from collections.abc import Callable, Container
from decimal import Decimal, InvalidOperation

from dimsehub.dicom.attributes import (
    SINGLE_VALUED_VRS,
    Attributes,
    Value,
    items,
    text,
    vr_of_keyword,
)
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.dicom.query.names import name_groups, name_words, sound_of
from dimsehub.dicom.query.times import EARLIEST, Moment, Period, read_moment, read_period
from dimsehub.errors import DimsehubError

EMPTY_VALUE = '""'  # the key that matches only an empty value (C.2.2.2.7)
_NUMERIC_VRS = frozenset({"IS", "DS", "US", "SS", "UL", "SL", "UV", "SV", "FL", "FD"})
_TIME_FORMATS = {"DA": "YYYYMMDD", "TM": "HHMMSS", "DT": "YYYYMMDDHHMMSS"}

Test = Callable[[str], bool]


class InvalidKey(DimsehubError):
    """A matching key has a value that is invalid for its VR."""

    def __init__(self, keyword: str, expected: str) -> None:
        super().__init__(f"{keyword} must be {expected}")
        self.keyword = keyword


def is_universal(key: Value) -> bool:
    """Return whether a key matches everything, so that it only requests a value (C.2.2.2.3)."""
    if isinstance(key, list):
        return all(is_universal(value) for item in key for value in item.values())
    return not key.strip("\\") or any(set(part) == {"*"} for part in key.split("\\"))


def has_wildcard(key: str) -> bool:
    return "*" in key or "?" in key


def values_of(keyword: str, value: str) -> list[str]:
    """Split an attribute's text into its non-empty values."""
    if vr_of_keyword(keyword) in SINGLE_VALUED_VRS:
        return [value] if value else []
    return [part for part in value.split("\\") if part]


class Matcher:
    """Compares entities, such as studies or worklist items, with the keys of one identifier.

    An entity that has no value for a keyword in `unknown_matches` matches any key for it. The
    standard requires this for an archive's required keys (PS3.4 C.2.2.1.2), but not for a
    worklist's (K.2.2.1.1.1). Raises `InvalidKey`.
    """

    def __init__(
        self, keys: Attributes, options: MatchOptions, unknown_matches: Container[str] = ()
    ) -> None:
        self._keys = keys
        self._options = options
        self._unknown_matches = unknown_matches
        self._nested = {
            keyword: Matcher(key[0], options)
            for keyword, key in keys.items()
            if isinstance(key, list) and key and key[0]
        }
        matching_keys = {keyword: key for keyword, key in keys.items() if not is_universal(key)}
        self._tests = self._pop_date_time_pairs(matching_keys) if options.combined_date_time else []
        self._tests += [self._key_test(keyword, key) for keyword, key in matching_keys.items()]

    def matches(self, entity: Attributes) -> bool:
        return all(test(entity) for test in self._tests)

    def select(self, entity: Attributes) -> Attributes:
        """Build the response: each key with the entity's value, and only the matching items."""
        selected: Attributes = {}
        for keyword, key in self._keys.items():
            if nested := self._nested.get(keyword):
                entity_items = items(entity, keyword)
                selected[keyword] = [
                    nested.select(item) for item in entity_items if nested.matches(item)
                ]
            else:
                selected[keyword] = entity.get(keyword, [] if isinstance(key, list) else "")
        return selected

    def _key_test(self, keyword: str, key: Value) -> Callable[[Attributes], bool]:
        """Build the test of an entity for one key."""
        if isinstance(key, list):  # sequence matching (C.2.2.2.6)
            nested = self._nested.get(keyword, Matcher({}, self._options))
            return lambda entity: any(nested.matches(item) for item in items(entity, keyword))
        if key == EMPTY_VALUE and self._options.empty_values:  # C.2.2.2.7
            return lambda entity: not text(entity, keyword)
        tests = [self._value_test(keyword, value) for value in values_of(keyword, key)]
        # One of the key's values must match, as for a list of UIDs (C.2.2.2.2). All must match if
        # multiple value matching was negotiated (C.2.2.2.8).
        needs_all = self._options.multiple_values and vr_of_keyword(keyword) != "UI"
        combine = all if needs_all else any

        def test(entity: Attributes) -> bool:
            values = values_of(keyword, text(entity, keyword))
            if not values:
                return keyword in self._unknown_matches
            # It is enough that one of the entity's values matches (C.2.2.3).
            return combine(any(map(matches, values)) for matches in tests)

        return test

    def _value_test(self, keyword: str, key: str) -> Test:
        """Build the test of one attribute value for one value of a key, as its VR requires."""
        vr = vr_of_keyword(keyword)
        if vr in _TIME_FORMATS:
            return _time_test(parse_range_key(keyword, key), vr)
        if vr in _NUMERIC_VRS:
            number = _number(key)
            if number is None:
                raise InvalidKey(keyword, "a number")
            return lambda value: _number(value) == number
        if vr == "PN":
            literal = _name_test(key)
            if not self._options.fuzzy_names:
                return literal
            fuzzy = _fuzzy_name_test(key)
            return lambda name: literal(name) or fuzzy(name)
        return key.__eq__ if vr == "UI" else _wildcard_test(key)

    def _pop_date_time_pairs(self, keys: Attributes) -> list[Callable[[Attributes], bool]]:
        """Remove date and time range pairs from `keys`, and return their tests (C.2.2.2.5.4)."""
        tests = []
        for date_keyword in [keyword for keyword in keys if keyword.endswith("Date")]:
            time_keyword = date_keyword.removesuffix("Date") + "Time"
            dates, times = text(keys, date_keyword), text(keys, time_keyword)
            if "-" in dates and "-" in times and "\\" not in dates + times:
                tests.append(
                    self._period_test(
                        date_keyword,
                        parse_range_key(date_keyword, dates),
                        time_keyword,
                        parse_range_key(time_keyword, times),
                    )
                )
                del keys[date_keyword], keys[time_keyword]
        return tests

    def _period_test(
        self, date_keyword: str, dates: Period, time_keyword: str, times: Period
    ) -> Callable[[Attributes], bool]:
        period = Period(
            Moment(dates.start.digits + times.start.digits),
            Moment(dates.end.digits + times.end.digits),
        )

        def test(entity: Attributes) -> bool:
            day = read_moment(text(entity, date_keyword), "DA")
            time_of_day = read_moment(text(entity, time_keyword), "TM")
            if day is None:
                return not text(entity, date_keyword) and date_keyword in self._unknown_matches
            if time_of_day is None and time_keyword in self._unknown_matches:
                return dates.includes(day)
            return period.includes(
                Moment(day.digits + (time_of_day.digits if time_of_day else EARLIEST["TM"]))
            )

        return test


def parse_range_key(keyword: str, key: str) -> Period:
    """Parse a date, time or range key, or raise `InvalidKey`."""
    vr = vr_of_keyword(keyword)
    period = read_period(key, vr)
    if period is None:
        raise InvalidKey(keyword, f"{_TIME_FORMATS[vr]} or a range")
    return period


def _time_test(period: Period, vr: str) -> Test:
    def test(value: str) -> bool:
        moment = read_moment(value, vr)
        if moment and vr == "TM" and period.start.is_after(period.end):  # across midnight
            return not (period.start.is_after(moment) and moment.is_after(period.end))
        return moment is not None and period.includes(moment)

    return test


def _number(value: str) -> Decimal | None:
    try:
        number = Decimal(value)
    except InvalidOperation:
        return None
    return number if number.is_finite() else None


def _wildcard_test(key: str) -> Test:
    if not has_wildcard(key):
        return key.__eq__
    # fnmatch's expression does not backtrack, however many stars there are.
    pattern = re.compile(fnmatch.translate(key.replace("[", "[[]")))
    return lambda value: pattern.match(value) is not None


def _name_test(key: str) -> Test:
    """Build a literal test for a person name.

    A key with one component group may match any group of the name. A key with several is matched
    group by group.
    """
    tests = [_name_group_test(group) for group in name_groups(key)]

    def test(name: str) -> bool:
        groups = name_groups(name)
        if len(tests) == 1:
            return any(map(tests[0], groups))
        return all(matches(group) for matches, group in zip(tests, [*groups, "", ""], strict=False))

    return test


def _name_group_test(key: str) -> Test:
    test = _wildcard_test(key or "*")
    # "Doe^*" also finds "Doe", whose empty components are not written.
    return lambda group: any(test(group + "^" * n) for n in range(key.count("^") + 1))


def _fuzzy_name_test(key: str) -> Test:
    """Build a test that each word of the key is spelt or sounds like some word of the name."""
    key_words = [(_wildcard_test(word), sound_of(word)) for word in name_words(key)]

    def test(name: str) -> bool:
        words = name_words(name)
        sounds = {sound_of(word) for word in words} - {""}
        return bool(key_words) and all(
            sound in sounds or any(map(is_spelt_as, words)) for is_spelt_as, sound in key_words
        )

    return test
