"""Orders as JSON: by keyword, flat or nested, or in the DICOM JSON model (PS3.18 Annex F)."""

import json
import re
from typing import Any

from dimsehub.dicom.attributes import Attributes, Value, vr_of_keyword
from dimsehub.dicom.worklist import flat_steps
from dimsehub_worklist.orders.drafts import Draft, InvalidOrder
from dimsehub_worklist.orders.keywords import (
    nearest_keyword,
    parse_key_path,
    parse_keyword,
    set_at_path,
)

_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_DEEPEST = 8


def read_json(name: str, text: str) -> list[Draft]:
    """An order, a list of them, or one on each line."""
    # Numbers stay as they are written: an ID is no quantity.
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, object_pairs_hook=_no_key_twice)
    found: list[Any] = []
    text, end = text.rstrip("\x1a\0").rstrip(), 0
    try:
        while end < len(text):
            value, end = decoder.raw_decode(text, len(text) - len(text[end:].lstrip()))
            value = value.get("orders", value) if isinstance(value, dict) else value
            found += value if isinstance(value, list) else [value]
    except json.JSONDecodeError as error:
        where = f"{name}, line {error.lineno}, column {error.colno}"
        raise InvalidOrder(f"{where}: this is not JSON. {error.msg}.") from None
    except RecursionError:
        raise InvalidOrder(f"{name} is nested too deeply to hold orders.") from None
    except InvalidOrder as error:
        raise InvalidOrder(f"{name}: {error}") from None
    return drafts_from_json(found, name)


def drafts_from_json(objects: list[Any], name: str) -> list[Draft]:
    drafts = []
    for number, each in enumerate(objects, 1):
        where = f"{name}, order {number}" if name else f"Order {number}" * (len(objects) > 1)
        # What `dimsehub orders --json` prints can be imported again.
        each = each.get("attributes", each) if isinstance(each, dict) else each
        try:
            drafts += [Draft(where, flat) for flat in flat_steps(_attributes(each, 0))]
        except InvalidOrder as error:
            raise InvalidOrder(f"{where}: {error}" if where else str(error)) from None
    return drafts


def _attributes(given: Any, depth: int) -> Attributes:
    if not isinstance(given, dict) or depth > _DEEPEST:
        raise InvalidOrder("an order or an item is an object, with DICOM keywords as its keys.")
    attributes: Attributes = {}
    for key, value in given.items():
        keyword = parse_keyword(key)
        if path := (keyword,) if depth and keyword else parse_key_path(key):
            set_at_path(attributes, path, _value(path[-1], value, depth))
        elif not re.fullmatch(r"[0-9A-Fa-f]{8}", key):  # a private tag
            raise InvalidOrder(
                f"{key!r} is no DICOM keyword. The nearest is {nearest_keyword(key)}."
            )
    return attributes


def _value(keyword: str, given: Any, depth: int) -> Value:
    if isinstance(given, dict) and "vr" in given:
        given = given.get("Value")
    values = [] if given in (None, "") else given if isinstance(given, list) else [given]
    if vr_of_keyword(keyword) == "SQ":
        return [_attributes(item, depth + 1) for item in values]
    return "\\".join(_text(keyword, each) for each in values if each is not None)


def _text(keyword: str, value: Any) -> str:
    if isinstance(value, dict) and value.keys() <= {*_NAME_GROUPS}:
        return "=".join(str(value.get(group, "")) for group in _NAME_GROUPS).rstrip("=")
    if isinstance(value, dict | list | bool):
        raise InvalidOrder(f"the value of {keyword} is text, or a list of texts.")
    return str(value)


def _no_key_twice(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        twice = next(key for key in found if [each for each, _ in pairs].count(key) > 1)
        raise InvalidOrder(f"an object has {twice!r} twice. Remove one.")
    return found
