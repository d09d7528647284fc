"""Refuse conditions that can never match, since a route with one would silently send nothing.

The checks are cautious, because they stop the hub from starting. A list is refused only if none of
its values can match, and a value is not refused for its length, since devices exceed the limits.
"""

import re
from decimal import ROUND_CEILING
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from dimsehub.dicom.attribute_paths import AttributeName
from dimsehub.dicom.attributes import SINGLE_VALUED_VRS
from dimsehub.dicom.query.matching import EMPTY_VALUE, has_wildcard, parse_range_key
from dimsehub.settings.conditions import (
    Conditions,
    KeyTest,
    SequenceTest,
    Test,
    ValueTest,
    as_key_or_table,
    as_number,
    matches_everything,
)
from dimsehub.settings.dicom_values import FIRST_DATA_SET_TAG

_BULK_VRS = ("OB", "OD", "OF", "OL", "OV", "OW")
_INTEGER_VRS = ("IS", "US", "SS", "UL", "SL", "UV", "SV")
_TIME_VRS = ("DA", "TM", "DT")
# These exist only in queries. Each has the attribute that an instance has instead, if there is one.
_QUERY_KEYS = {
    "ModalitiesInStudy": "Modality",
    "SOPClassesInStudy": "SOPClassUID",
    **dict.fromkeys(("NumberOfStudyRelatedSeries", "NumberOfStudyRelatedInstances"), ""),
    **dict.fromkeys(("NumberOfSeriesRelatedInstances", "NumberOfPatientRelatedStudies"), ""),
    **dict.fromkeys(("NumberOfPatientRelatedSeries", "NumberOfPatientRelatedInstances"), ""),
}


def _check_table(table: dict[str, Any]) -> dict[str, Any]:
    _check_conditions(Conditions.parse(table))
    return table


_Condition = Annotated[str | dict[str, Any], BeforeValidator(as_key_or_table)]
ConditionTable = Annotated[dict[str, _Condition], AfterValidator(_check_table)]


def check_unless(when: Conditions, unless: Conditions) -> None:
    """Raise `ValueError` if `unless` excludes everything that `when` selects."""
    if unless.tests and _implies(when, unless):
        raise ValueError(
            f"it can never match, because `unless` ({unless}) excludes every instance that "
            "the other conditions select. Narrow `unless`, or remove it"
        )


def _check_conditions(conditions: Conditions) -> None:
    for test in conditions.tests:
        if isinstance(test, SequenceTest):
            _check_conditions(test.nested)
        elif problem := _why_it_never_matches(test):
            raise ValueError(f"the condition on {test.name.text} can never match. {problem}")


def _why_it_never_matches(test: KeyTest | ValueTest) -> str:
    if matches_everything(test) or (isinstance(test, KeyTest) and test.key == EMPTY_VALUE):
        return ""
    if problem := _problem_with_attribute(test.name):
        return problem
    if isinstance(test, ValueTest):
        return _problem_with_range(test) if test.has_range else ""
    values = [test.key] if test.name.vr in SINGLE_VALUED_VRS else test.key.split("\\")
    problems = [_problem_with_value(test.name, value) for value in values if value]
    return problems[0] if all(problems) else ""


def _problem_with_attribute(name: AttributeName) -> str:
    if isinstance(name.tag, int) and name.tag < FIRST_DATA_SET_TAG:
        return "It is not part of the data set. For the AE titles, use `calling` and `called`"
    if name.text in _QUERY_KEYS:
        remedy = f"Use {other}" if (other := _QUERY_KEYS[name.text]) else "Remove it"
        return f"It is a query key, which instances do not have. {remedy}"
    if name.vr in _BULK_VRS and name.keyword:
        return "It is binary data, which cannot be tested. Remove it"
    return ""


def _problem_with_range(test: ValueTest) -> str:
    vr = test.name.vr
    if vr in _TIME_VRS:
        example = "190000-070000" if vr == "TM" else "20260101-20261231"
        return f'It is not a number. Write its range as "{example}"'
    if vr in ("PN", "UI"):
        return "It is not a number, so remove `min` and `max`"
    if test.lowest is None or test.highest is None:
        return ""
    if test.lowest > test.highest:
        return "`min` is greater than `max`. Swap them"
    if vr in _INTEGER_VRS and test.lowest.to_integral_value(ROUND_CEILING) > test.highest:
        return "It is a whole number, and there is none from `min` to `max`. Widen the range"
    return ""


def _problem_with_value(name: AttributeName, value: str) -> str:
    vr = name.vr
    if vr in _TIME_VRS:
        period = parse_range_key(name.keyword, value) if name.keyword else None
        is_reversed = vr != "TM" and period and period.start.is_after(period.end)
        return f'The range "{value}" ends before it starts. Swap its ends' if is_reversed else ""
    if (number := as_number(value)) is not None and vr in _INTEGER_VRS:
        return (
            ""
            if number == number.to_integral_value()
            else f"It is a whole number, and {value} is not"
        )
    if vr == "UI" and has_wildcard(value):
        return "Wildcards do not work in a UID. Use { regex = '…' }"
    if vr == "UI" and value.isalpha():
        return f'"{value}" is not a UID. Give the UID, or name a SOP class in `sop_classes`'
    if vr == "CS" and re.search("[,;|]", value):
        codes = ", ".join(f'"{each.strip()}"' for each in re.split("[,;|]", value))
        return f"To allow several values, write a list: [{codes}]"
    if vr == "CS" and value != value.upper():
        return (
            f'Its values are in upper case, so write "{value.upper()}". For a device that '
            "breaks this rule, use { regex = '(?i)…' }"
        )
    if vr in ("AE", "CS", "LO", "SH", "UI") and value != value.strip(" "):
        return f'Spaces around a value are ignored, so write "{value.strip()}"'
    return ""


def _implies(given: Conditions, wanted: Conditions) -> bool:
    """Return whether each instance that meets `given` is certain to meet `wanted`."""
    return all(
        matches_everything(test)
        or any(each.name.tag == test.name.tag and _test_implies(each, test) for each in given.tests)
        for test in wanted.tests
    )


def _test_implies(given: Test, wanted: Test) -> bool:
    match given, wanted:
        case SequenceTest(nested=given_nested), SequenceTest(nested=wanted_nested):
            return _implies(given_nested, wanted_nested)
        case KeyTest(key=given_key), KeyTest(key=wanted_key):
            return {*given_key.split("\\")} <= {*wanted_key.split("\\")}
        case KeyTest(key=key), ValueTest(pattern=None) as limits:
            return all(map(limits.accepts, key.split("\\")))
        case ValueTest() as inner, ValueTest() as outer:
            return _is_within(inner, outer)
    return False


def _is_within(inner: ValueTest, outer: ValueTest) -> bool:
    if outer.pattern and outer.pattern.expression != (inner.pattern and inner.pattern.expression):
        return False
    if outer.lowest is not None and (inner.lowest is None or inner.lowest < outer.lowest):
        return False
    return outer.highest is None or (inner.highest is not None and inner.highest <= outer.highest)
