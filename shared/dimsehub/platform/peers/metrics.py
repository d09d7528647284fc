"""DICOM traffic as metrics, by peer and in either direction."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache

from prometheus_client import Counter, Histogram

from dimsehub.dicom import status
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.services import dicom_service_of
from dimsehub.settings import Settings, SettingsSource

UNKNOWN = "(unknown)"
LABELS = ("dicom_service", "operation", "peer")
# Few, since each peer has a set for each operation. A retrieve takes minutes.
BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30, 300)

CALLS = Counter(
    "dimsehub_outgoing_associations_total", "Requests to associate with peers.", ["peer", "result"]
)


def peer_label(settings: Settings, calling_ae: str) -> str:
    """Callers choose their own titles, so only a configured one may become a label."""
    title = settings.title_of(calling_ae)
    return title if title in settings.peers else UNKNOWN


def outcome_of(code: int | None) -> str:
    return "aborted" if code is None or status.is_pending(code) else status.category(code)


class Requests:
    """The requests of one direction."""

    def __init__(self, counts: Counter, durations: Histogram) -> None:
        self._counts, self._durations = counts, durations
        self._series = lru_cache(8192)(self._look_up)  # every store comes by here

    def note(
        self, peer: str, sop_class: str, operation: Operation, outcome: str, seconds: float
    ) -> None:
        count, duration = self._series(dicom_service_of(sop_class), operation, peer, outcome)
        count.inc()
        duration.observe(seconds)

    def prepare(self, peer: str, operations: Mapping[str, Iterable[str]], *outcomes: str) -> None:
        """`operations` are by their DICOM service."""
        for service, names in operations.items():
            for name in names:
                for outcome in outcomes:
                    self._counts.labels(service, name, peer, outcome)

    def _look_up(
        self, service: str, operation: Operation, peer: str, outcome: str
    ) -> tuple[Counter, Histogram]:
        labels = service, operation.label, peer
        return self._counts.labels(*labels, outcome), self._durations.labels(*labels)


OUTGOING = Requests(
    Counter("dimsehub_outgoing_requests_total", "DIMSE requests to peers.", [*LABELS, "outcome"]),
    Histogram(
        "dimsehub_outgoing_request_seconds",
        "Time to a peer's final response.",
        LABELS,
        buckets=BUCKETS,
    ),
)


async def for_each_peer(source: SettingsSource, prepare: Callable[[str], object]) -> None:
    """Prometheus sees no increase in a counter that starts at 1, so each is made beforehand."""
    known: set[str] = set()
    while True:
        for peer in {UNKNOWN, *source.current.peers} - known:
            prepare(peer)
            known.add(peer)
        await asyncio.sleep(1)


def prepare_outgoing(peer: str, **operations: Iterable[str]) -> None:
    for result in ("accepted", "rejected", "unreachable"):
        CALLS.labels(peer, result)
    OUTGOING.prepare(peer, operations, "success", "failure", "aborted")
