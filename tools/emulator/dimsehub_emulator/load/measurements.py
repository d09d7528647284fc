"""Counts and latencies, in a form that adds up across processes and across time."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

_STEP = math.log(1.01)  # so a percentile is within half a per cent
_SHORTEST = 1e-5
_MOST_CAUSES = 100


class Latencies(Counter[int]):
    def note(self, seconds: float) -> None:
        self[round(math.log(max(seconds, _SHORTEST)) / _STEP)] += 1

    def percentile(self, percent: float) -> float:
        """In milliseconds, by nearest rank."""
        rank = math.ceil(self.total() * percent / 100)
        for bucket in sorted(self):
            if (rank := rank - self[bucket]) <= 0:
                return float(f"{1000 * math.exp(bucket * _STEP):.4g}")
        raise ValueError("there is no latency")


@dataclass
class Meter:
    counts: Counter[str] = field(default_factory=Counter)
    latencies: dict[str, Latencies] = field(default_factory=lambda: defaultdict(Latencies))
    errors: Counter[tuple[str, str]] = field(default_factory=Counter)  # by service and cause

    def add(self, other: "Meter") -> None:
        self.counts.update(other.counts)
        for name, latencies in other.latencies.items():
            self.latencies[name].update(latencies)
        for (service, cause), times in other.errors.items():
            is_listed = (service, cause) in self.errors or len(self.errors) < _MOST_CAUSES
            self.errors[service, cause if is_listed else "Other causes."] += times
