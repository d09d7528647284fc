"""What devices ask of the gateway, as metrics."""

import time
from contextlib import suppress
from functools import cache

from prometheus_client import Counter, Gauge, Histogram
from pydantic import TypeAdapter

from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.errors import Rejection
from dimsehub.errors import Unavailable
from dimsehub.platform.peers.metrics import BUCKETS, LABELS, UNKNOWN, Requests, prepare_outgoing
from dimsehub.platform.ports.state import SharedState
from dimsehub.settings import SettingsSource

ASSOCIATIONS = Counter("dimsehub_associations_total", "Requests to associate.", ["result"])
REQUESTS = Counter("dimsehub_dimse_requests_total", "DIMSE requests.", ["operation", "outcome"])
DURATIONS = Histogram(
    "dimsehub_dimse_request_seconds", "Time to the final response.", ["operation"]
)
CALLS = Counter(
    "dimsehub_incoming_associations_total", "Peers' requests to associate.", ["peer", "result"]
)
INCOMING = Requests(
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

_REJECTIONS = (Rejection.CALLING_AE, Rejection.CALLED_AE, Rejection.LOCAL_LIMIT)
# The requests whose failure raises an alert.
_VITAL = {
    "storage": ["C-STORE"],
    "worklist": ["C-FIND"],
    "mpps": ["N-CREATE", "N-SET"],
    "commitment": ["N-ACTION", "N-EVENT-REPORT"],
}
_KEY, _KEPT_FOR = "last-stores", 400 * 86400
_TIMES = TypeAdapter(dict[str, float])


def prepare(peer: str) -> None:
    for result in ("accepted", *(rejection.name.lower() for rejection in _REJECTIONS)):
        CALLS.labels(peer, result)
    CALLS.labels(UNKNOWN, "not_authenticated")
    INCOMING.prepare(peer, _VITAL, "success", "failure")
    prepare_outgoing(peer, storage=["C-STORE"])


def note_association(peer: str, result: str) -> None:
    ASSOCIATIONS.labels(result).inc()
    CALLS.labels(peer, result).inc()


def note_request(
    peer: str, sop_class: str, operation: Operation, outcome: str, seconds: float
) -> None:
    count, duration = _totals(operation, outcome)
    count.inc()
    duration.observe(seconds)
    INCOMING.note(peer, sop_class, operation, outcome, seconds)


@cache
def _totals(operation: Operation, outcome: str) -> tuple[Counter, Histogram]:
    return REQUESTS.labels(operation.label, outcome), DURATIONS.labels(operation.label)


class LastStores:
    """Gateways pool these in the shared state, where they outlive any one of them.

    No store waits for that. A write that another overtakes, or that the state loses, is made
    again at the next turn.
    """

    def __init__(self, source: SettingsSource, state: SharedState) -> None:
        self._source, self._state = source, state
        self._times: dict[str, float] = {}
        self._shown: set[str] = set()

    def note(self, peer: str) -> None:
        self._times[peer] = time.time()

    async def share(self) -> None:
        with suppress(Unavailable):
            shared = _TIMES.validate_json(await self._state.get(_KEY) or "{}")
            self._times.pop(UNKNOWN, None)
            for peer, then in shared.items():
                self._times[peer] = max(then, self._times.get(peer, 0))
            if self._times != shared:
                value = _TIMES.dump_json(self._times).decode()
                await self._state.put(_KEY, value, expires_in=_KEPT_FOR)
        configured = self._times.keys() & self._source.current.peers.keys()
        for peer in self._shown - configured:
            LAST_STORE.remove(peer)
        for peer in configured:
            LAST_STORE.labels(peer).set(self._times[peer])
        self._shown = configured
