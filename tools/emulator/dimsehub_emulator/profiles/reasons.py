"""The reasons for which a performed procedure step is discontinued (PS3.16 CID 9300)."""

from dimsehub.dicom.attributes import Attributes, coded

DEFAULT_REASON = "110500"


def discontinuation_reason(value: str) -> Attributes:
    """The code with this Code Value. Raises ValueError if there is none."""
    from pydicom.sr.codedict import Collection  # its tables load slowly

    for each in Collection("CID9300").concepts.values():
        if each.value == value:
            return coded(each.value, each.meaning, each.scheme_designator)
    raise ValueError(f"{value!r} is no Code Value of CID 9300, such as {DEFAULT_REASON}")
