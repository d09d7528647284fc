"""A list of attributes as profiles write it: `PatientID ProcedureCodeSequence(CodeValue)`."""

import re

from pydantic import TypeAdapter, ValidationError

from dimsehub.dicom.attributes import Attributes, items, text, vr_of_keyword
from dimsehub.settings.peers import Keyword

_KEYWORD = TypeAdapter(Keyword)


def parse_attribute_list(written: str) -> Attributes:
    """As a query has it: every value is empty, and a sequence with brackets has one item."""
    open_items: list[Attributes] = [{}]
    for word, opens, other in re.findall(r"(\w+)\s*(\(?)|([^\s,])", written):
        if other == ")" and len(open_items) > 1:
            open_items.pop()
            continue
        if other:
            raise ValueError(f"{other!r} is out of place among the keywords")
        try:
            is_sequence = vr_of_keyword(_KEYWORD.validate_python(word)) == "SQ"
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
        if opens and not is_sequence:
            raise ValueError(f"{word} is no sequence, so it takes no brackets")
        item: Attributes = {}
        open_items[-1][word] = [item] if opens else [] if is_sequence else ""
        open_items += [item] if opens else []
    if len(open_items) > 1:
        raise ValueError("a bracket is not closed")
    return open_items[0]


def select_attributes(
    outline: Attributes, values: Attributes, *, is_item: bool = False
) -> Attributes:
    """Just what the outline names. A sequence with no brackets stays empty."""
    result: Attributes = {}
    for keyword, inside in outline.items():
        if isinstance(inside, list):
            found = items(values, keyword) if inside else []
            result[keyword] = [select_attributes(inside[0], item, is_item=True) for item in found]
        elif text(values, keyword) or not (is_item and "CodeValue" in outline):
            result[keyword] = text(values, keyword)  # the parts of a code are never empty
    return result
