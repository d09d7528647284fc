"""Gather the processes' news: write the ledger, and keep the figures."""

from bisect import bisect_right
from dataclasses import dataclass, field
from datetime import datetime
from typing import IO

from dimsehub_emulator.load.device import STORE_LATENCY, WorkerUpdate
from dimsehub_emulator.load.fleet import Fleet
from dimsehub_emulator.load.ledger import ExamRecord, ReceivedReport
from dimsehub_emulator.load.measurements import LatencyHistogram, Measurements
from dimsehub_emulator.load.report import ErrorCount, ExamCounts, Latency, LoadReport, TimelinePoint

_MAX_INTERVALS = 300  # then each two become one, so that a long run needs no more memory


@dataclass
class _Interval:
    ends: float = 0
    measurements: Measurements = field(default_factory=Measurements)
    levels: dict[str, int] = field(default_factory=dict)

    def rise_to(self, levels: dict[str, int]) -> None:
        self.levels |= {name: max(n, self.levels.get(name, 0)) for name, n in levels.items()}


class Tally:
    def __init__(self, due: list[float], ledger: IO[str]) -> None:
        self.total, self.started = Measurements(), datetime.now().astimezone()
        self.seconds = 0.0  # that have passed
        self.backlog: int | None = None
        self._due, self._ledger = sorted(due), ledger
        self._spans, self._span_length = [_Interval()], 1.0
        self._awaiting: dict[str, ExamRecord] = {}  # by Transaction UID
        self._early: dict[str, ReceivedReport] = {}  # its exam has not ended

    @property
    def levels(self) -> dict[str, int]:
        counts = self.total.counts
        return {
            "busy_devices": counts["begun"] - counts["ended"],
            "waiting_exams": max(bisect_right(self._due, self.seconds) - counts["begun"], 0),
            "awaited_reports": len(self._awaiting),
        } | ({} if self.backlog is None else {"backlog_events": self.backlog})

    def call_off_the_rest(self) -> None:
        del self._due[self.total.counts["begun"] :]

    def take(self, news: WorkerUpdate) -> None:
        self.total.add(news.measurements)
        self._spans[-1].measurements.add(news.measurements)
        for report in news.reports:
            self.reported(report)
        for entry in news.records:
            asked = [each.transaction_uid for each in entry.commitments]
            self._awaiting |= dict.fromkeys(asked, entry)
            if not asked:
                self._write(entry)
            for uid in self._early.keys() & asked:
                self.reported(self._early.pop(uid))

    def reported(self, report: ReceivedReport) -> None:
        if not (entry := self._awaiting.pop(report.transaction_uid, None)):
            self._early.setdefault(report.transaction_uid, report)
            return
        (asked,) = (e for e in entry.commitments if e.transaction_uid == report.transaction_uid)
        asked.committed = report.committed
        self.total.latencies["commitment report"].note(report.at - asked.at)
        if all(each.committed is not None for each in entry.commitments):
            self._write(entry)

    def advance(self, seconds: float) -> None:
        span, self.seconds = self._spans[-1], seconds
        span.ends = self.seconds
        span.rise_to(self.levels)
        if len(self._spans) * self._span_length > self.seconds:
            return
        if len(self._spans) == _MAX_INTERVALS:
            for first, second in zip(self._spans[::2], self._spans[1::2], strict=True):
                second.measurements.add(first.measurements)
                second.rise_to(first.levels)
            self._spans, self._span_length = self._spans[1::2], 2 * self._span_length
        self._spans.append(_Interval())

    def close(self) -> None:
        for entry in {each.salt: each for each in self._awaiting.values()}.values():
            self._write(entry)

    def report(self, fleet: Fleet, seconds: float, notes: list[str]) -> LoadReport:
        counts, spans = self.total.counts, [each for each in self._spans if each.ends]
        due = max(len(self._due), counts["begun"])
        starts = [0, *(each.ends for each in spans)]
        return LoadReport(
            started=self.started,
            peers={service: str(peer) for service, peer in fleet.plan.peers.items()},
            mix=fleet.mix(),
            processes=fleet.processes,
            seed=fleet.seed,
            offered_rate=fleet.rate,
            seconds=max(round(seconds, 2), 0.01),
            exams=ExamCounts(
                due=due,
                completed=counts["completed"],
                failed=counts["failed"],
                cut_off=counts["cut off"],
                not_begun=due - counts["begun"],
            ),
            instances=counts["instances"],
            bytes=counts["bytes"],
            steps={service: counts[f"{service} steps"] for service in fleet.plan.peers},
            generator_cpu_seconds=counts["cpu ms"] / 1000,
            latencies={
                name: _summarize_latency(each)
                for name, each in sorted(self.total.latencies.items())
            },
            errors=[
                ErrorCount(service=service, cause=cause, times=times)
                for (service, cause), times in self.total.errors.most_common()
            ],
            timeline=[*map(_timeline_point, starts, spans)],
            notes=notes,
        )

    def _write(self, entry: ExamRecord) -> None:
        self._ledger.write(entry.model_dump_json() + "\n")


def _summarize_latency(latencies: LatencyHistogram) -> Latency:
    p50, p90, p99, most = map(latencies.percentile, (50, 90, 99, 100))
    return Latency(count=latencies.total(), p50=p50, p90=p90, p99=p99, max=most)


def _timeline_point(start: float, span: _Interval) -> TimelinePoint:
    counts, stores, length = (
        span.measurements.counts,
        span.measurements.latencies[STORE_LATENCY],
        span.ends - start,
    )
    return TimelinePoint(
        second=round(span.ends, 1),
        instances_per_second=round(counts["instances"] / length, 1),
        megabytes_per_second=round(counts["bytes"] / length / 1e6, 2),
        errors=span.measurements.errors.total(),
        store_p50=stores.percentile(50) if stores else None,
        store_p99=stores.percentile(99) if stores else None,
        **span.levels,
    )
