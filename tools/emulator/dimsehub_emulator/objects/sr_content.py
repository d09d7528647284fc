"""Build a structured report's content (PS3.3 C.17.3) from a template, with highdicom."""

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
    """The root container, whose attributes belong at the top level of the data set."""
    (root,) = _content_items(parse_template(template), facts)
    del root.RelationshipType
    return root


def _parse_code(written: Any) -> Code:
    """From a code item, a keyword of pydicom's such as `KVP` or `SCT.Supine`, or `(V,S,M)`."""
    if isinstance(written, list):
        keywords = ("CodeValue", "CodingSchemeDesignator", "CodeMeaning")
        value, scheme, meaning = (text(written[0], keyword) for keyword in keywords)
    elif written.startswith("("):
        value, scheme, meaning = written[1:-1].split(",", 2)
    else:
        scheme, _, keyword = written.rpartition(".")
        try:
            value, scheme, meaning, _ = getattr(getattr(codes, scheme or "DCM"), keyword)
        except AttributeError:
            what = f"The profile names the concept {written}, which pydicom does not know."
            raise UsageError(f"{what} Write it as (value,scheme,meaning).") from None
    return Code(
        value, scheme, meaning.removesuffix(" (attribute)").removesuffix(" (qualifier value)")
    )


def _content_items(row: TemplateRow, facts: Facts) -> Iterator[sr.ContentItem]:
    if row.only_if and not look_up_fact(row.only_if, facts):
        return
    for more in look_up_fact(row.for_each, facts) if row.for_each else [{}]:
        own = {**facts, **more}
        if (value := fill_placeholders(row.value, own)) in (
            None,
            "",
            [],
        ) and row.kind != "CONTAINER":
            continue
        item = _content_item(row, value)
        if children := [each for child in row.children for each in _content_items(child, own)]:
            item.add_new("ContentSequence", "SQ", children)
        yield item


def _content_item(row: TemplateRow, value: Any) -> sr.ContentItem:
    name, relationship = _parse_code(row.concept), row.relationship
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
            # highdicom warns of a name with one component, which a worklist may well give.
            person = sr.PnameContentItem(name, "Not^Known", relationship)
            person.PersonName = value
            return person
        case "IMAGE":
            uids = (text(value[0], f"ReferencedSOP{part}UID") for part in ("Class", "Instance"))
            return sr.ImageContentItem(name, next(uids), next(uids), relationship_type=relationship)
    return sr.TextContentItem(name, as_text(value), relationship)
