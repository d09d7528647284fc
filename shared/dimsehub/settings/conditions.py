"""The conditions `when` and `unless` of routes and header rules, and how they are tested.

The settings keep conditions as plain tables. `Conditions.parse` turns one into objects.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any, Self

from dimsehub.dicom.attribute_paths import AttributeName, Item, parse_path
from dimsehub.dicom.query.matching import EMPTY_VALUE, InvalidKey, Matcher, is_universal
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.settings.dicom_values import as_dicom_text, check_keyword
from dimsehub.util.patterns import Pattern

_TEST_KEYS = frozenset({"min", "max", "regex"})
_AGE_UNITS_IN_A_YEAR = {"Y": Decimal(1), "M": Decimal(12), "W": Decimal(52), "D": Decimal(365)}
_ANY_TEXT = "SeriesDescription"  # a private attribute is matched like this one
_MAX_SHOWN = 80


@dataclass(frozen=True)
class KeyTest:
    """An attribute must match a key, as in a C-FIND. Backslashes separate alternatives."""

    name: AttributeName
    key: str
    matcher: Matcher

    @classmethod
    def parse(cls, name: AttributeName, key: str) -> Self:
        try:
            options = MatchOptions(empty_values=True)
            return cls(name, key, Matcher({name.keyword or _ANY_TEXT: key}, options))
        except InvalidKey as error:
            raise ValueError(str(error)) from None

    def holds(self, item: Item) -> bool:
        if self.matcher.matches({self.name.keyword or _ANY_TEXT: item.text(self.name)}):
            return True
        if self.name.keyword:
            return False
        # The VR of a private attribute is not known in advance, and 1000 must equal 1000.0.
        numbers = {as_number(each) for each in self.key.split("\\")} - {None}
        return any(as_number(value) in numbers for value in item.values(self.name))

    def __str__(self) -> str:
        if self.key == EMPTY_VALUE:
            return "is empty"
        return "matches " + " or ".join(f'"{each}"' for each in self.key.split("\\"))


@dataclass(frozen=True)
class ValueTest:
    """One of an attribute's values must be in a range, and must contain a regular expression."""

    name: AttributeName
    lowest: Decimal | None
    highest: Decimal | None
    pattern: Pattern | None

    @classmethod
    def parse(cls, name: AttributeName, table: Mapping[str, object]) -> Self:
        if not table or table.keys() - _TEST_KEYS:
            raise ValueError(
                f"{name.text} is not a sequence, so its table must have `min`, `max` or `regex`, "
                "and nothing else"
            )
        limits = {key: as_number(str(table[key])) for key in ("min", "max") if key in table}
        if None in limits.values():
            raise ValueError(f"`min` and `max` of {name.text} must be numbers")
        expression = table.get("regex")
        if not isinstance(expression, str | None):
            raise ValueError(f"`regex` of {name.text} must be text in quotes")
        pattern = None if expression is None else Pattern(expression)
        return cls(name, limits.get("min"), limits.get("max"), pattern)

    @property
    def has_range(self) -> bool:
        return self.lowest is not None or self.highest is not None

    def holds(self, item: Item) -> bool:
        return any(map(self.accepts, item.values(self.name)))

    def accepts(self, value: str) -> bool:
        if self.pattern and not self.pattern.is_found_in(value):
            return False
        if not self.has_range:
            return True
        number = _age_in_years(value) if self.name.vr == "AS" else as_number(value)
        return (
            number is not None
            and (self.lowest is None or number >= self.lowest)
            and (self.highest is None or number <= self.highest)
        )

    def __str__(self) -> str:
        parts = [
            f"is at least {self.lowest}" if self.lowest is not None else "",
            f"is at most {self.highest}" if self.highest is not None else "",
            f"matches the regular expression '{self.pattern.expression}'" if self.pattern else "",
        ]
        return " and ".join(filter(None, parts))


