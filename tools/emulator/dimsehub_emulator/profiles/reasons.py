"""This module looks up the reasons for which an MPPS is discontinued (PS3.16 CID 9300)."""

from dimsehub.dicom.attributes import Attributes, code_item

DEFAULT_REASON = "110500"


def discontinuation_reason(value: str) -> Attributes:
    """Return the code item for a Code Value, or raise ValueError."""
    from pydicom.sr.codedict import Collection  # slow to import

    for each in Collection("CID9300").concepts.values():
        if each.value == value:
            return code_item(each.value, each.meaning, each.scheme_designator)
    raise ValueError(f"{value!r} is not a Code Value of CID 9300, such as {DEFAULT_REASON}")
