"""The metrics of storage commitment transactions."""

from itertools import product

from prometheus_client import Counter

from dimsehub.platform.peers.metrics import peer_label, prepare_outgoing
from dimsehub.platform.polled_gauges import PolledGauge
from dimsehub.settings import SettingsSource

TRANSACTIONS = Counter("dimsehub_commitments_total", "Transactions that ended.", ["role", "state"])
INSTANCES = Counter(
    "dimsehub_commitment_instances_total",
    "Instances that were committed or failed.",
    ["role", "outcome"],
)
FAILURES = Counter(
    "dimsehub_commitment_failures_total",
    "Transactions that were refused, expired, or left an instance uncommitted.",
    ["role", "peer"],
)
OPEN_TRANSACTIONS = PolledGauge(
    "dimsehub_commitments_open", "Transactions that have not ended.", ["state"]
)

# This prefix and a device's AE title form the name of the queue for that device's checks.
CHECK_QUEUE_PREFIX = "checks for "
_ROLES = ("scp", "scu")


def prepare(peer: str) -> None:
    """Create this peer's series with the value 0, so that an alert sees the first increase."""
    for role in _ROLES:
        FAILURES.labels(role, peer)
    for role, state in product(_ROLES, ("done", "refused", "expired", "cancelled")):
        TRANSACTIONS.labels(role, state)
    for role, outcome in product(_ROLES, ("committed", "failed")):
        INSTANCES.labels(role, outcome)
    prepare_outgoing(peer, commitment=["N-ACTION", "N-EVENT-REPORT"])


def queue_label(source: SettingsSource, queue: str) -> str:
    """Return the metric label of a queue. Unknown callers share one, which bounds the series."""
    if queue.startswith(CHECK_QUEUE_PREFIX):
        return CHECK_QUEUE_PREFIX + peer_label(
            source.current, queue.removeprefix(CHECK_QUEUE_PREFIX)
        )
    return peer_label(source.current, queue)
