"""Change attributes, and record their old values in the instance (PS3.3 C.12.1.1.9)."""

from collections.abc import Mapping
from datetime import datetime

from dimsehub.dicom.attributes import Value, to_elements, vr_of_keyword
from dimsehub.dicom.element_text import set_attributes
from dimsehub.dicom.elements import Element, Elements, tag_of

_ORIGINAL_ATTRIBUTES = tag_of("OriginalAttributesSequence")


def coerce(
    elements: Elements, values: Mapping[str, Value | None], when: datetime, reason: str = "COERCE"
) -> None:
    """Set `values` in place, and add an item to Original Attributes Sequence.

    A value of None removes its attribute.
    """
    old_values: Elements = {}
    for keyword, value in values.items():
        vr = vr_of_keyword(keyword)
        if (tag := tag_of(keyword)) in elements or value is not None:
            old_values[tag] = elements.pop(tag, Element(vr, [] if vr == "SQ" else b""))
    timestamp = f"{when:%Y%m%d%H%M%S%z}"
    change = to_elements(
        {
            "AttributeModificationDateTime": timestamp,
            "ModifyingSystem": "dimsehub",
            "ReasonForTheAttributeModification": reason,
        }
    )
    source = elements.get(tag_of("InstitutionName"), Element("LO", b""))
    change[tag_of("SourceOfPreviousValues")] = source
    change[tag_of("ModifiedAttributesSequence")] = Element("SQ", [old_values])
    earlier = elements[_ORIGINAL_ATTRIBUTES].value if _ORIGINAL_ATTRIBUTES in elements else []
    elements[_ORIGINAL_ATTRIBUTES] = Element(
        "SQ", [*(earlier if isinstance(earlier, list) else []), change]
    )
    # This comes last, because a new value can move all text to another character set.
    for keyword, value in {**values, "InstanceCoercionDateTime": timestamp}.items():
        if value is not None:
            set_attributes(elements, {keyword: value})
