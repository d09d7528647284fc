"""A data set as decoded text by keyword: what is indexed, matched and passed between services."""

import re
import struct
from collections.abc import Iterable
from functools import lru_cache
from typing import TypeAlias

from pydicom.datadict import keyword_for_tag
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR, STR_VR
from typing_extensions import TypeAliasType

from dimsehub.dicom.charsets import LATIN1, UTF8, CharacterSet, character_set
from dimsehub.dicom.elements import Element, Elements, Layout, format_tag, tag_of, vr_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.writer import encode_element

# Several values stay in one string, with backslashes between them. A sequence is a list of items.
Attributes = TypeAliasType("Attributes", "dict[str, str | list[Attributes]]")
Value: TypeAlias = str | list[Attributes]

CHARACTER_SET = "SpecificCharacterSet"
SINGLE_VALUED_VRS = frozenset({"LT", "ST", "UT", "UR"})  # a backslash is text in these

_SHORT = 128
_CHARACTER_SET_TAG = tag_of(CHARACTER_SET)
_TEXT_VRS = frozenset(vr.value for vr in STR_VR)
_LOCALISED_VRS = frozenset(vr.value for vr in CUSTOMIZABLE_CHARSET_VR)
_NUMBERS = {"US": "H", "SS": "h", "UL": "L", "SL": "l", "UV": "Q", "SV": "q", "FL": "f", "FD": "d"}


@lru_cache(maxsize=8192)
def vr_of_keyword(keyword: str) -> str:
    return vr_of(tag_of(keyword))[:2]


def text(attributes: Attributes, keyword: str) -> str:
    value = attributes.get(keyword)
    return value if isinstance(value, str) else ""


def items(attributes: Attributes, keyword: str) -> list[Attributes]:
    value = attributes.get(keyword)
    return value if isinstance(value, list) else []


def first(attributes: Attributes, sequence: str) -> Attributes:
    """Empty if it has no item."""
    return next(iter(items(attributes, sequence)), {})


def whole_number(attributes: Attributes, keyword: str) -> int:
    """0 if it has none."""
    value = text(attributes, keyword)
    return int(value) if re.fullmatch(r"[+-]?[0-9]{1,12}", value) else 0


def coded(value: str, meaning: str, scheme: str = "DCM") -> Attributes:
    return {"CodeValue": value, "CodingSchemeDesignator": scheme, "CodeMeaning": meaning}


def reference(sop_class: str, sop_instance: str) -> Attributes:
    return {"ReferencedSOPClassUID": sop_class, "ReferencedSOPInstanceUID": sop_instance}


def referenced(attributes: Attributes, keyword: str) -> str:
    """The instance that the first item of this sequence names."""
    return text(first(attributes, keyword), "ReferencedSOPInstanceUID")


def decode_attributes(
    data: bytes, transfer_syntax: str, assumed: str = "", *, limits: Limits = DEFAULT_LIMITS
) -> Attributes:
    return to_attributes(
        parse_data_set(data, transfer_syntax, limits=limits), transfer_syntax, assumed
    )


def to_attributes(elements: Elements, transfer_syntax: str, assumed: str = "") -> Attributes:
    """Decode the public elements, in the `assumed` character set unless they declare one.

    Bulk data comes out empty.
    """
    return _decode(elements, Layout.of(transfer_syntax).order, character_set(assumed))


def encode_attributes(
    attributes: Attributes, transfer_syntax: str, character_sets: Iterable[str] = ()
) -> bytes:
    """Encode in the first character set that holds all the text, and declare that one."""
    for declared in (*character_sets, "", LATIN1):
        try:
            return _encoded_in(attributes, declared, transfer_syntax)
        except UnicodeEncodeError:
            continue
    return _encoded_in(attributes, UTF8, transfer_syntax)


def _encoded_in(attributes: Attributes, declared: str, transfer_syntax: str) -> bytes:
    if declared or CHARACTER_SET in attributes:
        attributes = attributes | {CHARACTER_SET: declared}
    parts = []
    for keyword in _in_order(tuple(attributes)):
        value = attributes[keyword]
        if isinstance(value, str) and len(value) <= _SHORT:
            parts.append(_encoded_short(keyword, value, declared, transfer_syntax))
        else:
            parts.append(_encoded(keyword, value, declared, transfer_syntax))
    return b"".join(parts)


@lru_cache(maxsize=256)
def _in_order(keywords: tuple[str, ...]) -> list[str]:
    return sorted(keywords, key=tag_of)


