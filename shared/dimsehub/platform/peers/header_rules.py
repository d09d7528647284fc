"""Apply a peer's header rules to a data set."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime

from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    Attributes,
    items,
    text,
    vr_of_keyword,
)
from dimsehub.dicom.element_text import decode_selected, encode_in_charset_of
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.query.matching import Matcher
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.settings import Rule
from dimsehub.settings.peers import tag_pattern

_CHARACTER_SET = tag_of(CHARACTER_SET)
_TIME_FORMATS = {"DA": "%Y%m%d", "TM": "%H%M%S", "DT": "%Y%m%d%H%M%S"}
_AGE_UNITS = {"": "Y", "Y": "Y", "J": "Y", "A": "Y", "M": "M", "W": "W", "D": "D", "T": "D"}
_SEXES = dict.fromkeys(("F", "FEMALE", "W", "WEIBLICH"), "F")
_SEXES |= dict.fromkeys(("M", "MALE", "MÄNNLICH"), "M")
_SEXES |= dict.fromkeys(("O", "OTHER", "D", "DIVERS"), "O")


def apply_rules(rules: Sequence[Rule], elements: Elements, now: datetime | None = None) -> bool:
    """Change the elements in place, and say whether any did change."""
    local = (now or datetime.now(UTC)).astimezone()
    changes = [_apply(rule, elements, local) for rule in rules if _holds(rule, elements)]
    return any(changes)


def _holds(rule: Rule, elements: Elements) -> bool:
    def match(keys: dict[str, str]) -> bool:
        matcher = Matcher({**keys}, MatchOptions(empty_values=True))
        return matcher.matches(decode_selected(elements, elements, *keys))

    return (not rule.when or match(rule.when)) and not (rule.unless and match(rule.unless))


def _apply(rule: Rule, elements: Elements, now: datetime) -> bool:
    if rule.remove_private:
        return _remove(elements, lambda tag: bool(tag & 0x10000))
    if rule.remove_tags:
        pattern = re.compile("|".join(map(tag_pattern, rule.remove_tags)))
        return _remove(elements, lambda tag: bool(pattern.match(f"{tag:08X}")))
    if rule.add_item:
        return _add_item(elements, rule.add_item, {**rule.values})
    keyword, tag, has_changed = rule.keyword, tag_of(rule.keyword), False
    nested = _nested(elements, elements) if rule.remove or rule.in_sequences else ()
    for holder, owner in [(elements, elements), *(each for each in nested if tag in each[0])]:
        old = text(decode_selected(holder, owner, keyword), keyword)
        if rule.if_between and not _is_between(old, *rule.if_between):
            continue
        if rule.remove:
            has_changed |= holder.pop(tag, None) is not None
        elif (new := _new_value(rule, old, now)) is not None and (new != old or tag not in holder):
            holder |= encode_in_charset_of(owner, {keyword: new})
            has_changed = True
    return has_changed


def _new_value(rule: Rule, old: str, now: datetime) -> str | None:
    if rule.map:
        return rule.values.get(old)
    if (rule.fill and old) or ((rule.replace or rule.repair) and not old):
        return None
    if rule.repair:
        return _valid_age(old) if rule.repair == "PatientAge" else _SEXES.get(old.upper(), "")
    return now.strftime(_TIME_FORMATS[vr_of_keyword(rule.keyword)]) if rule.to_now else rule.to


def _valid_age(age: str) -> str:
    """Empty if it cannot be read. A unit is known by its first letter, in English or German."""
    parts = re.fullmatch(r"0*([0-9]{1,3}) *([A-Z]?)[A-Z]*\.?", age.upper())
    return f"{parts[1]:0>3}{_AGE_UNITS[parts[2]]}" if parts and parts[2] in _AGE_UNITS else ""


def _is_between(value: str, lowest: float, highest: float) -> bool:
    try:
        return lowest <= float(value) <= highest
    except ValueError:
        return False


def _add_item(elements: Elements, keyword: str, item: Attributes) -> bool:
    if item in items(decode_selected(elements, elements, keyword), keyword):
        return False
    fresh, earlier = encode_in_charset_of(elements, item), elements.get(tag_of(keyword))
    kept = earlier.value if earlier and isinstance(earlier.value, list) else []
    elements[tag_of(keyword)] = Element("SQ", [*kept, fresh])
    return True


def _nested(elements: Elements, owner: Elements) -> Iterator[tuple[Elements, Elements]]:
    """Each item at every depth, with the data set whose character set it is in."""
    for _, value in elements.values():
        for item in value if isinstance(value, list) else ():
            yield item, (own := item if _CHARACTER_SET in item else owner)
            yield from _nested(item, own)


def _remove(elements: Elements, is_meant: Callable[[int], bool]) -> bool:
    """At every depth."""
    holders = [elements, *(item for item, _ in _nested(elements, elements))]
    gone = [(holder, tag) for holder in holders for tag in holder if is_meant(tag)]
    for holder, tag in gone:
        del holder[tag]
    return bool(gone)
