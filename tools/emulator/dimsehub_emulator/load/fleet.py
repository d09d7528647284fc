"""What the user has asked for: which devices, and when their patients arrive."""

import random
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from heapq import merge
from itertools import count, islice

from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.schema import Profile

NUMBER = "#"  # in a title


@dataclass(frozen=True)
class Fleet:
    plan: Plan  # its peers are those of the services that are played
    profiles: dict[str, Profile]
    shares: dict[str, float]
    devices: int
    rate: float  # instances a second
    seconds: float
    processes: int
    title: str
    seed: int
    wait: float  # for exams to end, for reports, and for the index: each
    retry: float = 0
    together: bool = False
    decoys: float = 0
    metrics: list[str] = field(default_factory=list)

    def kinds(self) -> list[str]:
        """Each device's profile. Any first few of them are close to the mix."""

        def turns(kind: str) -> Iterator[tuple[float, str]]:
            return ((turn / self.shares[kind], kind) for turn in count(0.5))

        return [kind for _, kind in islice(merge(*map(turns, self.shares)), self.devices)]

    def mix(self) -> dict[str, int]:
        return dict(Counter(self.kinds()))

    def title_of(self, device: int) -> str:
        return self.title.replace(NUMBER, str(device + 1))

    def arrivals(self, instances_of: dict[str, int]) -> list[list[float]]:
        """For each device, the seconds at which its exams are due.

        They are settled beforehand, so no answer of the archive's can put one off. The times are
        those of a Poisson process that is known to have had the expected number of events.
        """
        sizes = [instances_of[kind] for kind in self.kinds()]
        exams = max(round(self.rate * self.seconds * len(sizes) / sum(sizes)), 1)
        chance = random.Random(self.seed)
        due = [[0.0] * self.together for _ in sizes]
        for number in range(exams):
            due[number % self.devices].append(chance.uniform(0, self.seconds))
        return [sorted(each) for each in due]
