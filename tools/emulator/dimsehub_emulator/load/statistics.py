"""This module adds up the updates of the worker processes, and writes the exam records."""

from bisect import bisect_right
from dataclasses import dataclass, field
from datetime import datetime
from typing import IO

from dimsehub_emulator.load.device import STORE_LATENCY, WorkerUpdate
from dimsehub_emulator.load.fleet import Fleet
from dimsehub_emulator.load.measurements import LatencyHistogram, Measurements
from dimsehub_emulator.load.records import ExamRecord, ReceivedReport
from dimsehub_emulator.load.report import ErrorCount, ExamCounts, Latency, LoadReport, TimelinePoint

# At this number, neighbouring intervals are merged, so a long run needs no more memory.
_MAX_INTERVALS = 300


@dataclass
class _Interval:
    """An _Interval holds the measurements for one point of the timeline."""

    end: float = 0
    measurements: Measurements = field(default_factory=Measurements)
    levels: dict[str, int] = field(default_factory=dict)  # the maximum of each gauge

    def keep_maximums(self, levels: dict[str, int]) -> None:
        self.levels |= {
            name: max(value, self.levels.get(name, 0)) for name, value in levels.items()
        }


class RunStatistics:
    """This class holds the totals and the timeline of a running load.

    This class writes an exam's record when all of the exam's commitment reports have arrived.
    """

    def __init__(self, due: list[float], records_file: IO[str]) -> None:
        self.total = Measurements()
        self.started = datetime.now().astimezone()
        self.seconds = 0.0  # since the start
        self.backlog: int | None = None
        self._due = sorted(due)
        self._records_file = records_file
        self._intervals = [_Interval()]
        self._interval_seconds = 1.0
        # The exams that wait for a report, by Transaction UID.
        self._awaiting: dict[str, ExamRecord] = {}
        # The reports that arrived before their exam ended, by Transaction UID.
        self._early_reports: dict[str, ReceivedReport] = {}

    @property
    def levels(self) -> dict[str, int]:
        """Return the current value of each gauge, named as in `TimelinePoint`."""
        counts = self.total.counts
        levels = {
            "busy_devices": counts["begun"] - counts["ended"],
            "waiting_exams": max(bisect_right(self._due, self.seconds) - counts["begun"], 0),
            "awaited_reports": len(self._awaiting),
        }
        if self.backlog is not None:
            levels["backlog_events"] = self.backlog
        return levels

    def cancel_remaining_exams(self) -> None:
        del self._due[self.total.counts["begun"] :]

    def add_update(self, update: WorkerUpdate) -> None:
        self.total.add(update.measurements)
        self._intervals[-1].measurements.add(update.measurements)
        for report in update.reports:
            self.add_report(report)
        for record in update.records:
            transaction_uids = [each.transaction_uid for each in record.commitments]
            self._awaiting |= dict.fromkeys(transaction_uids, record)
            if not transaction_uids:
                self._write(record)
            for uid in self._early_reports.keys() & transaction_uids:
                self.add_report(self._early_reports.pop(uid))

    def add_report(self, report: ReceivedReport) -> None:
        record = self._awaiting.pop(report.transaction_uid, None)
        if not record:
            self._early_reports.setdefault(report.transaction_uid, report)
            return
        (commitment,) = (
            e for e in record.commitments if e.transaction_uid == report.transaction_uid
        )
        commitment.committed = report.committed
        self.total.latencies["commitment report"].add_sample(report.at - commitment.at)
        if all(each.committed is not None for each in record.commitments):
            self._write(record)

    def advance(self, seconds: float) -> None:
        """Set the elapsed time, and start a new interval if the current one is full."""
        self.seconds = seconds
        interval = self._intervals[-1]
        interval.end = self.seconds
        interval.keep_maximums(self.levels)
        if len(self._intervals) * self._interval_seconds > self.seconds:
            return
        if len(self._intervals) == _MAX_INTERVALS:
            for first, second in zip(self._intervals[::2], self._intervals[1::2], strict=True):
                second.measurements.add(first.measurements)
                second.keep_maximums(first.levels)
            self._intervals = self._intervals[1::2]
            self._interval_seconds *= 2
        self._intervals.append(_Interval())

    def close(self) -> None:
        """Write the records of the exams whose reports have not arrived."""
        for record in {each.salt: each for each in self._awaiting.values()}.values():
            self._write(record)

    def report(self, fleet: Fleet, seconds: float, notes: list[str]) -> LoadReport:
        counts = self.total.counts
        intervals = [each for each in self._intervals if each.end]
        due = max(len(self._due), counts["begun"])
        starts = [0, *(each.end for each in intervals)]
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
            timeline=[*map(_timeline_point, starts, intervals)],
            notes=notes,
        )

    def _write(self, record: ExamRecord) -> None:
        self._records_file.write(record.model_dump_json() + "\n")


def _summarize_latency(latencies: LatencyHistogram) -> Latency:
    p50, p90, p99, longest = map(latencies.percentile, (50, 90, 99, 100))
    return Latency(count=latencies.total(), p50=p50, p90=p90, p99=p99, max=longest)


def _timeline_point(start: float, interval: _Interval) -> TimelinePoint:
    counts = interval.measurements.counts
    stores = interval.measurements.latencies[STORE_LATENCY]
    length = interval.end - start
    return TimelinePoint(
        second=round(interval.end, 1),
        instances_per_second=round(counts["instances"] / length, 1),
        megabytes_per_second=round(counts["bytes"] / length / 1e6, 2),
        errors=interval.measurements.errors.total(),
        store_p50=stores.percentile(50) if stores else None,
        store_p99=stores.percentile(99) if stores else None,
        **interval.levels,
    )
