"""The content tree of a structured report (PS3.3 C.17.3)."""

from collections.abc import Iterator

from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.attributes import first as first
from dimsehub.dicom.value_formats import day, person

Code = tuple[str, str]  # a value and its scheme


def code_in(attributes: Attributes, sequence: str) -> Code:
    code = first(attributes, sequence)
    scheme = text(code, "CodingSchemeDesignator")
    # SNOMED's older identifiers are the same under each of these names (PS3.16 8.1).
    return text(code, "CodeValue"), "SRT" if scheme in ("SNM3", "99SDM") else scheme


def concept_of(item: Attributes) -> Code:
    return code_in(item, "ConceptNameCodeSequence")


def children(item: Attributes) -> list[Attributes]:
    return items(item, "ContentSequence")


def descendants(item: Attributes) -> Iterator[Attributes]:
    for child in children(item):
        yield child
        yield from descendants(child)


def measurement(item: Attributes) -> tuple[str, str]:
    """A number and the code of its unit, as they are written."""
    measured = first(item, "MeasuredValueSequence")
    return text(measured, "NumericValue"), code_in(measured, "MeasurementUnitsCodeSequence")[0]


def meaning(item: Attributes, sequence: str = "ConceptNameCodeSequence") -> str:
    return text(first(item, sequence), "CodeMeaning") or code_in(item, sequence)[0]


def value_as_text(item: Attributes) -> str:
    match text(item, "ValueType"):
        case "CODE":
            return meaning(item, "ConceptCodeSequence")
        case "NUM":
            number, unit = measurement(item)
            worded = meaning(first(item, "MeasuredValueSequence"), "MeasurementUnitsCodeSequence")
            return number if unit == "1" else f"{number} {worded}".strip()
        case "PNAME":
            return person(text(item, "PersonName"))
        case "DATE":
            return day(text(item, "Date"))
        case "TIME":
            return _time(text(item, "Time"))
        case "DATETIME":
            return f"{day(text(item, 'DateTime')[:8])} {_time(text(item, 'DateTime')[8:])}".strip()
        case "IMAGE" | "COMPOSITE" | "WAVEFORM":
            return text(first(item, "ReferencedSOPSequence"), "ReferencedSOPInstanceUID")
        case "SCOORD" | "SCOORD3D":
            return f"{text(item, 'GraphicType')} {text(item, 'GraphicData')}"
    if place := text(item, "ReferencedContentItemIdentifier"):
        return "see " + place.replace("\\", ".")
    return text(item, "TextValue") or text(item, "UID")


def _time(time: str) -> str:
    return f"{time[:2]}:{time[2:4]}:{time[4:]}" if time[:6].isdecimal() and time[5:] else time
