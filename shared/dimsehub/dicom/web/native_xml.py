"""Write a data set as XML in the Native DICOM Model (PS3.19 A.1)."""

import re
from collections.abc import Iterator
from typing import Any
from xml.sax.saxutils import escape, quoteattr

from pydicom.datadict import keyword_for_tag

from dimsehub.dicom.web.json_model import JsonAttribute, JsonDataSet

_START = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<NativeDicomModel '
    'xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM" xml:space="preserve">'
)
_END = "</NativeDicomModel>\n"
_NAME_COMPONENTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
# XML 1.0 cannot hold these characters, not even as references.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_KEEP_RETURN = {"\r": "&#13;"}  # a parser would turn a literal one into a line feed


def encode_xml(model: JsonDataSet) -> bytes:
    """Return an XML document in UTF-8 for a data set that is given in the JSON model."""
    return _FORBIDDEN.sub("\ufffd", "".join([_START, *_data_set(model), _END])).encode()


def _data_set(model: JsonDataSet) -> Iterator[str]:
    for key, attribute in model.items():
        yield f'<DicomAttribute {_identification(key, model)} vr="{attribute["vr"]}">'
        yield from _content(attribute)
        yield "</DicomAttribute>"


def _identification(key: str, model: JsonDataSet) -> str:
    """Return the XML attributes that identify an element. A private one names its creator."""
    tag = int(key, 16)
    if not tag & 0x10000:
        keyword = keyword_for_tag(tag)
        return f'tag="{key}" keyword="{keyword}"' if keyword else f'tag="{key}"'
    creator = model.get(f"{key[:4]}00{key[4:6]}", {}).get("Value") if tag & 0xF000 else None
    if not (creator and isinstance(creator[0], str)):
        return f'tag="{key}"'
    # The number of the private block is replaced by the creator (PS3.19 Table A.1.5-2).
    return f'tag="{key[:4]}00{key[6:]}" privateCreator={quoteattr(creator[0])}'


def _content(attribute: JsonAttribute) -> Iterator[str]:
    if "BulkDataURI" in attribute:
        yield f"<BulkData uri={quoteattr(attribute['BulkDataURI'])}/>"
    if "InlineBinary" in attribute:
        yield f"<InlineBinary>{attribute['InlineBinary']}</InlineBinary>"
    for number, value in enumerate(attribute.get("Value", ()), 1):
        if attribute["vr"] == "SQ":
            yield from (f'<Item number="{number}">', *_data_set(value), "</Item>")
        elif attribute["vr"] == "PN":
            yield from (f'<PersonName number="{number}">', *_name(value or {}), "</PersonName>")
        else:
            yield f'<Value number="{number}">{_text(value)}</Value>'


def _name(groups: dict[str, str]) -> Iterator[str]:
    for group, name in groups.items():
        yield f"<{group}>"
        for component, text in zip(_NAME_COMPONENTS, name.split("^", 4), strict=False):
            if text:
                yield f"<{component}>{_text(text)}</{component}>"
        yield f"</{group}>"


def _text(value: Any) -> str:
    return "" if value is None else escape(str(value), _KEEP_RETURN)
