"""Read the content tree of a structured report (PS3.3 C.17.3)."""

from collections.abc import Iterator

from dimsehub.dicom.attributes import Attributes, first_item, items, text
from dimsehub.dicom.value_formats import format_date, format_person_name

Code = tuple[str, str]  # Code Value and Coding Scheme Designator


def code_in(attributes: Attributes, sequence: str) -> Code:
    """Return the code in the first item of a code sequence."""
    code = first_item(attributes, sequence)
    scheme = text(code, "CodingSchemeDesignator")
    # SNOMED's older identifiers are the same under each of these names (PS3.16 8.1).
    return text(code, "CodeValue"), "SRT" if scheme in ("SNM3", "99SDM") else scheme


def concept_of(item: Attributes) -> Code:
    """Return the concept name of a content item."""
    return code_in(item, "ConceptNameCodeSequence")


def children(item: Attributes) -> list[Attributes]:
    return items(item, "ContentSequence")


def descendants(item: Attributes) -> Iterator[Attributes]:
    """Yield all content items below this one, depth first."""
    for child in children(item):
        yield child
        yield from descendants(child)


def measurement(item: Attributes) -> tuple[str, str]:
    """Return the number and the unit code of a NUM content item, as text."""
    measured = first_item(item, "MeasuredValueSequence")
    return text(measured, "NumericValue"), code_in(measured, "MeasurementUnitsCodeSequence")[0]


def meaning(item: Attributes, sequence: str = "ConceptNameCodeSequence") -> str:
    """Return the Code Meaning in a code sequence, or the Code Value if it has no meaning."""
    return text(first_item(item, sequence), "CodeMeaning") or code_in(item, sequence)[0]


def value_as_text(item: Attributes) -> str:
    """Format the value of a content item for people to read."""
    match text(item, "ValueType"):
        case "CODE":
            return meaning(item, "ConceptCodeSequence")
        case "NUM":
            number, unit = measurement(item)
            unit_name = meaning(
                first_item(item, "MeasuredValueSequence"), "MeasurementUnitsCodeSequence"
            )
            return number if unit == "1" else f"{number} {unit_name}".strip()
        case "PNAME":
            return format_person_name(text(item, "PersonName"))
        case "DATE":
            return format_date(text(item, "Date"))
        case "TIME":
            return _format_time(text(item, "Time"))
        case "DATETIME":
            date_time = text(item, "DateTime")
            return f"{format_date(date_time[:8])} {_format_time(date_time[8:])}".strip()
        case "IMAGE" | "COMPOSITE" | "WAVEFORM":
            return text(first_item(item, "ReferencedSOPSequence"), "ReferencedSOPInstanceUID")
        case "SCOORD" | "SCOORD3D":
            return f"{text(item, 'GraphicType')} {text(item, 'GraphicData')}"
    if position := text(item, "ReferencedContentItemIdentifier"):
        return "see " + position.replace("\\", ".")
    return text(item, "TextValue") or text(item, "UID")


def _format_time(time: str) -> str:
    return f"{time[:2]}:{time[2:4]}:{time[4:]}" if time[:6].isdecimal() and time[5:] else time
