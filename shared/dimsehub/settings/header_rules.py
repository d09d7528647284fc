"""The header rules of a peer: the entries of `rules_in` and `rules_out`."""

import re
from functools import cache
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator
from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.valuerep import STR_VR

from dimsehub.settings.conditions import parse_checked_path
from dimsehub.settings.dicom_values import (
    FIRST_DATA_SET_TAG,
    Keyword,
    Text,
    check_keyword,
    check_value,
)
from dimsehub.settings.routes import ConditionalSection
from dimsehub.util.patterns import Pattern

# Changing one of these would create a different instance, or corrupt its text or its pixels.
_PROTECTED = frozenset({
    "SOPClassUID", "SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID",
    "SpecificCharacterSet", "PixelData", "Rows", "Columns", "NumberOfFrames", "HighBit",
    "BitsAllocated", "BitsStored", "SamplesPerPixel", "PhotometricInterpretation",
    "PixelRepresentation", "PlanarConfiguration",
})  # fmt: skip


@cache
def tag_pattern(name: str) -> str:
    """Turn a keyword, or a tag such as (60**,3000), into a regular expression.

    The expression has eight hexadecimal digits, with a dot in place of each asterisk.
    """
    if parts := re.fullmatch(r"\(([0-9A-F*]{4}),([0-9A-F*]{4})\)", name.upper()):
        pattern = "".join(parts.groups()).replace("*", ".")
    elif name.isalnum() and name[0].isalpha():
        pattern = f"{keyword_dict[check_keyword(name)]:08X}"
    else:
        raise ValueError(f"write {name} as a keyword or as a tag, such as (60**,3000)")
    if protected := [each for each in _PROTECTED if re.match(pattern, f"{keyword_dict[each]:08X}")]:
        raise ValueError(f"no rule may change {min(protected)}")
    return pattern


def _check_tag_pattern(name: str) -> str:
    tag_pattern(name)
    return name


TagPattern = Annotated[str, AfterValidator(_check_tag_pattern)]


class Rule(ConditionalSection):
    """One change to the header of an instance, and the conditions under which it is made."""

    model_config = ConfigDict(serialize_by_alias=True)

    set: Keyword | None = None
    fill: Keyword | None = None
    replace: Keyword | None = None
    to: Text | None = None
    to_now: bool = False
    copy_from: str | None = Field(default=None, alias="copy")  # pydantic has a method `copy`
    regex: str | None = None
    map: Keyword | None = None
    add_item: Keyword | None = None
    values: dict[str, Text] = {}
    repair: Literal["PatientAge", "PatientSex"] | None = None
    remove: Keyword | None = None
    remove_tags: list[TagPattern] = []
    remove_private: bool = False

    if_between: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    in_sequences: bool = False

    @property
    def keyword(self) -> str:
        """The attribute that the rule changes. It is empty for a rule that removes several."""
        return next(filter(None, self._keywords()), "")

    def _keywords(self) -> list[str | None]:
        written = self.set, self.fill, self.replace, self.map, self.repair
        return [*written, self.add_item, self.remove, self.to if self.copy_from else None]

    @model_validator(mode="after")
    def _check_action(self) -> Self:
        if self.copy_from:
            if not self.to or self.to_now:
                raise ValueError("`copy` needs `to`, with the keyword of the attribute to write")
            check_keyword(self.to)
        if sum(map(bool, [*self._keywords(), self.remove_tags, self.remove_private])) != 1:
            raise ValueError(
                "a rule needs exactly one of set, fill, replace, copy, map, repair, add_item, "
                "remove, remove_tags and remove_private"
            )
        new_values = [self.to is not None, self.to_now].count(True)
        if new_values != (1 if self.set or self.fill or self.replace or self.copy_from else 0):
            raise ValueError(
                "`set`, `fill` and `replace` need either `to` or `to_now`, "
                "and the other rules accept neither"
            )
        if bool(self.values) != bool(self.map or self.add_item):
            raise ValueError(
                "`map` and `add_item` need `values`, and the other rules do not accept it"
            )
        keyword = self.keyword
        if keyword and (keyword in _PROTECTED or keyword_dict[keyword] < FIRST_DATA_SET_TAG):
            raise ValueError(f"no rule may change {keyword}")
        return self

    @model_validator(mode="after")
    def _check_against_vr(self) -> Self:
        keyword = self.keyword
        vr = dictionary_VR(keyword) if keyword else ""
        if self.to_now and vr not in ("DA", "TM", "DT"):
            raise ValueError(f"`to_now` is for dates and times, and {keyword} is neither")
        if self.if_between and (vr not in ("DS", "IS") or self.if_between[0] > self.if_between[1]):
            raise ValueError(
                "`if_between` must be [lowest, highest], for an attribute of VR DS or IS"
            )
        if self.add_item and (vr != "SQ" or self.in_sequences):
            raise ValueError("`add_item` works only on a sequence at the top level of the data set")
        for key, value in self.values.items():
            # For `add_item` the keys are keywords. For `map` they are the values to replace.
            target = check_keyword(key) if self.add_item else keyword
            check_value(target, value)
        if self.to is not None:
            # The result of `copy` and of `regex` is known only when the rule is applied.
            check_value(keyword, "" if self.copy_from or self.regex is not None else self.to)
        return self

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        if self.regex is not None:
            if not (self.replace or self.copy_from) or self.to is None:
                raise ValueError("`regex` works only with `replace` or `copy`, and with `to`")
            Pattern(self.regex).check_template(self.to)
        names = [test.name for each in vars(self.matcher()).values() for test in each.tests]
        if self.copy_from:
            source = parse_checked_path(self.copy_from)[-1]
            if source.vr == "SQ":
                raise ValueError(f"{source.text} is a sequence. Copy one attribute in it")
            names.append(source)
        for name in names:
            if name.vr not in (*STR_VR, "SQ", "UN"):
                raise ValueError(f"{name.text} is not text, so a rule cannot test or copy it")
        return self
