"""Read and set text values in a data set, in its own character set."""

from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    Attributes,
    declared_in,
    text,
    to_attributes,
)
from dimsehub.dicom.charsets import LATIN1, UTF8, character_set
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.uids import EXPLICIT

_CHARACTER_SET = tag_of(CHARACTER_SET)


def text_of(elements: Elements, keyword: str) -> str:
    return text(decode_selected(elements, elements, keyword), keyword)


def set_text(elements: Elements, keyword: str, value: str) -> None:
    set_attributes(elements, {keyword: value})


def set_attributes(elements: Elements, attributes: Attributes) -> None:
    """If the data set's character set cannot hold them, the data set moves to one that can."""
    elements |= encode_in_charset_of(elements, attributes)


def encode_in_charset_of(owner: Elements, attributes: Attributes) -> Elements:
    """In the character set of `owner`, which is changed if it must be."""
    declared = text_of(owner, CHARACTER_SET)
    for candidate in (declared, *(() if declared else (LATIN1,)), UTF8):
        try:
            fresh = declared_in(attributes, candidate)
        except UnicodeEncodeError:
            continue
        if candidate == UTF8 != declared:  # undeclared text is Latin-1 already
            _recode(owner, declared, UTF8)
        if (own := fresh.pop(_CHARACTER_SET, None)) and candidate != declared:
            owner[_CHARACTER_SET] = own
        return fresh
    return {}


def decode_selected(holder: Elements, owner: Elements, *keywords: str) -> Attributes:
    found = {tag: holder[tag] for tag in map(tag_of, keywords) if tag in holder}
    if _CHARACTER_SET in owner:
        found[_CHARACTER_SET] = owner[_CHARACTER_SET]
    return to_attributes(found, EXPLICIT)


def _recode(elements: Elements, old: str, new: str) -> None:
    for tag, (vr, value) in elements.items():
        if isinstance(value, list):
            for item in value:
                if _CHARACTER_SET not in item:
                    _recode(item, old, new)
        elif vr in CUSTOMIZABLE_CHARSET_VR and isinstance(value, bytes):
            decoded = character_set(old).decode(value, vr).rstrip(" ")
            elements[tag] = Element(vr, character_set(new).encode(decoded, vr))
