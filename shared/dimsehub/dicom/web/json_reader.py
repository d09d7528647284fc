"""Read the DICOM JSON of another system (PS3.18 Annex F) as decoded attributes."""

import json
import re
from typing import Any

from dimsehub.dicom.attributes import Attributes, keyword_of
from dimsehub.dicom.elements import MalformedDataSet

_TAG = re.compile(r"[0-9A-Fa-f]{8}")
_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_MAX_DEPTH = 64


def read_json_data_sets(body: bytes) -> list[Attributes]:
    """Return the data sets of an array, or the one that the body holds without an array.

    Private attributes are left out, and bulk data becomes an empty string.
    """
    try:
        parsed = json.loads(body)
    except (ValueError, RecursionError):
        raise MalformedDataSet("The text is not JSON") from None
    return [_read_data_set(each, 0) for each in (parsed if isinstance(parsed, list) else [parsed])]


def _read_data_set(data_set: Any, depth: int) -> Attributes:
    if not isinstance(data_set, dict) or depth > _MAX_DEPTH:
        raise _not_dicom_json()
    attributes: Attributes = {}
    for tag, element in data_set.items():
        if not (_TAG.fullmatch(tag) and isinstance(element, dict)):
            raise _not_dicom_json()
        values = element.get("Value") or []
        if not isinstance(values, list):
            raise _not_dicom_json()
        if not (keyword := keyword_of(int(tag, 16))):
            continue
        if element.get("vr") == "SQ":
            attributes[keyword] = [_read_data_set(item or {}, depth + 1) for item in values]
        else:
            attributes[keyword] = "\\".join(map(_as_text, values))
    return attributes


def _as_text(value: Any) -> str:
    if isinstance(value, dict):
        value = "=".join(str(value.get(group) or "") for group in _NAME_GROUPS).rstrip("=")
    # JSON can hold half of a surrogate pair, which no later encoder accepts.
    return "" if value is None else str(value).encode(errors="replace").decode().rstrip(" \0")


def _not_dicom_json() -> MalformedDataSet:
    return MalformedDataSet("The JSON does not have the form of a DICOM data set")
