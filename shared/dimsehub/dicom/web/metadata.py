"""Build the DICOM JSON model of a whole data set, with its private elements (PS3.18 10.4.1.1.2).

The model is in UTF-8 and little endian, whatever the data set is. Long values are not read: they
get a BulkDataURI.
"""

import re
from base64 import b64encode
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from pydicom.datadict import private_dictionary_VR

from dimsehub.dicom.attributes import CHARACTER_SET, character_set_of, value_as_text
from dimsehub.dicom.charsets import UTF8, CharacterSet, character_set
from dimsehub.dicom.elements import (
    PIXEL_DATA,
    Elements,
    Encoding,
    MalformedDataSet,
    tag_of,
    vr_of,
)
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.uids import IMPLICIT
from dimsehub.dicom.web.element_paths import ElementPath, format_path
from dimsehub.dicom.web.json_model import JsonAttribute, JsonDataSet, text_attribute
from dimsehub.dicom.writer import swap_bytes

MAX_INLINE_BINARY = 1024

_CHARACTER_SET = tag_of(CHARACTER_SET)
_PIXEL_REPRESENTATION = tag_of("PixelRepresentation")
_PIXEL_TAGS = frozenset({PIXEL_DATA, tag_of("FloatPixelData"), tag_of("DoubleFloatPixelData")})
_BINARY_VRS = frozenset({"OB", "OD", "OF", "OL", "OV", "OW", "UN"})
_NUMBER_SIZES = {"US": 2, "SS": 2, "UL": 4, "SL": 4, "FL": 4, "AT": 4, "FD": 8, "UV": 8, "SV": 8}
# Only these VRs and the binary ones may have a BulkDataURI (PS3.18 F.2.2).
_OTHER_BULK_VRS = frozenset({"DS", "IS", "LT", "ST", "UC", "UT", *_NUMBER_SIZES}) - {"AT"}
_TEXT = re.compile(rb"[^\x00-\x08\x0b\x0e-\x1a\x1c-\x1f]*\0*")
_MAX_CACHED_LENGTH = 128
_SEQUENCE_START = b"\x09\x00\x00\x10\xff\xff\xff\xff"  # a private element of undefined length
_SEQUENCE_END = b"\xfe\xff\xdd\xe0\x00\x00\x00\x00"


class _Context(NamedTuple):
    """What an item inherits from the data set that contains it."""

    order: str
    charset: CharacterSet
    has_signed_pixels: bool
    path: ElementPath | None  # None inside a UN value, where no BulkDataURI can point
    depth: int


