"""This module defines the commissioning report.

Its JSON form is public (docs/guides/emulator.md).
"""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, computed_field

# "lacking" means that the peer does not offer a service that the device needs.
Severity = Literal["lacking", "failed", "untested", "warning"]
Outcome = Severity | Literal["passed", "skipped"]

_WORST_FIRST: tuple[Severity, ...] = ("failed", "lacking", "untested", "warning")

# These warnings cast doubt on the verdict, so it mentions them. The keys are check IDs.
_VERDICT_WARNINGS = {
    "tls-suites": "The real device might not connect over TLS.",
    "not-retrieving": "The real device receives only what it retrieves.",
}


class Finding(BaseModel):
    """A Finding is one problem that the emulator has noticed."""

    severity: Severity
    check: str  # the ID of the check, such as "no-report"
    what: str  # what happened
    device: str  # how the real device would react
    remedy: str
    times: int = 1


class Negotiation(BaseModel):
    """A Negotiation is the result of negotiating one association."""

    calling_ae: str
    called_ae: str
    peer_implementation: str
    peer_max_pdu: int
    window: int
    accepted: list[tuple[str, str]]  # SOP class and transfer syntax
    refused: list[str]
    extended: dict[str, str]  # the granted extended negotiation of each SOP class, in hexadecimal


class Message(BaseModel):
    """A Message is one DIMSE request, with the status of its final response."""

    operation: str
    about: str
    status: str
    milliseconds: float


class StepReport(BaseModel):
    """This class is the result of one step of the device's workflow, such as storage."""

    service: str
    title: str
    peer: str = ""
    is_skipped: bool = False
    summary: str = ""
    seconds: float = 0
    associations: list[Negotiation] = []
    messages: list[Message] = []
    findings: list[Finding] = []

    @computed_field  # type: ignore[prop-decorator]
    @property
    def outcome(self) -> Outcome:
        severities = {each.severity for each in self.findings}
        default: Outcome = "skipped" if self.is_skipped else "passed"
        return next((each for each in _WORST_FIRST if each in severities), default)


class CommissioningReport(BaseModel):
    """This class is the result of `dimsehub emulate`: would the device work with these peers?"""

    device: str
    scenario: str
    started: datetime
    seconds: float = 0
    studies: list[str] = []
    steps: list[StepReport] = []

    @computed_field  # type: ignore[prop-decorator]
    @property
    def passed(self) -> bool:
        return not any(step.outcome in ("failed", "lacking") for step in self.steps)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def verdict(self) -> str:
        def services(outcome: str) -> str:
            return ", ".join(dict.fromkeys(s.service for s in self.steps if s.outcome == outcome))

        sentences = ["The device would work."] if self.passed else []
        openings = {
            "failed": "The device would fail at",
            "lacking": "The peer does not offer",
            "untested": "Not tested:",
        }
        for outcome, opening in openings.items():
            if names := services(outcome):
                sentences.append(f"{opening} {names}.")
        checks = {each.check for step in self.steps for each in step.findings}
        sentences += [warning for check, warning in _VERDICT_WARNINGS.items() if check in checks]
        return " ".join(sentences)
