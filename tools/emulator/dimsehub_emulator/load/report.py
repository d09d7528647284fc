"""This module defines the load report. Its JSON form is public (docs/guides/load.md)."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, computed_field

from dimsehub.util.wording import count

Fault = Literal[
    "lost", "altered", "doubled", "step lost", "step doubled", "falsely committed",
    "not committed", "unreported", "unchecked",
]  # fmt: skip
# For each fault: the noun that is counted, and what happened to it.
_FAULT_WORDING: dict[Fault, tuple[str, str]] = {
    "lost": ("acknowledged instance", "lost"),
    "altered": ("instance", "altered"),
    "doubled": ("instance", "doubled"),
    "step lost": ("MPPS instance", "lost or out of date"),
    "step doubled": ("MPPS instance", "doubled"),
    "falsely committed": ("instance", "falsely committed"),
    "not committed": ("acknowledged instance", "not committed"),
    "unreported": ("commitment request", "without a report"),
    "unchecked": ("exam", "that could not be audited"),
}
_MAX_EXAMPLES = 20  # of each fault


class FaultExample(BaseModel):
    """A FaultExample names one instance, MPPS or commitment request that failed the audit."""

    fault: Fault
    uid: str
    study_uid: str
    detail: str = ""


class Audit(BaseModel):
    """An Audit holds how much was checked after the load, and which faults were found."""

    instances: int = 0  # acknowledged instances that were looked for
    compared: int = 0  # instances that were retrieved and compared element by element
    steps: int = 0  # MPPS instances
    # MPPS instances for which the peer's response does not show whether it has them.
    unproven_steps: int = 0
    commitments: int = 0
    decoys: int = 0
    faults: dict[Fault, int] = {}
    examples: list[FaultExample] = []

    def add_fault(self, example: FaultExample) -> None:
        self.add(Audit(faults={example.fault: 1}, examples=[example]))

    def add(self, other: "Audit") -> None:
        """Add the counts and examples of another audit to this one."""
        for name, value in other:
            if isinstance(value, int):
                setattr(self, name, getattr(self, name) + value)
        for each in other.examples:
            if sum(kept.fault == each.fault for kept in self.examples) < _MAX_EXAMPLES:
                self.examples.append(each)
        for fault, times in other.faults.items():
            self.faults[fault] = self.faults.get(fault, 0) + times

    def findings(self) -> list[str]:
        """Return one phrase for each kind of fault, such as "2 instances altered"."""
        return [
            f"{count(self.faults[fault], noun)} {outcome}"
            for fault, (noun, outcome) in _FAULT_WORDING.items()
            if self.faults.get(fault)
        ]

    def coverage(self) -> str:
        """Return a phrase that says how much was audited."""
        return (
            f"{count(self.instances, 'instance')} ({self.compared:,} read back), "
            f"{count(self.steps, 'MPPS instance')} and {count(self.commitments, 'commitment')}"
        )


class Latency(BaseModel):
    """A Latency summarizes the durations of one operation, in milliseconds."""

    count: int
    p50: float
    p90: float
    p99: float
    max: float


class ErrorCount(BaseModel):
    """An ErrorCount says how often a workflow step failed for one cause."""

    service: str
    cause: str
    times: int


class TimelinePoint(BaseModel):
    """A TimelinePoint holds the figures of one interval of the run."""

    second: float  # the end of the interval
    instances_per_second: float
    megabytes_per_second: float
    errors: int
    busy_devices: int  # this and the next three fields are maximums over the interval
    waiting_exams: int
    awaited_reports: int
    backlog_events: int | None = None
    store_p50: float | None
    store_p99: float | None


class ExamCounts(BaseModel):
    """ExamCounts says how many exams were due, and how they ended."""

    due: int
    completed: int
    failed: int
    cut_off: int
    not_begun: int


class LoadReport(BaseModel):
    """A LoadReport is the result of `dimsehub load`."""

    started: datetime
    peers: dict[str, str]
    mix: dict[str, int]
    processes: int
    seed: int
    offered_rate: float
    seconds: float  # until the last exam ended
    exams: ExamCounts
    instances: int
    bytes: int
    steps: dict[str, int]  # the successful workflow steps of each service
    generator_cpu_seconds: float
    latencies: dict[str, Latency]
    errors: list[ErrorCount]
    timeline: list[TimelinePoint]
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
            return f"The load test failed: {'; '.join(problems)}."
        if not self.audit:
            return "Every exam was completed. Nothing was audited."
        return f"Every exam was completed, and the audit of {self.audit.coverage()} found no fault."

    def remarks(self) -> list[str]:
        """Return the notes of the run, and what the audit could not establish."""
        audit = self.audit or Audit()
        remarks = [*self.notes]
        if audit.instances and not audit.compared:
            remarks.append("The instances were looked up, but not read back by C-GET.")
        if audit.unproven_steps:
            steps = count(audit.unproven_steps, "MPPS instance")
            remarks.append(f"The peer's responses do not show whether it has kept {steps}.")
        return remarks

    def _problems(self) -> list[str]:
        exams = self.exams
        late = exams.cut_off + exams.not_begun
        problems = self.audit.findings() if self.audit else []
        if exams.failed:
            problems.append(f"{count(exams.failed, 'exam')} had an error")
        if late:
            problems.append(f"{count(late, 'exam')} did not end in time")
        if not exams.due:
            problems.append("no exam was performed")
        return problems