class MetadataBuilder:
    """Converts the elements from `read_data_set`. Each BulkDataURI starts with `bulk_data_url`.

    The models share equal attributes with each other, so they must not be changed.
    """

    def __init__(
        self,
        bulk_data_url: str = "",
        *,
        numbers_as_text: bool = False,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        self._bulk_data_url = bulk_data_url
        self._numbers_as_text = numbers_as_text
        self._limits = limits

    def build(
        self, elements: Elements, transfer_syntax: str, tags: Iterable[int] | None = None
    ) -> JsonDataSet:
        """Return the model of all elements, or of only those with these `tags`."""
        order = Encoding.of(transfer_syntax).order
        return self._data_set(elements, _Context(order, character_set(""), False, (), 0), tags)

    def _data_set(
        self, elements: Elements, context: _Context, tags: Iterable[int] | None = None
    ) -> JsonDataSet:
        context = _context_of(elements, context)
        order, charset, as_text = context.order, context.charset, self._numbers_as_text
        model = {}
        for tag in sorted(elements if tags is None else tags):
            vr, value = elements[tag]
            key = _json_key(tag)
            if not key:
                continue
            is_plain = len(vr) == 2 and vr not in _BINARY_VRS and tag != _CHARACTER_SET
            if is_plain and type(value) is bytes and len(value) <= _MAX_CACHED_LENGTH:
                model[key] = _decode_short(vr, value, order, charset, as_text)
            else:
                model[key] = self._attribute(tag, elements, context)
        return model

    def _attribute(self, tag: int, elements: Elements, context: _Context) -> JsonAttribute:
        vr, value = elements[tag]
        if tag == _CHARACTER_SET:
            return {"vr": "CS", "Value": [UTF8]}
        if isinstance(value, list):
            return self._sequence(tag, value, context)
        if vr == "UN":
            context = context._replace(order="<")  # PS3.5 6.2.2
            vr = _known_vr(tag, elements)
            if vr == "SQ":
                return self._unknown_sequence(tag, elements, context)
        if len(vr) > 2:  # the dictionary gives a choice (PS3.5 A.1)
            vr = "OW" if "OW" in vr else "SS" if context.has_signed_pixels else "US"
        if not isinstance(value, bytes):
            return self._bulk_data(tag, vr, context)
        if vr not in _BINARY_VRS:
            return _decode(vr, value, context.order, context.charset, self._numbers_as_text)
        return self._binary(tag, vr, value, context)

    def _binary(self, tag: int, vr: str, value: bytes, context: _Context) -> JsonAttribute:
        if not value:
            return {"vr": vr}
        if context.path is not None and (len(value) > MAX_INLINE_BINARY or tag in _PIXEL_TAGS):
            return self._bulk_data(tag, vr, context)
        value = swap_bytes(value, vr) if context.order == ">" else value
        return {"vr": vr, "InlineBinary": b64encode(value).decode()}

    def _bulk_data(self, tag: int, vr: str, context: _Context) -> JsonAttribute:
        vr = vr if vr in _BINARY_VRS or vr in _OTHER_BULK_VRS else "UN"
        if context.path is None:
            return {"vr": vr}
        return {"vr": vr, "BulkDataURI": self._bulk_data_url + format_path((*context.path, tag))}

    def _sequence(self, tag: int, items: list[Elements], context: _Context) -> JsonAttribute:
        models = []
        for index, item in enumerate(items):
            path = None if context.path is None else (*context.path, tag, index)
            item_context = context._replace(path=path, depth=context.depth + 1)
            models.append(self._data_set(item, item_context))
        return {"vr": "SQ", "Value": models} if models else {"vr": "SQ"}

    def _unknown_sequence(self, tag: int, elements: Elements, context: _Context) -> JsonAttribute:
        """Convert a UN value that a dictionary calls a sequence. If it is none, it stays UN."""
        value = elements[tag].value
        if not isinstance(value, bytes):
            return self._bulk_data(tag, "UN", context)
        items = None
        if context.depth < self._limits.sequence_depth // 2:
            items = _parse_items(value, self._limits)
        if items is None:
            return self._binary(tag, "UN", value, context)
        return self._sequence(tag, items, context._replace(path=None))


def _context_of(elements: Elements, inherited: _Context) -> _Context:
    if _CHARACTER_SET in elements:
        inherited = inherited._replace(charset=character_set_of(elements, inherited.charset))
    representation = elements.get(_PIXEL_REPRESENTATION)
    if representation and isinstance(representation.value, bytes):
        inherited = inherited._replace(has_signed_pixels=any(representation.value))
    return inherited


@lru_cache(maxsize=16384)
def _json_key(tag: int) -> str:
    """Return the tag's key, or an empty string for a group length, which JSON leaves out."""
    return f"{tag:08X}" if tag & 0xFFFF else ""


def _decode(
    vr: str, value: bytes, order: str, charset: CharacterSet, as_text: bool
) -> JsonAttribute:
    return text_attribute(vr, value_as_text(value, vr, order, charset), numbers_as_text=as_text)


_decode_short = lru_cache(maxsize=4096)(_decode)  # a series repeats most of its values


def _known_vr(tag: int, elements: Elements) -> str:
    """Return the VR that a dictionary has for a UN element, or UN if the value does not fit it.

    In implicit VR every private element is UN, and viewers need some of them, such as the scale
    factors of PET images.
    """
    vr = vr_of(tag)
    creator = elements.get(tag & 0xFFFF0000 | tag >> 8 & 0xFF) if tag & 0xF000 else None
    if tag & 0x10000 and creator and isinstance(creator.value, bytes):
        vr = _private_vr(tag, creator.value[:_MAX_CACHED_LENGTH])
    value = elements[tag].value
    if vr in _BINARY_VRS or vr == "SQ" or "OW" in vr:
        return vr
    if not isinstance(value, bytes):
        return "UN" if tag & 0x10000 else vr
    if size := _NUMBER_SIZES.get(vr[:2]):
        return "UN" if len(value) % size else vr
    return vr if _TEXT.fullmatch(value) else "UN"


@lru_cache(maxsize=4096)
def _private_vr(tag: int, creator: bytes) -> str:
    try:
        vr = private_dictionary_VR(tag, creator.decode("latin_1").strip(" \0"))
    except KeyError:
        return "UN"
    return vr if re.fullmatch(r"[A-Z]{2}( or [A-Z]{2})*", vr) else "UN"


def _parse_items(value: bytes, limits: Limits) -> list[Elements] | None:
    """Parse the items of a sequence in implicit VR, or return None if the value is malformed."""
    try:
        parsed = parse_data_set(_SEQUENCE_START + value + _SEQUENCE_END, IMPLICIT, limits=limits)
    except MalformedDataSet:
        return None
    (_, items), *rest = parsed.values()
    return items if isinstance(items, list) and not rest else None
