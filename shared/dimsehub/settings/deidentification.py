"""How far instances are de-identified, and the site's secret for it."""

from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveInt,
    SecretStr,
    model_validator,
)

from dimsehub.dicom.tags import parse_attribute, parse_attributes
from dimsehub.settings.types import LIST, Section

Level = Literal["basic", "low", "reduced", "high"]
Retained = Literal[
    "uids",
    "device",
    "institution",
    "patient",
    "dates",
    "shifted-dates",
    "safe-private",
    "descriptors",
    "dose",
]
_STRUCTURE = (
    *("SOPClassUID", "SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"),
    "SpecificCharacterSet",
)


def _check_attribute(name: str) -> str:
    parse_attribute(name)
    return name


AttributeNames = Annotated[list[Annotated[str, AfterValidator(_check_attribute)]], LIST]


class Confidentiality(Section):
    """A level of de-identification, and the changes to it."""

    level: Level = "basic"
    """`basic` is the Basic Application Level Confidentiality Profile. `high` also removes
    references to other images. `reduced` keeps dates and patient characteristics. `low` removes
    little more than names, IDs and addresses, and is not anonymous."""
    retain: Annotated[list[Retained], LIST] = []
    """The groups of attributes that the level `basic` keeps."""
    keep: AttributeNames = []
    """Attributes to keep at any level, each as a keyword, a tag or `GROUP:CREATOR:ELEMENT`."""
    remove: AttributeNames = []
    """Attributes to remove at any level, in the same notation as `keep`."""
    include_burned_in: bool = False
    """Also include images whose pixels may show identifying text."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.retain and self.level != "basic":
            raise ValueError("only the level `basic` takes options to retain")
        if {"dates", "shifted-dates"} <= {*self.retain}:
            raise ValueError("retain either `dates` or `shifted-dates`")
        removed = parse_attributes(self.remove)
        if removed & parse_attributes(self.keep):
            raise ValueError("an attribute cannot be both in `keep` and in `remove`")
        if removed & parse_attributes(_STRUCTURE):
            raise ValueError(f"no instance can do without {', '.join(_STRUCTURE)}")
        return self


Deidentify = Annotated[
    Confidentiality,
    BeforeValidator(lambda value: {"level": value.lower()} if isinstance(value, str) else value),
]


class BlankingRule(Section):
    """Where one model of device writes text into pictures of one size."""

    manufacturer: str = "*"
    model: str = Field(min_length=1)
    software: str = "*"
    columns: PositiveInt
    rows: PositiveInt
    rectangles: list[tuple[NonNegativeInt, NonNegativeInt, PositiveInt, PositiveInt]] = Field(
        min_length=1
    )

    @model_validator(mode="after")
    def _within_the_picture(self) -> Self:
        for left, top, width, height in self.rectangles:
            if left + width > self.columns or top + height > self.rows:
                raise ValueError("a rectangle is [left, top, width, height], within the picture")
        return self


class DeidentificationSettings(Section):
    """What all de-identification at the site has in common."""

    blank: list[BlankingRule] = []
    # Compose passes a variable that is not set as an empty one.
    secret: Annotated[
        Annotated[SecretStr, Field(min_length=16)] | None, BeforeValidator(lambda v: v or None)
    ] = None
