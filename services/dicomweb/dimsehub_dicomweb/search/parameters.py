"""Parse the query parameters of a search (PS3.18 8.3.4) into the keys of a C-FIND."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, keyword_of, text, vr_of_keyword
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.query.matching import is_universal
from dimsehub.dicom.query.models import LEVEL, MatchOptions
from dimsehub.errors import UsageError

_OPTIONS = {
    "fuzzymatching": "fuzzy_names",
    "emptyvaluematching": "empty_values",
    "multiplevaluematching": "multiple_values",
}
_HANDLED_ELSEWHERE = ("accept", "charset")
# The service fills these in itself, so the index is not asked for them.
_NOT_IN_INDEX = (CHARACTER_SET, LEVEL, "RetrieveURL", "InstanceAvailability")
_TIME_ZONE = "TimezoneOffsetFromUTC"  # it describes the query's times, so it is no matching key
# A comma cannot be part of a value of these VRs. Viewers send `ModalitiesInStudy=CT,MR`.
_LIST_VRS = ("UI", "CS")
_MAX_DEPTH = 8
_TAG = re.compile(r"[0-9A-Fa-f]{8}")


@dataclass
class SearchParameters:
    """What the query of a URL asks for."""

    keys: Attributes = field(default_factory=dict)
    """The match parameters and the included fields, as a C-FIND identifier."""
    includes_all: bool = False
    options: MatchOptions = field(default_factory=MatchOptions)
    offset: int = 0
    limit: int | None = None
    unused: list[str] = field(default_factory=list)
    """The names of the parameters and fields that have no effect, as the client wrote them."""


def parse_parameters(query: Iterable[tuple[str, str]]) -> SearchParameters:
    """Parse the decoded names and values of a query. Raise `UsageError` for an invalid value."""
    parsed = SearchParameters()
    options = {"combined_date_time": True}  # PS3.18 8.3.4.1.1
    for name, value in query:
        if "\0" in value:
            raise UsageError("A query parameter cannot contain a NUL character.")
        if name in _OPTIONS:
            options[_OPTIONS[name]] = _boolean(name, value)
        elif name == "offset":
            parsed.offset = _count(name, value)
        elif name == "limit":
            parsed.limit = _count(name, value)
        elif name == "includefield":
            for included in filter(None, map(str.strip, value.split(","))):
                if included == "all":
                    parsed.includes_all = True
                else:
                    _add_key(parsed, included, "")
        elif name not in _HANDLED_ELSEWHERE:
            _add_key(parsed, name, value.strip(" "))
    parsed.options = MatchOptions(**options)
    return parsed


def _boolean(name: str, value: str) -> bool:
    if value.lower() not in ("true", "false"):
        raise UsageError(f"`{name}` must be true or false.")
    return value.lower() == "true"


def _count(name: str, value: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", value):
        raise UsageError(f"`{name}` must be a whole number that is not negative.")
    return int(value)


def _add_key(parsed: SearchParameters, name: str, value: str) -> None:
    """Add a key whose name may lead through sequences, such as `00400275.RequestedProcedureID`."""
    *sequences, keyword = keywords = [_keyword(part) for part in name.split(".")]
    if not all(keywords):
        parsed.unused.append(name)
        return
    if len(sequences) > _MAX_DEPTH or any(vr_of_keyword(each) != "SQ" for each in sequences):
        raise UsageError(f"In the key {name}, only a sequence can stand before a full stop.")
    if not sequences and keyword in (*_NOT_IN_INDEX, _TIME_ZONE):
        if keyword == _TIME_ZONE:
            parsed.keys[keyword] = ""
        if not is_universal(value) and keyword != CHARACTER_SET:
            parsed.unused.append(name)
        return
    item = parsed.keys
    for sequence in sequences:
        item = _only_item(item, sequence)
    _set_value(item, keyword, value)


def _only_item(keys: Attributes, sequence: str) -> Attributes:
    items = keys.setdefault(sequence, [{}])
    assert isinstance(items, list)
    return items[0]


def _set_value(item: Attributes, keyword: str, value: str) -> None:
    vr = vr_of_keyword(keyword)
    if vr == "SQ":
        if not is_universal(value):
            raise UsageError(f"{keyword} is a sequence. Name an attribute in it after a full stop.")
        _only_item(item, keyword)
        return
    if vr in _LIST_VRS:
        value = "\\".join(part.strip(" ") for part in value.split(","))
    # dicomweb-client sends a list by repeating the parameter.
    item[keyword] = "\\".join(filter(None, [text(item, keyword), value]))


def _keyword(name: str) -> str:
    """Return the keyword of a tag or keyword, or an empty string if it is private or unknown."""
    try:
        return keyword_of(int(name, 16) if _TAG.fullmatch(name) else tag_of(name)) if name else ""
    except KeyError:
        return ""
