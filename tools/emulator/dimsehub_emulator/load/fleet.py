"""This module describes a load: which devices take part, and when their patients arrive."""

import random
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from heapq import merge
from itertools import count, islice

from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.schema import Profile

NUMBER_PLACEHOLDER = "#"  # in an AE title, this is replaced with the number of the device


@dataclass(frozen=True)
class Fleet:
    """A Fleet holds the options of `dimsehub load`."""

    plan: Plan  # has a peer for each service that the load uses
    profiles: dict[str, Profile]  # by name
    shares: dict[str, float]  # the weight of each profile among the devices
    devices: int
    rate: float  # instances per second
    seconds: float  # how long patients keep arriving
    processes: int
    ae_title: str  # the calling AE title, which may contain the placeholder for the number
    seed: int
    wait: float  # seconds to wait for the last exams, and again for the commitment reports
    retry: float = 0  # seconds for which a failed workflow step is repeated
    together: bool = False  # every device begins with one extra exam at the same moment
    decoys: float = 0  # the share of commitment requests that include an unsent instance
    metrics: list[str] = field(default_factory=list)  # the URLs of the hub's metrics

    def device_profiles(self) -> list[str]:
        """Return the profile name of each device.

        The profiles are interleaved, so that the first few devices are already close to the mix.
        """

        def turns(name: str) -> Iterator[tuple[float, str]]:
            return ((turn / self.shares[name], name) for turn in count(0.5))

        return [name for _, name in islice(merge(*map(turns, self.shares)), self.devices)]

    def mix(self) -> dict[str, int]:
        """Return the number of devices with each profile."""
        return dict(Counter(self.device_profiles()))

    def peer_ae_title(self, device: int) -> str:
        """Return the calling AE title of a device. The first device is number 0."""
        return self.ae_title.replace(NUMBER_PLACEHOLDER, str(device + 1))

    def arrivals(self, instances_per_exam: dict[str, int]) -> list[list[float]]:
        """Return for each device the seconds at which its exams are due.

        The times are fixed in advance, so a slow archive cannot delay them. They are those of a
        Poisson process with exactly the expected number of events.
        """
        sizes = [instances_per_exam[name] for name in self.device_profiles()]
        exams = max(round(self.rate * self.seconds * len(sizes) / sum(sizes)), 1)
        generator = random.Random(self.seed)
        due: list[list[float]] = [[0.0] if self.together else [] for _ in sizes]
        for number in range(exams):
            due[number % self.devices].append(generator.uniform(0, self.seconds))
        return [sorted(times) for times in due]
