"""Transactions as metrics."""

from itertools import product

from prometheus_client import Counter

from dimsehub.platform.peers.metrics import peer_label, prepare_outgoing
from dimsehub.platform.polled_gauges import Reading
from dimsehub.settings import SettingsSource

TRANSACTIONS = Counter("dimsehub_commitments_total", "Transactions that ended.", ["role", "state"])
INSTANCES = Counter(
    "dimsehub_commitment_instances_total", "Instances decided.", ["role", "outcome"]
)
FAILURES = Counter(
    "dimsehub_commitment_failures_total",
    "Transactions that were refused, expired, or left an instance uncommitted.",
    ["role", "peer"],
)
WAITING = Reading("dimsehub_commitments_open", "Transactions that have not ended.", ["state"])

CHECKS_FOR = "checks for "  # with a device's title, the name of a queue
_ROLES = ("scp", "scu")


def prepare(peer: str) -> None:
    for role in _ROLES:
        FAILURES.labels(role, peer)
    for role, state in product(_ROLES, ("done", "refused", "expired", "cancelled")):
        TRANSACTIONS.labels(role, state)
    for role, outcome in product(_ROLES, ("committed", "failed")):
        INSTANCES.labels(role, outcome)
    prepare_outgoing(peer, commitment=["N-ACTION", "N-EVENT-REPORT"])


def queue_label(source: SettingsSource, queue: str) -> str:
    """Any caller gets queues of its own, also one that is not configured."""
    title = queue.removeprefix(CHECKS_FOR)
    return CHECKS_FOR * (title != queue) + peer_label(source.current, title)
