"""This module parses a profile's lists of attributes, and selects those attributes from values.

An example of such a list is `PatientID ProcedureCodeSequence(CodeValue)`.
"""

import re

from pydantic import TypeAdapter, ValidationError

from dimsehub.dicom.attributes import Attributes, items, text, vr_of_keyword
from dimsehub.settings.dicom_values import Keyword

_KEYWORD = TypeAdapter(Keyword)


def parse_attribute_list(source: str) -> Attributes:
    """Return the list in the form of a C-FIND identifier, in which every value is empty.

    A sequence with brackets has one item, and one without brackets has none.
    """
    open_items: list[Attributes] = [{}]
    for word, opening_bracket, other in re.findall(r"(\w+)\s*(\(?)|([^\s,])", source):
        if other == ")" and len(open_items) > 1:
            open_items.pop()
            continue
        if other:
            raise ValueError(f"{other!r} is not allowed among the keywords")
        try:
            is_sequence = vr_of_keyword(_KEYWORD.validate_python(word)) == "SQ"
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
        if opening_bracket and not is_sequence:
            raise ValueError(f"{word} is not a sequence, so it cannot have brackets")
        if opening_bracket:
            item: Attributes = {}
            open_items[-1][word] = [item]
            open_items.append(item)
        else:
            open_items[-1][word] = [] if is_sequence else ""
    if len(open_items) > 1:
        raise ValueError("a bracket is not closed")
    return open_items[0]


def select_attributes(
    attribute_list: Attributes, values: Attributes, *, is_item: bool = False
) -> Attributes:
    """Return the listed attributes with their values. A sequence without brackets stays empty."""
    result: Attributes = {}
    for keyword, nested in attribute_list.items():
        if isinstance(nested, list):
            found = items(values, keyword) if nested else []
            result[keyword] = [select_attributes(nested[0], item, is_item=True) for item in found]
        elif text(values, keyword) or not (is_item and "CodeValue" in attribute_list):
            result[keyword] = text(values, keyword)  # an empty part of a code is omitted
    return result
