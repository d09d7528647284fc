"""Convert between decoded attributes and the DICOM JSON model (PS3.18 F.2).

`dimsehub.dicom.web.metadata` builds the same model from all elements of a stored data set.
"""

import math
import re
from functools import lru_cache
from typing import Any, TypeAlias

from pydantic_core import to_json

from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    SINGLE_VALUED_VRS,
    Attributes,
    Value,
    keyword_of,
    vr_of_keyword,
)
from dimsehub.dicom.charsets import UTF8
from dimsehub.dicom.elements import MalformedDataSet, tag_of

JsonAttribute: TypeAlias = dict[str, Any]  # "vr", and "Value", "InlineBinary" or "BulkDataURI"
JsonDataSet: TypeAlias = dict[str, JsonAttribute]  # by the tag's eight hexadecimal digits

NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")

_INTEGER_VRS = frozenset({"IS", "US", "SS", "UL", "SL", "UV", "SV"})
_DECIMAL_VRS = frozenset({"DS", "FL", "FD"})
_INTEGER = re.compile(r"[+-]?[0-9]{1,20}")
_DECIMAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TAG = re.compile(r"[0-9A-Fa-f]{8}")
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
_MAX_EXACT_INTEGER = 2**53  # JavaScript would round a larger number
_MAX_DEPTH = 64


def encode_json(model: JsonDataSet | list[JsonDataSet]) -> bytes:
    """Return the model as JSON in UTF-8. This is several times as fast as the `json` module."""
    return to_json(model)


def text_attribute(vr: str, text: str, *, numbers_as_text: bool = False) -> JsonAttribute:
    """Return the attribute for a value that is given as text, with backslashes between values.

    A number that is invalid stays text, so that nothing is lost. With `numbers_as_text`, all
    numbers do, which XML needs in order to show them as they were written.
    """
    if not text:
        return {"vr": vr}
    parts = [text] if vr in SINGLE_VALUED_VRS else text.split("\\")
    values: list[Any]
    if vr == "PN":
        values = [_person_name(part) for part in parts]
    elif vr in _INTEGER_VRS and not numbers_as_text:
        values = [_integer(part) for part in parts]
    elif vr in _DECIMAL_VRS:
        values = [_decimal(part, numbers_as_text) for part in parts]
    elif vr == "AT":
        values = [re.sub(r"[(,)]", "", part) or None for part in parts]
    else:
        values = [part or None for part in parts]
    return {"vr": vr} if values == [None] else {"vr": vr, "Value": values}


def to_model(attributes: Attributes, *, numbers_as_text: bool = False) -> JsonDataSet:
    """Return the model of the attributes, in the order of their tags."""
    model = {}
    for keyword, key, vr in _in_tag_order(tuple(attributes)):
        value = UTF8 if keyword == CHARACTER_SET else attributes[keyword]
        if isinstance(value, str):
            model[key] = text_attribute(vr, value, numbers_as_text=numbers_as_text)
        elif value:
            items = [to_model(item, numbers_as_text=numbers_as_text) for item in value]
            model[key] = {"vr": "SQ", "Value": items}
        else:
            model[key] = {"vr": vr}
    return model


def from_model(model: object, _depth: int = 0) -> Attributes:
    """Decode the public attributes of a parsed JSON object. Bulk data becomes an empty string.

    Raises `MalformedDataSet` if the object is not a data set in the DICOM JSON model.
    """
    if not isinstance(model, dict) or _depth > _MAX_DEPTH:
        raise MalformedDataSet("The JSON is not a DICOM data set")
    attributes: Attributes = {}
    for key, attribute in model.items():
        if not (_TAG.fullmatch(key) and isinstance(attribute, dict)):
            raise MalformedDataSet("The JSON is not a DICOM data set")
        if keyword := keyword_of(int(key, 16)):
            attributes[keyword] = _decode_value(keyword, attribute.get("Value"), _depth)
    return attributes


def _decode_value(keyword: str, values: object, depth: int) -> Value:
    if values is None:
        values = []
    if not isinstance(values, list):
        raise MalformedDataSet(f"The value of {keyword} is not a JSON array")
    if vr_of_keyword(keyword) == "SQ":
        return [from_model({} if item is None else item, depth + 1) for item in values]
    return "\\".join(map(_value_as_text, values))


def _value_as_text(value: object) -> str:
    if isinstance(value, dict):
        return "=".join(str(value.get(group) or "") for group in NAME_GROUPS).rstrip("=")
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)


@lru_cache(maxsize=256)
def _in_tag_order(keywords: tuple[str, ...]) -> list[tuple[str, str, str]]:
    ordered = sorted(keywords, key=tag_of)
    return [(keyword, f"{tag_of(keyword):08X}", vr_of_keyword(keyword)) for keyword in ordered]


def _person_name(name: str) -> dict[str, str] | None:
    groups = zip(NAME_GROUPS, name.split("=", 2), strict=False)
    return {group: text for group, text in groups if text} or None


def _integer(text: str) -> int | str | None:
    if _INTEGER.fullmatch(text) and abs(int(text)) <= _MAX_EXACT_INTEGER:
        return int(text)
    return text or None


def _decimal(text: str, as_text: bool) -> float | str | None:
    if not as_text and _DECIMAL.fullmatch(text) and math.isfinite(number := float(text)):
        return number
    return _NOT_FINITE.get(text, text) or None