@dataclass(frozen=True)
class SequenceTest:
    """One item of a sequence must meet all of the nested conditions."""

    name: AttributeName
    nested: "Conditions"

    def holds(self, item: Item) -> bool:
        return any(map(self.nested.hold, item.items(self.name)))

    def __str__(self) -> str:
        return f"has an item in which {self.nested}"


Test = KeyTest | ValueTest | SequenceTest


@dataclass(frozen=True)
class Conditions:
    """Tests that must all hold. An attribute that is absent or empty matches only `""` and `*`."""

    tests: tuple[Test, ...]

    @classmethod
    def parse(cls, table: Mapping[str, Any]) -> "Conditions":
        """Read a table of the settings, or raise `ValueError`."""
        tests: list[Test] = []
        sequences: dict[AttributeName, dict[str, Any]] = {}
        for path, value in table.items():
            name, *rest = parse_checked_path(path)
            if rest:
                value = {".".join(each.text for each in rest): value}
            if not isinstance(value, dict):
                tests.append(_key_test(name, value))
            elif name.vr == "SQ" or (name.vr == "UN" and value.keys() - _TEST_KEYS):
                if not value or value.keys() & _TEST_KEYS:
                    raise _sequence_error(name)
                sequences.setdefault(name, {}).update(value)
            else:
                tests.append(ValueTest.parse(name, value))
        tests += [SequenceTest(name, cls.parse(nested)) for name, nested in sequences.items()]
        return cls(tuple(tests))

    @property
    def tags(self) -> frozenset[int]:
        """The top-level tags that must be read from an instance."""
        return frozenset(tag for test in self.tests for tag in test.name.possible_tags())

    def hold(self, item: Item) -> bool:
        return all(test.holds(item) for test in self.tests)

    def failures(self, item: Item) -> Iterator[str]:
        """Explain each test that fails. The text quotes values, so it may hold patient data."""
        for test in self.tests:
            if test.holds(item):
                continue
            if isinstance(test, SequenceTest):
                found = "it has no such item" if item.items(test.name) else "it is absent or empty"
            elif value := item.text(test.name):
                found = f'it is "{value[:_MAX_SHOWN]}{"…" * (len(value) > _MAX_SHOWN)}"'
            else:
                found = "it is absent or empty"
            yield f"`when` requires that {test.name.text} {test}, but {found}."

    def __str__(self) -> str:
        return " and ".join(f"{test.name.text} {test}" for test in self.tests)


def parse_checked_path(path: str) -> list[AttributeName]:
    """Parse the name of an attribute, and suggest a keyword if one is misspelt."""
    if re.fullmatch(r"[A-Za-z][\w.]*", path):
        for part in path.split("."):
            if not re.fullmatch(r"[0-9A-Fa-f]{8}", part):
                check_keyword(part)
    return parse_path(path)


def as_number(text: str) -> Decimal | None:
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() else None


def matches_everything(test: Test) -> bool:
    return isinstance(test, KeyTest) and is_universal(test.key)


def _key_test(name: AttributeName, value: object) -> KeyTest:
    if name.vr == "SQ":
        raise _sequence_error(name)
    return KeyTest.parse(name, str(as_key_or_table(value)))


def as_key_or_table(value: object) -> str | dict[str, Any]:
    """Turn a TOML number or list into the text of a key, and leave a table as it is."""
    key = as_dicom_text(value)
    has_table = isinstance(value, list) and any(isinstance(each, dict | list) for each in value)
    if has_table or not isinstance(key, str | dict):
        raise ValueError("give text, a number, a list of those, or one table such as { max = 2 }")
    return key


def _sequence_error(name: AttributeName) -> ValueError:
    return ValueError(
        f"{name.text} is a sequence. Name an attribute in it, as in {name.text}.CodeValue"
    )


def _age_in_years(age: str) -> Decimal | None:
    """Return an age such as 018M in years. Some devices leave out the unit of years."""
    parts = re.fullmatch(r"([0-9]{1,3})([YMWD]?)", age)
    return Decimal(parts[1]) / _AGE_UNITS_IN_A_YEAR[parts[2] or "Y"] if parts else None
