"""A data set as decoded text by keyword, which is the form for indexing, matching and messages.

`Elements` is the other form, which keeps every value as bytes.
"""

import re
import struct
from collections.abc import Iterable
from functools import lru_cache
from typing import TypeAlias

from pydicom.datadict import keyword_for_tag
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR, STR_VR
from typing_extensions import TypeAliasType

from dimsehub.dicom.charsets import LATIN1, UTF8, CharacterSet, character_set
from dimsehub.dicom.elements import Element, Elements, Encoding, format_tag, tag_of, vr_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.writer import encode_element

# Multiple values stay in one string, separated by backslashes. A sequence is a list of items.
Attributes = TypeAliasType("Attributes", "dict[str, str | list[Attributes]]")
Value: TypeAlias = str | list[Attributes]

CHARACTER_SET = "SpecificCharacterSet"
SINGLE_VALUED_VRS = frozenset({"LT", "ST", "UT", "UR"})  # in these, a backslash is ordinary text

_MAX_CACHED_LENGTH = 128  # the encoding and decoding of values up to this length is cached
_CHARACTER_SET_TAG = tag_of(CHARACTER_SET)
_TEXT_VRS = frozenset(vr.value for vr in STR_VR)
_CHARSET_VRS = frozenset(vr.value for vr in CUSTOMIZABLE_CHARSET_VR)
_STRUCT_CODES = {
    "US": "H",
    "SS": "h",
    "UL": "L",
    "SL": "l",
    "UV": "Q",
    "SV": "q",
    "FL": "f",
    "FD": "d",
}


@lru_cache(maxsize=8192)
def vr_of_keyword(keyword: str) -> str:
    return vr_of(tag_of(keyword))[:2]


def text(attributes: Attributes, keyword: str) -> str:
    """Return an attribute's text, or an empty string if it is absent or is a sequence."""
    value = attributes.get(keyword)
    return value if isinstance(value, str) else ""


def items(attributes: Attributes, keyword: str) -> list[Attributes]:
    """Return the items of a sequence, or an empty list if it is absent."""
    value = attributes.get(keyword)
    return value if isinstance(value, list) else []


def first_item(attributes: Attributes, sequence: str) -> Attributes:
    """Return the first item of a sequence, or an empty item if it has none."""
    return next(iter(items(attributes, sequence)), {})


def integer_value(attributes: Attributes, keyword: str) -> int:
    """Return an attribute's value as an integer, or 0 if it is absent or invalid."""
    value = text(attributes, keyword)
    return int(value) if re.fullmatch(r"[+-]?[0-9]{1,12}", value) else 0


def code_item(value: str, meaning: str, scheme: str = "DCM") -> Attributes:
    """Build an item of a code sequence."""
    return {"CodeValue": value, "CodingSchemeDesignator": scheme, "CodeMeaning": meaning}


def sop_reference_item(sop_class: str, sop_instance: str) -> Attributes:
    """Build a sequence item that references a SOP instance."""
    return {"ReferencedSOPClassUID": sop_class, "ReferencedSOPInstanceUID": sop_instance}


def referenced_instance_uid(attributes: Attributes, keyword: str) -> str:
    """Return the Referenced SOP Instance UID in the first item of a sequence."""
    return text(first_item(attributes, keyword), "ReferencedSOPInstanceUID")


def decode_attributes(
    data: bytes, transfer_syntax: str, assumed_charset: str = "", *, limits: Limits = DEFAULT_LIMITS
) -> Attributes:
    """Parse an encoded data set, and decode it as `to_attributes` does."""
    return to_attributes(
        parse_data_set(data, transfer_syntax, limits=limits), transfer_syntax, assumed_charset
    )


def to_attributes(
    elements: Elements, transfer_syntax: str, assumed_charset: str = ""
) -> Attributes:
    """Decode the public elements. Bulk data, such as pixels, becomes an empty string.

    Text is read in `assumed_charset` unless the data set declares a character set.
    """
    return _to_attributes(
        elements, Encoding.of(transfer_syntax).order, character_set(assumed_charset)
    )


def encode_attributes(
    attributes: Attributes, transfer_syntax: str, character_sets: Iterable[str] = ()
) -> bytes:
    """Encode a data set in the first character set that can hold all its text, and declare it.

    `character_sets` are tried first, then ASCII, Latin-1 and UTF-8.
    """
    for charset_name in (*character_sets, "", LATIN1):
        try:
            return _encode_in_charset(attributes, charset_name, transfer_syntax)
        except UnicodeEncodeError:
            continue
    return _encode_in_charset(attributes, UTF8, transfer_syntax)


def _encode_in_charset(attributes: Attributes, charset_name: str, transfer_syntax: str) -> bytes:
    if charset_name or CHARACTER_SET in attributes:
        attributes = attributes | {CHARACTER_SET: charset_name}
    parts = []
    for keyword in _sort_by_tag(tuple(attributes)):
        value = attributes[keyword]
        if isinstance(value, str) and len(value) <= _MAX_CACHED_LENGTH:
            parts.append(_encode_short_attribute(keyword, value, charset_name, transfer_syntax))
        else:
            parts.append(_encode_attribute(keyword, value, charset_name, transfer_syntax))
    return b"".join(parts)


@lru_cache(maxsize=256)
def _sort_by_tag(keywords: tuple[str, ...]) -> list[str]:
    return sorted(keywords, key=tag_of)


def _encode_attribute(keyword: str, value: Value, charset_name: str, transfer_syntax: str) -> bytes:
    element = _to_element(keyword, value, character_set(charset_name))
    return encode_element(tag_of(keyword), element, transfer_syntax)


