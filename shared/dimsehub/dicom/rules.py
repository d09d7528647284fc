"""Apply a peer's header rules to a data set."""

from collections.abc import Sequence

from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, declared_in, text, to_attributes
from dimsehub.dicom.charsets import LATIN1, UTF8, character_set
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.uids import EXPLICIT
from dimsehub.settings import Rule

_CHARACTER_SET = tag_of(CHARACTER_SET)


def apply_rules(rules: Sequence[Rule], elements: Elements) -> bool:
    """Change the elements in place, and say whether any did change."""
    changes = [_apply(rule, elements) for rule in rules]
    return any(changes)


def text_of(elements: Elements, keyword: str) -> str:
    tags = (_CHARACTER_SET, tag_of(keyword))
    return text(to_attributes({t: elements[t] for t in tags if t in elements}, EXPLICIT), keyword)


def set_text(elements: Elements, keyword: str, value: str) -> None:
    set_attributes(elements, {keyword: value})


def set_attributes(elements: Elements, attributes: Attributes) -> None:
    """If the data set's character set cannot hold them, the data set moves to one that can."""
    declared = text_of(elements, CHARACTER_SET)
    for candidate in (declared, *(() if declared else (LATIN1,)), UTF8):
        try:
            fresh = declared_in(attributes, candidate)
        except UnicodeEncodeError:
            continue
        if candidate == UTF8 != declared:  # undeclared text is Latin-1 already
            _recode(elements, declared, UTF8)
        if candidate == declared:
            fresh.pop(_CHARACTER_SET, None)
        elements |= fresh
        return


def _apply(rule: Rule, elements: Elements) -> bool:
    if rule.remove_private:
        return _remove(elements, None)
    if rule.remove:
        return _remove(elements, tag_of(rule.remove))
    keyword = rule.set or rule.fill or rule.map or ""
    old = text_of(elements, keyword)
    new = rule.values.get(old) if rule.map else None if rule.fill and old else rule.to
    if new is None or (new == old and tag_of(keyword) in elements):
        return False
    set_text(elements, keyword, new)
    return True


def _remove(elements: Elements, tag: int | None) -> bool:
    """At every depth. With no tag, all that is private."""
    gone = [each for each in elements if (each & 0x10000 if tag is None else each == tag)]
    for each in gone:
        del elements[each]
    nested = [_remove(item, tag) for _, v in elements.values() if isinstance(v, list) for item in v]
    return bool(gone) or any(nested)


def _recode(elements: Elements, old: str, new: str) -> None:
    for tag, (vr, value) in elements.items():
        if isinstance(value, list):
            for item in value:
                if _CHARACTER_SET not in item:
                    _recode(item, old, new)
        elif vr in CUSTOMIZABLE_CHARSET_VR and isinstance(value, bytes):
            decoded = character_set(old).decode(value, vr).rstrip(" ")
            elements[tag] = Element(vr, character_set(new).encode(decoded, vr))
