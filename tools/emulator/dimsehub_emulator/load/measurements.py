"""This module holds counts and latencies in a form that can be added up across processes."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

_BUCKET_WIDTH = math.log(1.01)  # a percentile is then accurate to half a per cent
_MIN_SECONDS = 1e-5
_MAX_CAUSES = 100


class LatencyHistogram(Counter[int]):
    """A LatencyHistogram counts durations in buckets of logarithmic width."""

    def add_sample(self, seconds: float) -> None:
        self[round(math.log(max(seconds, _MIN_SECONDS)) / _BUCKET_WIDTH)] += 1

    def percentile(self, percent: float) -> float:
        """Return a percentile in milliseconds, by the nearest-rank method."""
        rank = math.ceil(self.total() * percent / 100)
        for bucket in sorted(self):
            rank -= self[bucket]
            if rank <= 0:
                return float(f"{1000 * math.exp(bucket * _BUCKET_WIDTH):.4g}")
        raise ValueError("The histogram is empty.")


@dataclass
class Measurements:
    """Measurements holds the counters, latencies and errors of a process or a time interval."""

    counts: Counter[str] = field(default_factory=Counter)
    latencies: dict[str, LatencyHistogram] = field(
        default_factory=lambda: defaultdict(LatencyHistogram)
    )
    errors: Counter[tuple[str, str]] = field(default_factory=Counter)  # by service and cause

    def add(self, other: "Measurements") -> None:
        self.counts.update(other.counts)
        for name, latencies in other.latencies.items():
            self.latencies[name].update(latencies)
        for (service, cause), times in other.errors.items():
            is_listed = (service, cause) in self.errors or len(self.errors) < _MAX_CAUSES
            self.errors[service, cause if is_listed else "Other causes."] += times
