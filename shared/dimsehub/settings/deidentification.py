"""The de-identification settings: profiles for peers and media, and the site's own section."""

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
_REQUIRED_ATTRIBUTES = (
    "SOPClassUID",
    "SOPInstanceUID",
    "StudyInstanceUID",
    "SeriesInstanceUID",
    "SpecificCharacterSet",
)


def _check_attribute(name: str) -> str:
    parse_attribute(name)
    return name


AttributeNames = Annotated[list[Annotated[str, AfterValidator(_check_attribute)]], LIST]


class DeidentificationProfile(Section):
    """A level of de-identification (PS3.15 Annex E), with the site's changes to it."""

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
    def _check_consistency(self) -> Self:
        if self.retain and self.level != "basic":
            raise ValueError("only the level `basic` accepts `retain`")
        if {"dates", "shifted-dates"} <= {*self.retain}:
            raise ValueError("retain either `dates` or `shifted-dates`, but not both")
        removed = parse_attributes(self.remove)
        if removed & parse_attributes(self.keep):
            raise ValueError("an attribute cannot be both in `keep` and in `remove`")
        if removed & parse_attributes(_REQUIRED_ATTRIBUTES):
            raise ValueError(f"`remove` must not include any of {', '.join(_REQUIRED_ATTRIBUTES)}")
        return self


# A level alone, as in `deidentify = "basic"`, is short for a table with that level.
Deidentify = Annotated[
    DeidentificationProfile,
    BeforeValidator(lambda value: {"level": value.lower()} if isinstance(value, str) else value),
]


def _check_anonymous(profile: DeidentificationProfile) -> DeidentificationProfile:
    if (
        profile.level == "low"
        or profile.keep
        or profile.include_burned_in
        or "uids" in profile.retain
    ):
        raise ValueError(
            "researchers must not get identified data, so this profile cannot have the level "
            "`low`, `keep`, `include_burned_in`, or `uids` in `retain`"
        )
    return profile


class BlankingRule(Section):
    """The rectangles in which one device model burns text into images of one size."""

    manufacturer: str = "*"
    model: str = Field(min_length=1)
    software: str = "*"
    columns: PositiveInt
    rows: PositiveInt
    rectangles: list[tuple[NonNegativeInt, NonNegativeInt, PositiveInt, PositiveInt]] = Field(
        min_length=1
    )

    @model_validator(mode="after")
    def _check_rectangles(self) -> Self:
        for left, top, width, height in self.rectangles:
            if left + width > self.columns or top + height > self.rows:
                raise ValueError(
                    "each rectangle, [left, top, width, height], "
                    "must lie within `columns` and `rows`"
                )
        return self


class DeidentificationSettings(Section):
    """The [deidentification] section, which applies to all de-identification at the site."""

    blank: list[BlankingRule] = []
    research: Annotated[Deidentify, AfterValidator(_check_anonymous)] = DeidentificationProfile()
    # Docker Compose passes an unset variable as an empty string.
    secret: Annotated[
        Annotated[SecretStr, Field(min_length=16)] | None, BeforeValidator(lambda v: v or None)
    ] = None
