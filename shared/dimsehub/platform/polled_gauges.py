"""Gauges for what must be looked up somewhere, such as a backlog in Kafka."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress

from prometheus_client import REGISTRY
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from dimsehub.errors import Unavailable

EVERY = 5.0
_GOOD_FOR = 30.0


class Reading(Collector):
    """A value that is not renewed goes away, so that an outage never shows as "all is well"."""

    def __init__(self, name: str, meaning: str, labels: Sequence[str] = ()) -> None:
        self._name, self._meaning, self._labels = name, meaning, labels
        self._values: dict[tuple[str, ...], tuple[float, float]] = {}
        REGISTRY.register(self)

    def set(self, value: float, *labels: str) -> None:
        self._values[labels] = value, time.monotonic()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        family = GaugeMetricFamily(self._name, self._meaning, labels=self._labels)
        for labels, (value, read_at) in self._values.copy().items():  # this is another thread
            if time.monotonic() - read_at < _GOOD_FOR:
                family.add_metric(labels, value)
        yield family


async def keep_reading(read: Callable[[], Awaitable[None]]) -> None:
    while True:
        with suppress(Unavailable):  # those who do the work log the outage
            await read()
        await asyncio.sleep(EVERY)
