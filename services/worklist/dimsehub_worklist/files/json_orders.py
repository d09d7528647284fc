"""Read orders from JSON: by keyword, flat or nested, or in the DICOM JSON model (PS3.18 F)."""

import json
import re
from typing import Any

from dimsehub.dicom.attributes import Attributes, Value, vr_of_keyword
from dimsehub.dicom.worklist import flatten_scheduled_steps
from dimsehub_worklist.orders.drafts import Draft, InvalidOrder
from dimsehub_worklist.orders.keywords import (
    nearest_keyword,
    parse_key_path,
    parse_keyword,
    set_at_path,
)

_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_MAX_DEPTH = 8


def read_json(name: str, text: str) -> list[Draft]:
    """Return the drafts in a text that has one order, a list of orders, or an order per line."""
    # Numbers are kept as text, so that an ID stays exactly as it was written.
    decoder = json.JSONDecoder(
        parse_int=str, parse_float=str, object_pairs_hook=_object_without_duplicates
    )
    objects: list[Any] = []
    text = text.rstrip("\x1a\0").rstrip()
    end = 0
    try:
        while end < len(text):
            start = len(text) - len(text[end:].lstrip())
            value, end = decoder.raw_decode(text, start)
            if isinstance(value, dict):
                value = value.get("orders", value)
            objects += value if isinstance(value, list) else [value]
    except json.JSONDecodeError as error:
        where = f"{name}, line {error.lineno}, column {error.colno}"
        raise InvalidOrder(f"{where}: This is not valid JSON. {error.msg}.") from None
    except RecursionError:
        raise InvalidOrder(f"{name} is nested too deeply to be a file of orders.") from None
    except InvalidOrder as error:
        raise InvalidOrder(f"{name}: {error}") from None
    return drafts_from_json(objects, name)


def drafts_from_json(objects: list[Any], name: str) -> list[Draft]:
    """Return a draft for each scheduled step. `name` is the file's name, or empty for the API."""
    drafts = []
    for number, order in enumerate(objects, 1):
        where = ""
        if name:
            where = f"{name}, order {number}"
        elif len(objects) > 1:
            where = f"Order {number}"
        if isinstance(order, dict):
            # The output of `dimsehub orders --json` can be imported again.
            order = order.get("attributes", order)
        try:
            drafts += [
                Draft(where, flat) for flat in flatten_scheduled_steps(_read_attributes(order, 0))
            ]
        except InvalidOrder as error:
            raise InvalidOrder(f"{where}: {error}" if where else str(error)) from None
    return drafts


def _read_attributes(json_object: Any, depth: int) -> Attributes:
    if not isinstance(json_object, dict) or depth > _MAX_DEPTH:
        raise InvalidOrder(
            "An order or a sequence item must be a JSON object with DICOM keywords as its keys."
        )
    attributes: Attributes = {}
    for key, value in json_object.items():
        keyword = parse_keyword(key)
        is_in_sequence = depth > 0
        path = (keyword,) if is_in_sequence and keyword else parse_key_path(key)
        if path:
            set_at_path(attributes, path, _read_value(path[-1], value, depth))
        elif not re.fullmatch(r"[0-9A-Fa-f]{8}", key):  # a private tag is left out
            suggestion = nearest_keyword(key)
            remedy = f"Did you mean {suggestion}?" if suggestion else "Use one such as PatientName."
            raise InvalidOrder(f"{key!r} is not a DICOM keyword. {remedy}")
    return attributes


def _read_value(keyword: str, value: Any, depth: int) -> Value:
    if isinstance(value, dict) and "vr" in value:  # the DICOM JSON model
        value = value.get("Value")
    if value in (None, ""):
        value = []
    values = value if isinstance(value, list) else [value]
    if vr_of_keyword(keyword) == "SQ":
        return [_read_attributes(item, depth + 1) for item in values]
    return "\\".join(_read_text(keyword, each) for each in values if each is not None)


def _read_text(keyword: str, value: Any) -> str:
    if isinstance(value, dict) and value.keys() <= {*_NAME_GROUPS}:
        return "=".join(str(value.get(group, "")) for group in _NAME_GROUPS).rstrip("=")
    if isinstance(value, dict | list | bool):
        raise InvalidOrder(f"The value of {keyword} must be a string or a list of strings.")
    return str(value)


def _object_without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    json_object = dict(pairs)
    if len(json_object) < len(pairs):
        keys = [key for key, _ in pairs]
        duplicate = next(key for key in json_object if keys.count(key) > 1)
        raise InvalidOrder(f"An object has the key {duplicate!r} twice. Remove one of them.")
    return json_object
