"""Prometheus metrics for the associations and requests that the gateway receives."""

import time
from contextlib import suppress
from functools import cache

from prometheus_client import Counter, Gauge, Histogram
from pydantic import TypeAdapter

from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.errors import RejectReason
from dimsehub.errors import Unavailable
from dimsehub.platform.peers.metrics import (
    BUCKETS,
    LABELS,
    UNKNOWN,
    RequestMetrics,
    prepare_outgoing,
)
from dimsehub.platform.ports.state import SharedState
from dimsehub.settings import SettingsSource

ASSOCIATIONS = Counter("dimsehub_associations_total", "Requests to associate.", ["result"])
REQUESTS = Counter("dimsehub_dimse_requests_total", "DIMSE requests.", ["operation", "outcome"])
DURATIONS = Histogram(
    "dimsehub_dimse_request_seconds", "Time to the final response.", ["operation"]
)
INCOMING_ASSOCIATIONS = Counter(
    "dimsehub_incoming_associations_total", "Peers' requests to associate.", ["peer", "result"]
)
INCOMING = RequestMetrics(
    Counter("dimsehub_incoming_requests_total", "DIMSE requests of peers.", [*LABELS, "outcome"]),
    Histogram(
        "dimsehub_incoming_request_seconds",
        "Time to the hub's final response.",
        LABELS,
        buckets=BUCKETS,
    ),
)
LAST_STORE = Gauge(
    "dimsehub_peer_last_store_timestamp_seconds",
    "When a peer last stored an instance, through any gateway.",
    ["peer"],
)

_REJECTIONS = (RejectReason.CALLING_AE, RejectReason.CALLED_AE, RejectReason.LOCAL_LIMIT)
# The requests for which a failure raises an alert, by DICOM service.
_ALERTED_OPERATIONS = {
    "storage": ["C-STORE"],
    "worklist": ["C-FIND"],
    "mpps": ["N-CREATE", "N-SET"],
    "commitment": ["N-ACTION", "N-EVENT-REPORT"],
}
_STATE_KEY = "last-stores"
_STATE_LIFETIME = 400 * 86400
_TIMES = TypeAdapter(dict[str, float])


def create_counters(peer: str) -> None:
    """Create at zero those counters of a peer that the alerts use."""
    for result in ("accepted", *(rejection.name.lower() for rejection in _REJECTIONS)):
        INCOMING_ASSOCIATIONS.labels(peer, result)
    INCOMING_ASSOCIATIONS.labels(UNKNOWN, "not_authenticated")
    INCOMING.prepare(peer, _ALERTED_OPERATIONS, "success", "failure")
    prepare_outgoing(peer, storage=["C-STORE"])


def count_association(peer: str, result: str) -> None:
    ASSOCIATIONS.labels(result).inc()
    INCOMING_ASSOCIATIONS.labels(peer, result).inc()


def count_request(
    peer: str, sop_class: str, operation: Operation, outcome: str, seconds: float
) -> None:
    count, duration = _totals(operation, outcome)
    count.inc()
    duration.observe(seconds)
    INCOMING.observe(peer, sop_class, operation, outcome, seconds)


@cache
def _totals(operation: Operation, outcome: str) -> tuple[Counter, Histogram]:
    return REQUESTS.labels(operation.label, outcome), DURATIONS.labels(operation.label)


class LastStores:
    """Tracks when each peer last stored an instance, through any gateway.

    Gateways merge their times in the shared state, where they survive a restart. No C-STORE waits
    for that. A write that is lost or overwritten is repeated in the next round.
    """

    def __init__(self, source: SettingsSource, state: SharedState) -> None:
        self._source = source
        self._state = state
        self._times: dict[str, float] = {}
        self._exported_peers: set[str] = set()

    def note(self, peer: str) -> None:
        self._times[peer] = time.time()

    async def share(self) -> None:
        """Merge our times with those in the shared state, and update the gauge."""
        with suppress(Unavailable):
            shared = _TIMES.validate_json(await self._state.get(_STATE_KEY) or "{}")
            self._times.pop(UNKNOWN, None)
            for peer, timestamp in shared.items():
                self._times[peer] = max(timestamp, self._times.get(peer, 0))
            if self._times != shared:
                value = _TIMES.dump_json(self._times).decode()
                await self._state.put(_STATE_KEY, value, expires_in=_STATE_LIFETIME)
        configured = self._times.keys() & self._source.current.peers.keys()
        for peer in self._exported_peers - configured:
            LAST_STORE.remove(peer)
        for peer in configured:
            LAST_STORE.labels(peer).set(self._times[peer])
        self._exported_peers = configured
