"""This module turns a profile's modules into pydicom elements, and fills their placeholders."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydicom import DataElement, Dataset, config
from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.tag import Tag

from dimsehub.errors import UsageError
from dimsehub_emulator.objects.irradiation import decimal_string
from dimsehub_emulator.profiles.objects import PRIVATE_BLOCK, PRIVATE_ELEMENT, TAG

# The value for each placeholder. A fact is text, a number, bytes, or a list of numbers or of
# sequence items. A function is called only when its fact is needed. None omits the attribute.
Facts = Mapping[str, Any]

_PLACEHOLDER = re.compile(r"\{(\w+)(?:\|([^{}]*(?:\{\w+\}[^{}]*)*))?\}")
_INTEGER_VRS = ("US", "SS", "UL", "SL", "IS")
_BINARY_DTYPES = {"OW": "<u2", "OF": "<f4", "OL": "<u4"}


class VerbatimItem(dict[str, Any]):
    """This sequence item comes from a peer or a user, so braces in it are not placeholders."""


def look_up_fact(name: str, facts: Facts) -> Any:
    """Return a fact. A DICOM keyword without a value gives "", and any other name is an error."""
    if name not in facts and name not in keyword_dict:
        raise UsageError(
            f"The profile uses {{{name}}}, which is not a fact of this kind of object."
        )
    found = facts.get(name, "")
    return found() if callable(found) else found


def fill_placeholders(value: Any, facts: Facts) -> Any:
    """Replace `{fact}` and `{fact|default}`. Placeholders inside a fact's value are not replaced.

    A value that is only one placeholder keeps the type of its fact.
    """
    if not isinstance(value, str):
        return value

    def resolve(match: re.Match[str]) -> Any:
        fact = look_up_fact(match[1], facts)
        is_empty = fact is None or (isinstance(fact, str | list) and not fact)
        return fill_placeholders(match[2], facts) if is_empty and match[2] is not None else fact

    if whole := _PLACEHOLDER.fullmatch(value):
        fact = resolve(whole)
        is_items = isinstance(fact, list) and fact and isinstance(fact[0], dict)
        return [VerbatimItem(each) for each in fact] if is_items else fact
    if not _PLACEHOLDER.search(value):
        return value
    return _PLACEHOLDER.sub(lambda match: as_text(resolve(match)), value).rstrip("\\")


def as_text(value: Any) -> str:
    """Format a value as DICOM text, with a backslash between multiple values."""
    if isinstance(value, list | tuple):
        return "\\".join(map(as_text, value))
    if isinstance(value, float):
        return decimal_string(value)
    return "" if value is None else str(value)


def apply_module(data_set: Dataset, module: Mapping[str, Any], facts: Facts | None) -> None:
    """Add or replace the module's attributes. If `facts` is None, no placeholder is filled."""
    for key, source in module.items():
        if block := PRIVATE_BLOCK.fullmatch(key):
            private_block = data_set.private_block(int(block[1], 16), block[2], create=True)
            for name, value in source.items():
                number, vr = PRIVATE_ELEMENT.findall(name)[0]
                _set_element(data_set, private_block.get_tag(int(number, 16)), vr, value, facts)
        elif explicit_tag := TAG.fullmatch(key):
            _set_element(
                data_set, int(explicit_tag[1] + explicit_tag[2], 16), explicit_tag[3], source, facts
            )
        else:
            vr = dictionary_VR(key)
            _set_element(data_set, keyword_dict[key], "OW" if "OW" in vr else vr[:2], source, facts)


def _set_element(data_set: Dataset, tag: int, vr: str, source: Any, facts: Facts | None) -> None:
    value = source if facts is None else fill_placeholders(source, facts)
    if value is None or value is False:
        data_set.pop(tag, None)
        return
    if vr == "SQ":
        items = []
        for each in value or ():
            item = Dataset()
            items.append(item)
            apply_module(item, each, None if isinstance(each, VerbatimItem) else facts)
        data_set[tag] = DataElement(tag, vr, items)
        return
    if isinstance(value, list):
        value = [each if facts is None else fill_placeholders(each, facts) for each in value]
    try:
        data_set[tag] = DataElement(tag, vr, _to_vr(vr, value), validation_mode=config.IGNORE)
    except (ValueError, OverflowError):  # for example, a worklist has text where a number belongs
        data_set[tag] = DataElement(tag, vr, None)


def _to_vr(vr: str, value: Any) -> Any:
    if isinstance(value, bytes):
        return value
    if vr == "OB":
        return bytes.fromhex(value)
    if vr in _BINARY_DTYPES:
        return np.array(value, _BINARY_DTYPES[vr]).tobytes()
    text = as_text(value)
    if not text:
        return None
    if vr == "AT":
        return Tag(text)
    if vr in (*_INTEGER_VRS, "FL", "FD"):
        numbers = [round(float(n)) if vr in _INTEGER_VRS else float(n) for n in text.split("\\")]
        return numbers if len(numbers) > 1 else numbers[0]
    return text
