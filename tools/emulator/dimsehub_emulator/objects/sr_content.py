"""This module builds the content tree of a structured report from a template (PS3.3 C.17.3)."""

from collections.abc import Iterator
from typing import Any

from highdicom import sr
from pydicom.sr.codedict import codes
from pydicom.sr.coding import Code

from dimsehub.dicom.attributes import text
from dimsehub.errors import UsageError
from dimsehub_emulator.objects.modules import Facts, as_text, fill_placeholders, look_up_fact
from dimsehub_emulator.profiles.sr_templates import TemplateRow, parse_template

_UNIT_MEANINGS = {"1": "no units", "a": "year", "[hnsf'U]": "Hounsfield unit"}


def report_content(template: str, facts: Facts) -> sr.ContentItem:
    """Return the root container. Its attributes belong at the top level of the data set."""
    (root,) = _content_items(parse_template(template), facts)
    del root.RelationshipType
    return root


def _parse_code(source: Any) -> Code:
    """Convert a code sequence, a pydicom keyword (`SCT.Supine`) or `(value,scheme,meaning)`."""
    if isinstance(source, list):
        keywords = ("CodeValue", "CodingSchemeDesignator", "CodeMeaning")
        value, scheme, meaning = (text(source[0], keyword) for keyword in keywords)
    elif source.startswith("("):
        value, scheme, meaning = source[1:-1].split(",", 2)
    else:
        scheme, _, keyword = source.rpartition(".")
        try:
            value, scheme, meaning, _ = getattr(getattr(codes, scheme or "DCM"), keyword)
        except AttributeError:
            what = f"The profile names the concept {source}, which pydicom does not know."
            raise UsageError(f"{what} Write it as (value,scheme,meaning).") from None
    return Code(
        value, scheme, meaning.removesuffix(" (attribute)").removesuffix(" (qualifier value)")
    )


def _content_items(row: TemplateRow, facts: Facts) -> Iterator[sr.ContentItem]:
    """Yield the items for one template row: none, one, or one for each entry of a list fact."""
    if row.only_if and not look_up_fact(row.only_if, facts):
        return
    for entry_facts in look_up_fact(row.for_each, facts) if row.for_each else [{}]:
        row_facts = {**facts, **entry_facts}
        value = fill_placeholders(row.value, row_facts)
        if value in (None, "", []) and row.kind != "CONTAINER":
            continue
        item = _content_item(row, value)
        if children := [
            each for child in row.children for each in _content_items(child, row_facts)
        ]:
            item.add_new("ContentSequence", "SQ", children)
        yield item


def _content_item(row: TemplateRow, value: Any) -> sr.ContentItem:
    name = _parse_code(row.concept)
    relationship = row.relationship
    match row.kind:
        case "CONTAINER":
            return sr.ContainerContentItem(name, False, relationship_type=relationship)
        case "CODE":
            return sr.CodeContentItem(name, _parse_code(value), relationship)
        case "NUM":
            meaning = _UNIT_MEANINGS.get(row.unit, row.unit.replace("{", "").replace("}", ""))
            number = value if isinstance(value, int) else float(as_text(value))
            unit = Code(row.unit, "UCUM", meaning)
            return sr.NumContentItem(name, number, unit, relationship_type=relationship)
        case "UIDREF":
            return sr.UIDRefContentItem(name, value, relationship)
        case "DATETIME":
            return sr.DateTimeContentItem(name, value, relationship)
        case "PNAME":
            # highdicom warns about a name with one component, but a worklist can return one.
            person = sr.PnameContentItem(name, "Not^Known", relationship)
            person.PersonName = value
            return person
        case "IMAGE":
            sop_class = text(value[0], "ReferencedSOPClassUID")
            sop_instance = text(value[0], "ReferencedSOPInstanceUID")
            return sr.ImageContentItem(
                name, sop_class, sop_instance, relationship_type=relationship
            )
    return sr.TextContentItem(name, as_text(value), relationship)
