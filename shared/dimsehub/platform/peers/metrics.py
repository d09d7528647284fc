"""Prometheus metrics for DICOM traffic, labelled by peer."""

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
# There are few buckets, because each peer has a set for each operation. A retrieve can take
# minutes.
BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30, 300)

OUTGOING_ASSOCIATIONS = Counter(
    "dimsehub_outgoing_associations_total", "Requests to associate with peers.", ["peer", "result"]
)


def peer_label(settings: Settings, calling_ae: str) -> str:
    """Return the metric label for an AE title.

    Callers choose their own AE titles, so only configured ones become labels.
    """
    ae_title = settings.peer_ae_title(calling_ae)
    return ae_title if ae_title in settings.peers else UNKNOWN


def outcome_of(last_status: int | None) -> str:
    """Return the `outcome` label for a request's last status. With no final one it is "aborted"."""
    return (
        "aborted"
        if last_status is None or status.is_pending(last_status)
        else status.category(last_status)
    )


class RequestMetrics:
    """The count and duration of the DIMSE requests in one direction."""

    def __init__(self, counts: Counter, durations: Histogram) -> None:
        self._counts = counts
        self._durations = durations
        self._series = lru_cache(8192)(self._look_up)  # cached, because every C-STORE needs it

    def observe(
        self, peer: str, sop_class: str, operation: Operation, outcome: str, seconds: float
    ) -> None:
        count, duration = self._series(dicom_service_of(sop_class), operation, peer, outcome)
        count.inc()
        duration.observe(seconds)

    def observe_web(
        self, peer: str, service: str, transaction: str, outcome: str, seconds: float
    ) -> None:
        """Record a DICOMweb request. Its `operation` label is the transaction, such as STOW-RS."""
        self._counts.labels(service, transaction, peer, outcome).inc()
        self._durations.labels(service, transaction, peer).observe(seconds)

    def prepare(self, peer: str, operations: Mapping[str, Iterable[str]], *outcomes: str) -> None:
        """Create a peer's counters at zero. `operations` lists DIMSE names by DICOM service."""
        for service, names in operations.items():
            for name in names:
                for outcome in outcomes:
                    self._counts.labels(service, name, peer, outcome)

    def _look_up(
        self, service: str, operation: Operation, peer: str, outcome: str
    ) -> tuple[Counter, Histogram]:
        labels = service, operation.label, peer
        return self._counts.labels(*labels, outcome), self._durations.labels(*labels)


OUTGOING = RequestMetrics(
    Counter("dimsehub_outgoing_requests_total", "DIMSE requests to peers.", [*LABELS, "outcome"]),
    Histogram(
        "dimsehub_outgoing_request_seconds",
        "Time to a peer's final response.",
        LABELS,
        buckets=BUCKETS,
    ),
)


async def for_each_peer(source: SettingsSource, prepare: Callable[[str], object]) -> None:
    """Call `prepare` once for each peer, including those that are added later. This never returns.

    Prometheus sees no increase in a counter that first appears as 1, so `prepare` creates counters
    at zero.
    """
    known: set[str] = set()
    while True:
        for peer in {UNKNOWN, *source.current.peers} - known:
            prepare(peer)
            known.add(peer)
        await asyncio.sleep(1)


def prepare_outgoing(peer: str, **operations: Iterable[str]) -> None:
    """Create a peer's outgoing counters at zero. Each keyword is a DICOM service."""
    for result in ("accepted", "rejected", "unreachable"):
        OUTGOING_ASSOCIATIONS.labels(peer, result)
    OUTGOING.prepare(peer, operations, "success", "failure", "aborted")
