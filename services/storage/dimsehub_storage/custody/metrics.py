"""The metrics for the blob store's disk, and for the peers that storage sends to."""

import asyncio

from dimsehub.platform.peers.metrics import prepare_outgoing
from dimsehub.platform.polled_gauges import PolledGauge
from dimsehub.platform.ports.blobs import BlobStore

FREE = PolledGauge("dimsehub_disk_free_bytes", "Free space on the blob store's disk.")
USED = PolledGauge(
    "dimsehub_disk_used_ratio", "How full the blob store's disk is, as df counts it."
)
PEER_UP = PolledGauge("dimsehub_peer_up", "1 if the peer responded to its latest echo.", ["peer"])
OUTSIDE_HOURS = PolledGauge(
    "dimsehub_queue_off_schedule", "1 outside the sending hours of the queue's peer.", ["queue"]
)


async def read_disk(blobs: BlobStore) -> None:
    if (free := await asyncio.to_thread(blobs.free_bytes)) is not None:
        FREE.set(free)
        USED.set(await asyncio.to_thread(blobs.percent_full) / 100)


def prepare_peer_metrics(peer: str) -> None:
    """Create a peer's series with the value 0, so that they exist before its first request."""
    prepare_outgoing(peer, storage=["C-STORE"], retrieve=["C-MOVE"])
