"""Turn a profile's modules into pydicom elements, with the exam's facts for their placeholders."""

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

# A fact is text, a number, bytes, or a list of numbers or of items. A function gives one when it
# is needed, and None leaves the attribute out.
Facts = Mapping[str, Any]

_PLACEHOLDER = re.compile(r"\{(\w+)(?:\|([^{}]*(?:\{\w+\}[^{}]*)*))?\}")
_INTEGER_VRS = ("US", "SS", "UL", "SL", "IS")
_BINARY_DTYPES = {"OW": "<u2", "OF": "<f4", "OL": "<u4"}


class VerbatimItem(dict[str, Any]):
    """A sequence item that came from a peer or a user, so braces in it are only text."""


def look_up_fact(name: str, facts: Facts) -> Any:
    """A DICOM keyword that has no value is empty. Any other unknown name is a mistake."""
    if name not in facts and name not in keyword_dict:
        raise UsageError(f"The profile uses {{{name}}}, which is no fact of this kind of object.")
    found = facts.get(name, "")
    return found() if callable(found) else found


def fill_placeholders(value: Any, facts: Facts) -> Any:
    """Replace `{fact}` and `{fact|default}`. What a fact holds is never searched for more."""
    if not isinstance(value, str):
        return value

    def resolve(found: re.Match[str]) -> Any:
        known = look_up_fact(found[1], facts)
        is_empty = known is None or (isinstance(known, str | list) and not known)
        return fill_placeholders(found[2], facts) if is_empty and found[2] is not None else known

    if whole := _PLACEHOLDER.fullmatch(value):
        known = resolve(whole)
        is_items = isinstance(known, list) and known and isinstance(known[0], dict)
        return [VerbatimItem(each) for each in known] if is_items else known
    if not _PLACEHOLDER.search(value):
        return value
    return _PLACEHOLDER.sub(lambda found: as_text(resolve(found)), value).rstrip("\\")


def as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "\\".join(map(as_text, value))
    return (
        "" if value is None else decimal_string(value) if isinstance(value, float) else str(value)
    )


def apply_module(data_set: Dataset, module: Mapping[str, Any], facts: Facts | None) -> None:
    """Add or replace its attributes. With no facts, every value is taken as it is."""
    for key, written in module.items():
        if block := PRIVATE_BLOCK.fullmatch(key):
            own = data_set.private_block(int(block[1], 16), block[2], create=True)
            for name, value in written.items():
                number, vr = PRIVATE_ELEMENT.findall(name)[0]
                _set_element(data_set, own.get_tag(int(number, 16)), vr, value, facts)
        elif spelt := TAG.fullmatch(key):
            _set_element(data_set, int(spelt[1] + spelt[2], 16), spelt[3], written, facts)
        else:
            vr = dictionary_VR(key)
            _set_element(
                data_set, keyword_dict[key], "OW" if "OW" in vr else vr[:2], written, facts
            )


def _set_element(data_set: Dataset, tag: int, vr: str, written: Any, facts: Facts | None) -> None:
    value = written if facts is None else fill_placeholders(written, facts)
    if value is None or value is False:
        data_set.pop(tag, None)
        return
    if vr == "SQ":
        items = []
        for each in value or ():
            items.append(item := Dataset())
            apply_module(item, each, None if isinstance(each, VerbatimItem) else facts)
        data_set[tag] = DataElement(tag, vr, items)
        return
    if isinstance(value, list):
        value = [each if facts is None else fill_placeholders(each, facts) for each in value]
    try:
        data_set[tag] = DataElement(tag, vr, _to_vr(vr, value), validation_mode=config.IGNORE)
    except (ValueError, OverflowError):  # a worklist's number that is none
        data_set[tag] = DataElement(tag, vr, None)


def _to_vr(vr: str, value: Any) -> Any:
    if isinstance(value, bytes):
        return value
    if vr == "OB":
        return bytes.fromhex(value)
    if vr in _BINARY_DTYPES:
        return np.array(value, _BINARY_DTYPES[vr]).tobytes()
    if not (words := as_text(value)):
        return None
    if vr == "AT":
        return Tag(words)
    if vr in (*_INTEGER_VRS, "FL", "FD"):
        numbers = [round(float(n)) if vr in _INTEGER_VRS else float(n) for n in words.split("\\")]
        return numbers if len(numbers) > 1 else numbers[0]
    return words
