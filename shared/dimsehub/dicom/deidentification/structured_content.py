"""Decide what is kept of a structured report's content tree (PS3.15 E.3.4)."""

from collections.abc import Collection

from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.elements import Element, Elements, tag_of

CONTENT = tag_of("ContentSequence")
TEXT = tag_of("TextValue")

_REFERENCE = tag_of("ReferencedSOPSequence")
_REFERENCE_TAGS = (tag_of("RelationshipType"), tag_of("ValueType"), _REFERENCE)
_DOSE_CLASSES = tuple(f"1.2.840.10008.5.1.4.1.1.88.{suffix}" for suffix in (67, 68, 73, 76))
_DOSE_TITLES = ("113701", "113500", "C-10")  # Siemens Arcadis uses the last one
# Content items that are removed unless an option keeps them, by the code value of their concept. No
# option keeps the items that name the subject.
_REQUIRED_OPTIONS = {
    **dict.fromkeys(("121028", "121029", "121030", "121031"), ""),
    # Sex, age, height, weight, body surface, body mass index, glucose, and filtration rate.
    **dict.fromkeys(("121032", "121033", "8302-2", "29463-7", "8277-6"), "patient"),
    **dict.fromkeys(("F-01860", "60621009", "14749-6", "F-70210", "80274001"), "patient"),
}
# Concepts whose text is technical: protocol, source identification, reference point, manufacturers,
# models, and calibration protocol.
_TECHNICAL_TEXT = ("125203", "113832", "113780", "121014", "121015", "113878", "113879", "113720")
_DEVICE_TEXT = ("121013", "121016", "113877", "113880")  # names and serial numbers


def references_in(content: list[Elements]) -> list[Elements]:
    """Reduce content items to their references, which a Key Object Selection must keep."""
    return [
        {tag: item[tag] for tag in _REFERENCE_TAGS if tag in item}
        for item in content
        if _REFERENCE in item
    ]


def is_dose_report(elements: Elements) -> bool:
    return text_of(elements, "SOPClassUID") in _DOSE_CLASSES or _concept(elements) in _DOSE_TITLES


def dose_content(content: list[Elements], retained: Collection[str]) -> list[Elements]:
    """Keep a dose report's numbers, codes and technical text, and replace its other text."""
    kept = []
    for item in content:
        concept = _concept(item)
        if concept in _REQUIRED_OPTIONS and _REQUIRED_OPTIONS[concept] not in retained:
            continue
        is_device = concept in _DEVICE_TEXT and "device" in retained
        if TEXT in item and concept not in _TECHNICAL_TEXT and not is_device:
            item[TEXT] = Element("UT", b"REMOVED")
        kept.append(item)
    return kept


def is_technical_text(item: Elements) -> bool:
    return _concept(item) in _TECHNICAL_TEXT


def _concept(item: Elements) -> str:
    """Return the code value of a content item's concept name."""
    codes = item.get(tag_of("ConceptNameCodeSequence"), Element("SQ", [])).value
    return text_of(codes[0], "CodeValue") if isinstance(codes, list) and codes else ""
