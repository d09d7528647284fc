"""Read and set text values in a data set, in its own character set."""

from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    Attributes,
    text,
    to_attributes,
    to_elements_in_charset,
)
from dimsehub.dicom.charsets import LATIN1, UTF8, character_set
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.uids import EXPLICIT

_CHARACTER_SET = tag_of(CHARACTER_SET)


def text_of(elements: Elements, keyword: str) -> str:
    """Return an attribute's decoded text, or an empty string if it is absent."""
    return text(decode_selected(elements, elements, keyword), keyword)


def set_text(elements: Elements, keyword: str, value: str) -> None:
    set_attributes(elements, {keyword: value})


def set_attributes(elements: Elements, attributes: Attributes) -> None:
    """Set attributes in place.

    If the character set cannot hold them, it is changed to one that can.
    """
    elements |= encode_in_charset_of(elements, attributes)


def encode_in_charset_of(owner: Elements, attributes: Attributes) -> Elements:
    """Encode attributes in the character set of the data set `owner`.

    If that cannot hold them, `owner` is converted in place to Latin-1 or UTF-8.
    """
    declared = text_of(owner, CHARACTER_SET)
    candidates = (declared, UTF8) if declared else (declared, LATIN1, UTF8)
    for candidate in candidates:
        try:
            encoded = to_elements_in_charset(attributes, candidate)
        except UnicodeEncodeError:
            continue
        declaration = encoded.pop(_CHARACTER_SET, None)
        if candidate != declared:
            if candidate == UTF8:  # Latin-1 needs no conversion: undeclared text is read as such
                _recode(owner, declared, UTF8)
            if declaration:
                owner[_CHARACTER_SET] = declaration
        return encoded
    return {}


def decode_selected(item: Elements, owner: Elements, *keywords: str) -> Attributes:
    """Decode some attributes of `item`, in the character set that the data set `owner` declares."""
    selected = {tag: item[tag] for tag in map(tag_of, keywords) if tag in item}
    if _CHARACTER_SET in owner:
        selected[_CHARACTER_SET] = owner[_CHARACTER_SET]
    return to_attributes(selected, EXPLICIT)


def _recode(elements: Elements, old: str, new: str) -> None:
    """Convert all text to another character set, except in items that declare their own."""
    for tag, (vr, value) in elements.items():
        if isinstance(value, list):
            for item in value:
                if _CHARACTER_SET not in item:
                    _recode(item, old, new)
        elif vr in CUSTOMIZABLE_CHARSET_VR and isinstance(value, bytes):
            decoded = character_set(old).decode(value, vr).rstrip(" ")
            elements[tag] = Element(vr, character_set(new).encode(decoded, vr))
