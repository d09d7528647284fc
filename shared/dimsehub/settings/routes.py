"""The [[routes]] section, and the test of an instance against a route."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dimsehub.dicom.attribute_paths import Item
from dimsehub.dicom.attributes import to_elements
from dimsehub.dicom.limits import DEFAULT_LIMITS
from dimsehub.dicom.uids import uid_name
from dimsehub.settings.condition_checks import ConditionTable, check_unless
from dimsehub.settings.conditions import Conditions
from dimsehub.settings.dicom_values import SopClass, Titles
from dimsehub.settings.types import LIST, Seconds, Section


@dataclass(frozen=True)
class HeaderMatcher:
    """The parsed `when` and `unless` of a route or a header rule."""

    when: Conditions
    unless: Conditions

    @property
    def tags(self) -> frozenset[int]:
        """The top-level tags that must be read from an instance."""
        return self.when.tags | self.unless.tags

    def matches(self, header: Item) -> bool:
        return self.when.hold(header) and not self._is_excluded(header)

    def failures(self, header: Item) -> Iterator[str]:
        """Explain why the header does not match. The text may hold patient data."""
        yield from self.when.failures(header)
        if self._is_excluded(header):
            yield f"`unless` excludes it, because {self.unless}."

    def _is_excluded(self, header: Item) -> bool:
        return bool(self.unless.tests) and self.unless.hold(header)


class ConditionalSection(Section):
    """A section that applies only to the instances whose attributes meet its conditions."""

    when: ConditionTable = {}
    unless: ConditionTable = {}

    @model_validator(mode="after")
    def _check_unless(self) -> Self:
        matcher = self.matcher()
        check_unless(matcher.when, matcher.unless)
        return self

    def matcher(self) -> HeaderMatcher:
        return HeaderMatcher(Conditions.parse(self.when), Conditions.parse(self.unless))


class Route(ConditionalSection):
    """A rule that forwards the matching instances to peers or burners."""

    name: str = Field(default="", max_length=64)
    to: Annotated[Titles, Field(min_length=1)]
    calling: Titles = []
    not_calling: Titles = []
    called: Titles = []
    sop_classes: Annotated[list[SopClass], LIST] = []
    wait_for: Literal["series", "study"] | None = None
    quiet: Seconds = 60  # with `wait_for`, the hub sends after this long without a new instance
    priority: int = Field(default=0, ge=-1000, le=1000)

    @model_validator(mode="after")
    def _check_quiet(self) -> Self:
        if "quiet" in self.model_fields_set and not self.wait_for:
            raise ValueError('`quiet` needs `wait_for = "series"` or `wait_for = "study"`')
        return self

    @model_validator(mode="after")
    def _check_can_match(self) -> Self:
        if self.calling and {*self.calling} <= {*self.not_calling}:
            raise ValueError(
                "it can never match, because `not_calling` excludes every AE title in `calling`. "
                "Remove one of the two"
            )
        headers = [
            Item.of(to_elements({"SOPClassUID": uid}), limits=DEFAULT_LIMITS)
            for uid in self.sop_classes
        ]
        for test in self.matcher().when.tests:
            if test.name.keyword == "SOPClassUID" and headers and not any(map(test.holds, headers)):
                raise ValueError(
                    "it can never match, because `when` allows none of the `sop_classes`. "
                    "Remove one of the two"
                )
        return self

    def applies_to(self, callers: Collection[str], called_ae: str, sop_class: str) -> bool:
        """Return whether the AE titles and the SOP class match. `matcher` tests the attributes.

        `callers` are the calling AE title, and the AE title under which that peer is configured.
        """
        return not any(self.association_failures(callers, called_ae, sop_class))

    def association_failures(
        self, callers: Collection[str], called_ae: str, sop_class: str
    ) -> Iterator[str]:
        """Explain why `applies_to` is false."""
        if self.calling and not any(caller in self.calling for caller in callers):
            sender = next(iter(callers)) or "not known"
            yield f"`calling` requires {' or '.join(self.calling)}, but the sender is {sender}."
        if excluded := [caller for caller in callers if caller in self.not_calling]:
            yield f"`not_calling` excludes the sender, {excluded[0]}."
        if self.called and called_ae not in self.called:
            yield f"`called` requires {' or '.join(self.called)}, but it was sent to {called_ae}."
        if self.sop_classes and sop_class not in self.sop_classes:
            yield f"`sop_classes` does not list its SOP class, {uid_name(sop_class)}."


def check_called_ae_titles(routes: list[Route], own_ae_titles: set[str]) -> None:
    """Raise `ValueError` for a route that waits for calls which the hub would reject."""
    for number, route in enumerate(routes):
        if route.called and not {*route.called, "*"} & own_ae_titles:
            raise ValueError(
                f"`routes.{number}.called` can never match, because the hub does not answer to "
                f"{route.called[0]}. Add that AE title to `dicom.other_ae_titles`"
            )
