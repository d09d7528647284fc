"""The commissioning report. Its JSON form is public: docs/guides/emulator.md describes it."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, computed_field

Severity = Literal["lacking", "failed", "untested", "warning"]
Outcome = Severity | Literal["passed", "skipped"]

_WORST_FIRST: tuple[Severity, ...] = ("failed", "lacking", "untested", "warning")

# Warnings that put the verdict itself in doubt.
_VERDICT_WARNINGS = {
    "tls-suites": "The real device may not connect over TLS.",
    "not-retrieving": "The real device receives only what it retrieves.",
}


class Finding(BaseModel):
    severity: Severity
    check: str
    what: str
    device: str  # what the real one would then do
    remedy: str
    times: int = 1


class Negotiation(BaseModel):
    calling_ae: str
    called_ae: str
    peer_implementation: str
    peer_max_pdu: int
    window: int
    accepted: list[tuple[str, str]]  # class and syntax
    refused: list[str]
    extended: dict[str, str]  # what was granted, in hexadecimal


class Message(BaseModel):
    operation: str
    about: str
    status: str
    milliseconds: float


class Step(BaseModel):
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
        found = {each.severity for each in self.findings}
        usual: Outcome = "skipped" if self.is_skipped else "passed"
        return next((each for each in _WORST_FIRST if each in found), usual)


class Commissioning(BaseModel):
    device: str
    scenario: str
    started: datetime
    seconds: float = 0
    studies: list[str] = []
    steps: list[Step] = []

    @computed_field  # type: ignore[prop-decorator]
    @property
    def passed(self) -> bool:
        return not any(step.outcome in ("failed", "lacking") for step in self.steps)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def verdict(self) -> str:
        def services(outcome: str) -> str:
            return ", ".join(dict.fromkeys(s.service for s in self.steps if s.outcome == outcome))

        said = {
            "failed": "It would fail at",
            "lacking": "Its peer lacks",
            "untested": "Not tested:",
        }
        parts = [f"{words} {services(each)}." for each, words in said.items() if services(each)]
        checks = {each.check for step in self.steps for each in step.findings}
        parts += [words for check, words in _VERDICT_WARNINGS.items() if check in checks]
        return " ".join(["It would work."] * self.passed + parts)
