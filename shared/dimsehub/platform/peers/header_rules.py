"""Apply a peer's header rules (`rules_in` and `rules_out`) to a data set."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime

import structlog

from dimsehub.dicom.attribute_paths import Item, parse_path
from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    SINGLE_VALUED_VRS,
    Attributes,
    items,
    text,
    vr_of_keyword,
)
from dimsehub.dicom.element_text import decode_selected, encode_in_charset_of
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.settings import Rule
from dimsehub.settings.dicom_values import check_value
from dimsehub.settings.header_rules import tag_pattern
from dimsehub.util.patterns import Pattern

log = structlog.get_logger()

_CHARACTER_SET = tag_of(CHARACTER_SET)
_TIME_FORMATS = {"DA": "%Y%m%d", "TM": "%H%M%S", "DT": "%Y%m%d%H%M%S"}
# By the first letter of the unit, in English or German.
_AGE_UNITS = {"": "Y", "Y": "Y", "J": "Y", "A": "Y", "M": "M", "W": "W", "D": "D", "T": "D"}
_SEXES = dict.fromkeys(("F", "FEMALE", "W", "WEIBLICH"), "F")
_SEXES |= dict.fromkeys(("M", "MALE", "MÄNNLICH"), "M")
_SEXES |= dict.fromkeys(("O", "OTHER", "D", "DIVERS"), "O")


def apply_rules(
    rules: Sequence[Rule],
    elements: Elements,
    now: datetime | None = None,
    *,
    limits: Limits = DEFAULT_LIMITS,
) -> bool:
    """Apply the rules in order and in place, and return whether anything changed."""
    local_time = (now or datetime.now(UTC)).astimezone()
    changes = [
        _apply(rule, elements, local_time, limits)
        for rule in rules
        if _conditions_match(rule, elements, limits)
    ]
    return any(changes)


def _conditions_match(rule: Rule, elements: Elements, limits: Limits) -> bool:
    """Return whether the rule's `when` and `unless` conditions allow it to be applied."""
    if not (rule.when or rule.unless):
        return True
    return rule.matcher().matches(Item.of(elements, limits=limits))


def _apply(rule: Rule, elements: Elements, now: datetime, limits: Limits) -> bool:
    if rule.remove_private:
        return _remove(elements, lambda tag: bool(tag & 0x10000))
    if rule.remove_tags:
        pattern = re.compile("|".join(map(tag_pattern, rule.remove_tags)))
        return _remove(elements, lambda tag: bool(pattern.match(f"{tag:08X}")))
    if rule.add_item:
        return _add_item(elements, rule.add_item, {**rule.values})
    keyword = rule.keyword
    tag = tag_of(keyword)
    has_changed = False
    copied = _copied_value(rule, elements, limits)
    nested = _nested_items(elements, elements) if rule.remove or rule.in_sequences else ()
    for data_set, owner in [(elements, elements), *(pair for pair in nested if tag in pair[0])]:
        old = text(decode_selected(data_set, owner, keyword), keyword)
        if rule.if_between and not _is_between(old, *rule.if_between):
            continue
        if rule.remove:
            has_changed |= data_set.pop(tag, None) is not None
        elif (new := _new_value(rule, old, copied, now)) is not None and (
            new != old or tag not in data_set
        ):
            data_set |= encode_in_charset_of(owner, {keyword: new})
            has_changed = True
    return has_changed


def _copied_value(rule: Rule, elements: Elements, limits: Limits) -> str:
    """Return the first value that the source of a `copy` gives, or else an empty string."""
    if not rule.copy_from:
        return ""
    texts = Item.of(elements, limits=limits).texts_at(parse_path(rule.copy_from))
    return next(filter(None, map(Pattern(rule.regex).extract, texts) if rule.regex else texts), "")


def _if_valid(keyword: str, value: str) -> str | None:
    """Return a computed value, or None if it is invalid. To shorten an ID would falsify it."""
    try:
        check_value(keyword, value)
    except ValueError:
        log.warning("a header rule was skipped, because its result is invalid", attribute=keyword)
        return None
    return value


def _new_value(rule: Rule, old: str, copied: str, now: datetime) -> str | None:
    """Return the value that a rule sets, or None if it leaves the attribute alone."""
    keyword = rule.keyword
    if rule.copy_from:
        return _if_valid(keyword, copied) if copied else None
    if rule.map:
        return rule.values.get(old)
    if (rule.fill and old) or ((rule.replace or rule.repair) and not old):
        return None
    if rule.regex is not None:
        pattern = Pattern(rule.regex)
        values = [old] if vr_of_keyword(keyword) in SINGLE_VALUED_VRS else old.split("\\")
        new = "\\".join(pattern.replace(value, rule.to or "") for value in values)
        return None if new == old else _if_valid(keyword, new)
    if rule.repair:
        return _valid_age(old) if rule.repair == "PatientAge" else _SEXES.get(old.upper(), "")
    return now.strftime(_TIME_FORMATS[vr_of_keyword(rule.keyword)]) if rule.to_now else rule.to


def _valid_age(age: str) -> str:
    """Rewrite an age in the AS format, such as 045Y. The result is empty if it is unreadable."""
    parts = re.fullmatch(r"0*([0-9]{1,3}) *([A-Z]?)[A-Z]*\.?", age.upper())
    return f"{parts[1]:0>3}{_AGE_UNITS[parts[2]]}" if parts and parts[2] in _AGE_UNITS else ""


def _is_between(value: str, lowest: float, highest: float) -> bool:
    try:
        return lowest <= float(value) <= highest
    except ValueError:
        return False


def _add_item(elements: Elements, keyword: str, item: Attributes) -> bool:
    """Append an item to a sequence unless it already has an equal one."""
    if item in items(decode_selected(elements, elements, keyword), keyword):
        return False
    new_item = encode_in_charset_of(elements, item)
    earlier = elements.get(tag_of(keyword))
    kept = earlier.value if earlier and isinstance(earlier.value, list) else []
    elements[tag_of(keyword)] = Element("SQ", [*kept, new_item])
    return True


def _nested_items(elements: Elements, owner: Elements) -> Iterator[tuple[Elements, Elements]]:
    """Yield each item at every depth, with the data set that declares its character set."""
    for _, value in elements.values():
        for item in value if isinstance(value, list) else ():
            item_owner = item if _CHARACTER_SET in item else owner
            yield item, item_owner
            yield from _nested_items(item, item_owner)


def _remove(elements: Elements, matches: Callable[[int], bool]) -> bool:
    """Remove the matching tags at every depth, and return whether there were any."""
    data_sets = [elements, *(item for item, _ in _nested_items(elements, elements))]
    removals = [(data_set, tag) for data_set in data_sets for tag in data_set if matches(tag)]
    for data_set, tag in removals:
        del data_set[tag]
    return bool(removals)