def _encoded(keyword: str, value: Value, declared: str, transfer_syntax: str) -> bytes:
    element = _element(keyword, value, character_set(declared))
    return encode_element(tag_of(keyword), element, transfer_syntax)


_encoded_short = lru_cache(maxsize=256)(_encoded)  # the matches of a query repeat many values


def to_elements(attributes: Attributes, character_sets: Iterable[str] = ()) -> Elements:
    for declared in (*character_sets, "", LATIN1):
        try:
            return declared_in(attributes, declared)
        except UnicodeEncodeError:
            continue
    return declared_in(attributes, UTF8)


def declared_in(attributes: Attributes, declared: str) -> Elements:
    """Raises UnicodeEncodeError if that character set cannot hold the text."""
    elements = _encode(attributes, character_set(declared))
    if declared or CHARACTER_SET in attributes:
        elements[_CHARACTER_SET_TAG] = Element("CS", declared.encode("ascii"))
    return elements


def declared_set(elements: Elements, inherited: CharacterSet) -> CharacterSet:
    if (declared := elements.get(_CHARACTER_SET_TAG)) and isinstance(declared.value, bytes):
        return character_set(declared.value.decode("latin_1").strip(" \0") or inherited.declared)
    return inherited


def value_as_text(value: bytes, vr: str, order: str, charset: CharacterSet) -> str:
    """Of any element, private ones too. Empty for bulk data."""
    if vr in _TEXT_VRS or (vr == "UN" and re.fullmatch(rb"[ -~]+\0?", value)):
        return _decode_text(value, vr, charset)
    if vr == "AT":
        tags = struct.iter_unpack(order + "HH", value[: len(value) // 4 * 4])
        return "\\".join(format_tag(group << 16 | number) for group, number in tags)
    return _decode_numbers(value, vr, order)


def _decode(elements: Elements, order: str, charset: CharacterSet) -> Attributes:
    charset = declared_set(elements, charset)
    attributes: Attributes = {}
    for tag, (written_vr, value) in elements.items():
        keyword, vr = _entry_of(tag)  # senders get the VR wrong, or send UN
        if not keyword:
            continue
        if vr == "SQ":
            found = value if isinstance(value, list) else []
            attributes[keyword] = [_decode(item, order, charset) for item in found]
        elif not isinstance(value, bytes):
            attributes[keyword] = ""
        elif vr in _TEXT_VRS or written_vr in _TEXT_VRS:
            decode = _decode_short_text if len(value) <= _SHORT else _decode_text
            attributes[keyword] = decode(value, vr, charset)
        else:
            attributes[keyword] = _decode_numbers(value, vr, "<" if written_vr == "UN" else order)
    return attributes


@lru_cache(maxsize=8192)
def _entry_of(tag: int) -> tuple[str, str]:
    return (keyword := keyword_of(tag)), keyword and vr_of_keyword(keyword)


@lru_cache(maxsize=8192)
def keyword_of(tag: int) -> str:
    """Empty for private tags, group lengths, and repeating groups, whose keyword is no name."""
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
    if vr not in _NUMBERS:
        return ""
    if vr == "US" and len(value) == 2:
        return str(int.from_bytes(value, "little" if order == "<" else "big"))
    number = struct.Struct(order + _NUMBERS[vr])
    whole = value[: len(value) - len(value) % number.size]
    return "\\".join(str(found) for (found,) in number.iter_unpack(whole))


def _encode(attributes: Attributes, charset: CharacterSet) -> Elements:
    return {
        tag_of(keyword): _element(keyword, value, charset)
        for keyword, value in attributes.items()
        if keyword != CHARACTER_SET
    }


def _element(keyword: str, value: Value, charset: CharacterSet) -> Element:
    vr = vr_of_keyword(keyword)
    if isinstance(value, list):
        return Element("SQ", [_encode(item, charset) for item in value])
    if vr in _NUMBERS:
        return Element(vr, _encode_numbers(value, vr))
    if vr in _LOCALISED_VRS:
        return Element(vr, charset.encode(value, vr))
    return Element(vr, value.encode("latin_1", "replace"))


def _encode_numbers(value: str, vr: str) -> bytes:
    parse = float if vr.startswith("F") else int
    try:
        return b"".join(struct.pack("<" + _NUMBERS[vr], parse(n)) for n in value.split("\\"))
    except (ValueError, struct.error):
        return b""  # empty, or received as text that is no such number
