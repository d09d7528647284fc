"""The load report. Its JSON form is public: docs/guides/load.md describes it."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, computed_field

from dimsehub.util.wording import count

Fault = Literal[
    "lost", "altered", "doubled", "step lost", "step doubled", "falsely committed",
    "not committed", "unreported", "unchecked",
]  # fmt: skip
_WORDS: dict[Fault, tuple[str, str]] = {
    "lost": ("acknowledged instance", "lost"),
    "altered": ("instance", "altered"),
    "doubled": ("instance", "doubled"),
    "step lost": ("step", "lost or behind"),
    "step doubled": ("step", "doubled"),
    "falsely committed": ("instance", "falsely committed"),
    "not committed": ("acknowledged instance", "not committed"),
    "unreported": ("commitment request", "without a report"),
    "unchecked": ("exam", "that could not be audited"),
}
_EXAMPLES = 20  # of each fault


class Example(BaseModel):
    fault: Fault
    uid: str
    study_uid: str
    detail: str = ""


class Audit(BaseModel):
    instances: int = 0  # that were looked for
    compared: int = 0  # of those, element by element
    steps: int = 0
    unproven_steps: int = 0  # the peer's answer shows neither that it has them nor that it has not
    commitments: int = 0
    decoys: int = 0
    faults: dict[Fault, int] = {}
    examples: list[Example] = []

    def note(self, example: Example) -> None:
        self.add(Audit(faults={example.fault: 1}, examples=[example]))

    def add(self, other: "Audit") -> None:
        for name, value in other:
            if isinstance(value, int):
                setattr(self, name, getattr(self, name) + value)
        for each in other.examples:
            if sum(kept.fault == each.fault for kept in self.examples) < _EXAMPLES:
                self.examples.append(each)
        for fault, times in other.faults.items():
            self.faults[fault] = self.faults.get(fault, 0) + times

    def findings(self) -> list[str]:
        found = ((self.faults.get(fault), *words) for fault, words in _WORDS.items())
        return [f"{count(times, noun)} {what}" for times, noun, what in found if times]

    def extent(self) -> str:
        return (
            f"{count(self.instances, 'instance')} ({self.compared:,} read back), "
            f"{count(self.steps, 'step')} and {count(self.commitments, 'commitment')}"
        )


class Latency(BaseModel):
    """In milliseconds."""

    count: int
    p50: float
    p90: float
    p99: float
    max: float


class Error(BaseModel):
    service: str
    cause: str
    times: int


class Moment(BaseModel):
    second: float  # at which it ends
    instances_per_second: float
    megabytes_per_second: float
    errors: int
    busy_devices: int  # this and the next three are the most during it
    waiting_exams: int
    awaited_reports: int
    backlog_events: int | None = None
    store_p50: float | None
    store_p99: float | None


class Exams(BaseModel):
    due: int
    completed: int
    failed: int
    cut_off: int
    not_begun: int


class LoadReport(BaseModel):
    started: datetime
    peers: dict[str, str]
    mix: dict[str, int]
    processes: int
    seed: int
    offered_rate: float
    seconds: float  # until the last exam ended
    exams: Exams
    instances: int
    bytes: int
    steps: dict[str, int]  # that succeeded, by service
    generator_cpu_seconds: float
    latencies: dict[str, Latency]
    errors: list[Error]
    timeline: list[Moment]
    notes: list[str]
    audit: Audit | None = None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def instances_per_second(self) -> float:
        return round(self.instances / self.seconds, 1)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def passed(self) -> bool:
        return not self._problems()

    @computed_field  # type: ignore[prop-decorator]
    @property
    def verdict(self) -> str:
        if problems := self._problems():
            return f"It failed: {'; '.join(problems)}."
        if not self.audit:
            return "Every exam was completed. Nothing was audited."
        return f"Every exam was completed, and the audit of {self.audit.extent()} found no fault."

    def remarks(self) -> list[str]:
        """The notes, and what the audit had to leave open."""
        audit, remarks = self.audit or Audit(), [*self.notes]
        if audit.instances and not audit.compared:
            remarks.append("The instances were looked up, but not read back by C-GET.")
        if audit.unproven_steps:
            steps = count(audit.unproven_steps, "step")
            remarks.append(f"The peer's answers do not show whether it has kept {steps}.")
        return remarks

    def _problems(self) -> list[str]:
        exams = self.exams
        late = exams.cut_off + exams.not_begun
        return [
            *(self.audit.findings() if self.audit else ()),
            *[f"{count(exams.failed, 'exam')} met an error"] * bool(exams.failed),
            *[f"{count(late, 'exam')} did not end in time"] * bool(late),
            *["no exam was played"] * (not exams.due),
        ]
