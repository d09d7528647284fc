"""Gauges whose values must be polled from somewhere, such as a backlog in Kafka."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress

from prometheus_client import REGISTRY
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from dimsehub.errors import Unavailable

POLL_INTERVAL = 5.0
_MAX_AGE = 30.0


class PolledGauge(Collector):
    """A gauge whose values disappear unless they are set again within 30 seconds.

    During an outage the metric is then absent, instead of showing an old value that looks healthy.
    """

    def __init__(self, name: str, description: str, labels: Sequence[str] = ()) -> None:
        self._name = name
        self._description = description
        self._labels = labels
        self._values: dict[tuple[str, ...], tuple[float, float]] = {}
        REGISTRY.register(self)

    def set(self, value: float, *labels: str) -> None:
        self._values[labels] = value, time.monotonic()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        family = GaugeMetricFamily(self._name, self._description, labels=self._labels)
        values = self._values.copy()  # a scrape runs in another thread than `set`
        for labels, (value, read_at) in values.items():
            if time.monotonic() - read_at < _MAX_AGE:
                family.add_metric(labels, value)
        yield family


async def poll_forever(read: Callable[[], Awaitable[None]]) -> None:
    """Call `read` at every poll interval, until the task is cancelled."""
    while True:
        with suppress(Unavailable):  # the tasks that do the real work log the outage
            await read()
        await asyncio.sleep(POLL_INTERVAL)