# The matches of a query repeat many values.
_encode_short_attribute = lru_cache(maxsize=256)(_encode_attribute)


def to_elements(attributes: Attributes, character_sets: Iterable[str] = ()) -> Elements:
    """Convert attributes to elements. The character set is chosen as in `encode_attributes`."""
    for charset_name in (*character_sets, "", LATIN1):
        try:
            return to_elements_in_charset(attributes, charset_name)
        except UnicodeEncodeError:
            continue
    return to_elements_in_charset(attributes, UTF8)


def to_elements_in_charset(attributes: Attributes, charset_name: str) -> Elements:
    """Convert attributes to elements in one character set, and declare it.

    Raises UnicodeEncodeError if that character set cannot hold the text.
    """
    elements = _to_elements(attributes, character_set(charset_name))
    if charset_name or CHARACTER_SET in attributes:
        elements[_CHARACTER_SET_TAG] = Element("CS", charset_name.encode("ascii"))
    return elements


def character_set_of(elements: Elements, inherited: CharacterSet) -> CharacterSet:
    """Return the character set that a data set or item declares, or else the inherited one."""
    if (element := elements.get(_CHARACTER_SET_TAG)) and isinstance(element.value, bytes):
        return character_set(element.value.decode("latin_1").strip(" \0") or inherited.declared)
    return inherited


def value_as_text(value: bytes, vr: str, order: str, charset: CharacterSet) -> str:
    """Decode the value of any element, including a private one. Bulk data gives an empty string."""
    if vr in _TEXT_VRS or (vr == "UN" and re.fullmatch(rb"[ -~]+\0?", value)):
        return _decode_text(value, vr, charset)
    if vr == "AT":
        tags = struct.iter_unpack(order + "HH", value[: len(value) // 4 * 4])
        return "\\".join(format_tag(group << 16 | number) for group, number in tags)
    return _decode_numbers(value, vr, order)


def _to_attributes(elements: Elements, order: str, charset: CharacterSet) -> Attributes:
    charset = character_set_of(elements, charset)
    attributes: Attributes = {}
    for tag, (written_vr, value) in elements.items():
        # The dictionary's VR, since senders write a wrong one or UN.
        keyword, vr = _keyword_and_vr(tag)
        if not keyword:
            continue
        if vr == "SQ":
            nested = value if isinstance(value, list) else []
            attributes[keyword] = [_to_attributes(item, order, charset) for item in nested]
        elif not isinstance(value, bytes):
            attributes[keyword] = ""
        elif vr in _TEXT_VRS or written_vr in _TEXT_VRS:
            decode = _decode_short_text if len(value) <= _MAX_CACHED_LENGTH else _decode_text
            attributes[keyword] = decode(value, vr, charset)
        else:
            attributes[keyword] = _decode_numbers(value, vr, "<" if written_vr == "UN" else order)
    return attributes


@lru_cache(maxsize=8192)
def _keyword_and_vr(tag: int) -> tuple[str, str]:
    keyword = keyword_of(tag)
    return keyword, vr_of_keyword(keyword) if keyword else ""


@lru_cache(maxsize=8192)
def keyword_of(tag: int) -> str:
    """Return the keyword that identifies a tag, or an empty string if there is none.

    Private tags and group lengths have none. Nor do repeating groups, where many tags share one.
    """
    keyword = keyword_for_tag(tag)
    try:
        return keyword if keyword and tag & 0xFFFF and tag_of(keyword) == tag else ""
    except KeyError:
        return ""


def _decode_text(data: bytes, vr: str, charset: CharacterSet) -> str:
    value = charset.decode(data, vr).replace("\0", "")
    if vr in SINGLE_VALUED_VRS:
        return value.rstrip(" ")
    if "\\" not in value:
        return value.strip(" ")
    return "\\".join(part.strip(" ") for part in value.split("\\"))


_decode_short_text = lru_cache(maxsize=1024)(_decode_text)  # a series repeats most of its values


def _decode_numbers(value: bytes, vr: str, order: str) -> str:
    if vr not in _STRUCT_CODES:
        return ""
    if vr == "US" and len(value) == 2:
        return str(int.from_bytes(value, "little" if order == "<" else "big"))
    number = struct.Struct(order + _STRUCT_CODES[vr])
    complete = value[: len(value) - len(value) % number.size]
    return "\\".join(str(decoded) for (decoded,) in number.iter_unpack(complete))


def _to_elements(attributes: Attributes, charset: CharacterSet) -> Elements:
    return {
        tag_of(keyword): _to_element(keyword, value, charset)
        for keyword, value in attributes.items()
        if keyword != CHARACTER_SET
    }


def _to_element(keyword: str, value: Value, charset: CharacterSet) -> Element:
    vr = vr_of_keyword(keyword)
    if isinstance(value, list):
        return Element("SQ", [_to_elements(item, charset) for item in value])
    if vr in _STRUCT_CODES:
        return Element(vr, _encode_numbers(value, vr))
    if vr in _CHARSET_VRS:
        return Element(vr, charset.encode(value, vr))
    return Element(vr, value.encode("latin_1", "replace"))


def _encode_numbers(value: str, vr: str) -> bytes:
    parse = float if vr.startswith("F") else int
    try:
        return b"".join(
            struct.pack("<" + _STRUCT_CODES[vr], parse(part)) for part in value.split("\\")
        )
    except (ValueError, struct.error):
        return b""  # the value is empty, or was received as text that does not fit this VR
