"""This module defines the parts of a profile that describe the device's images and documents.

docs/reference/device-profiles.md describes each key.
"""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from pydicom.datadict import keyword_dict
from pydicom.valuerep import STANDARD_VR

from dimsehub.dicom.attributes import vr_of_keyword
from dimsehub.settings.dicom_values import Keyword, Text
from dimsehub.settings.types import Section
from dimsehub_emulator.phantom.regions import REGIONS

ImageKind = Literal["XA", "RF", "CR", "DX", "CT", "PET", "SC"]
DoseKind = Literal["TID 10001", "TID 10011", "TID 10021"]
ImageContent = Literal[
    "phantom", "processed", "subtracted", "raw", "composed", "flow", "dose", "protocol", "received"
]  # fmt: skip

TAG = re.compile(r"([0-9A-F]{4}),([0-9A-F]{4}) ([A-Z]{2})")  # "5000,0020 CS"
PRIVATE_BLOCK = re.compile(r"([0-9A-F]{3}[13579BDF]) (.{1,64})")  # "0019 CREATOR"
PRIVATE_ELEMENT = re.compile(r"([0-9A-F]{2}) ([A-Z]{2})")  # "0A US"


def _check_no_sequences(values: dict[str, str]) -> dict[str, str]:
    if sequences := [keyword for keyword in values if vr_of_keyword(keyword) == "SQ"]:
        raise ValueError(f"{sequences[0]} is a sequence, which cannot be given a value here")
    return values


def _check_module(module: dict[str, Any], *, is_private: bool = False) -> dict[str, Any]:
    for key, value in module.items():
        if not is_private and PRIVATE_BLOCK.fullmatch(key) and isinstance(value, dict):
            _check_module(value, is_private=True)
        elif not _is_attribute_key(key, is_private=is_private):
            raise ValueError(
                f'{key} is not a DICOM keyword, a tag such as "5000,0020 CS", or a private block '
                'such as "0019 CREATOR" with elements such as "0A US"'
            )
        for item in value if isinstance(value, list) else ():
            if isinstance(item, dict):
                _check_module(item)
    return module


def _is_attribute_key(key: str, *, is_private: bool) -> bool:
    """Return whether the key is a DICOM keyword, or a tag with a valid VR."""
    if match := (PRIVATE_ELEMENT if is_private else TAG).fullmatch(key):
        *_, vr = match.groups()
        return vr in STANDARD_VR
    return key in keyword_dict


def _check_region(name: str) -> str:
    if name not in REGIONS:
        raise ValueError(f"the region must be one of {', '.join(REGIONS)}")
    return name


# A list can also be written as one string, with spaces or commas between its entries.
SPLIT_WORDS = BeforeValidator(lambda v: v.replace(",", " ").split() if isinstance(v, str) else v)
Names = Annotated[list[str], SPLIT_WORDS]
Values = Annotated[dict[Keyword, Text], AfterValidator(_check_no_sequences)]
Deviation = Annotated[str | None, BeforeValidator(lambda v: None if v is False else str(v))]
Module = Annotated[dict[str, Any], AfterValidator(_check_module)]
Side = Annotated[int, Field(ge=16, le=8192)]
Length = Annotated[float, Field(ge=200, le=5000)]
Angle = Annotated[float, Field(ge=-360, le=360)]


class Geometry(Section):
    """Geometry holds the distances of the device's X-ray system, in mm."""

    source_to_detector: Length = 1100
    source_to_isocentre: Length = 950
    detector: Length = 430


class ObjectDefinition(Section):
    """An ObjectDefinition holds the keys that series and documents have in common."""

    description: str = Field(max_length=64)
    number: int | None = None
    modules: Names = []
    source: str | None = None  # the description of an earlier series; by default the latest one
    values: Values = {}
    deviations: dict[Keyword, Deviation] = {}  # false omits the attribute


class Series(ObjectDefinition):
    """A Series describes images of one kind."""

    kind: ImageKind
    count: int = Field(default=1, ge=1, le=10_000)
    frames: int = Field(default=1, ge=1, le=1000)
    rows: Side
    columns: Side
    bits: Literal[8, 10, 12, 14, 16, 24]  # 24: RGB
    fluoroscopy: bool = False

    shows: ImageContent = "phantom"
    # The region is used if the order names no body part.
    region: Annotated[str, AfterValidator(_check_region)] = "CHEST"
    ignores_order: bool = False
    angles: tuple[Angle, Angle] = (0, 0)
    sweep: Angle = 0
    biplane: bool = False
    steps: bool = False
    contrast: bool = False
    mask: bool = False
    round: bool = False
    captioned: bool = False
    topogram: bool = False
    thickness: float = Field(default=5, gt=0, le=100)
    gates: int = Field(default=1, ge=1, le=32)
    kvp: int | None = Field(default=None, ge=40, le=150)
    kev: int | None = Field(default=None, ge=40, le=200)
    joins_source: bool = False
    uid_suffix: Annotated[str, Field(pattern=r"^(\.[1-9][0-9]{0,3})?$")] = ""

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.frames > 1 and self.kind not in ("XA", "RF"):
            raise ValueError(
                "only XA and RF images can have `frames`; use `count` for several images"
            )
        if self.bits == 24 and self.kind != "SC":
            raise ValueError("only SC images can have colour (24 bits)")
        if self.bits < {"CT": 12, "PET": 16}.get(self.kind, 8):
            raise ValueError("CT needs at least 12 bits, and PET needs 16")
        if self.rows * self.columns * self.frames > 1 << 29:
            raise ValueError("an image can have at most 500 million pixels")
        if (self.gates > 1 and self.kind != "PET") or (self.topogram and self.kind != "CT"):
            raise ValueError("only PET can have `gates`, and only CT can have a `topogram`")
        if self.shows == "flow" and self.bits != 24:
            raise ValueError("an image that shows the flow needs 24 bits")
        return self

    @property
    def is_derived(self) -> bool:
        return self.shows not in ("phantom", "dose", "protocol", "received")


class Document(ObjectDefinition):
    """A Document is an instance without pixels. Its modules supply its SOP class and content."""

    template: str | None = None


class DoseReport(Document):
    """A DoseReport is a structured report of the exam's irradiation or radiopharmaceutical."""

    kind: DoseKind


class ExamObjects(Section):
    """ExamObjects lists what one kind of exam produces, apart from the dose reports."""

    series: list[Series] = []
    documents: list[Document] = []
