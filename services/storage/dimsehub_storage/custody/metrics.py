"""The disk under the blobs, and what storage asks of peers."""

import asyncio

from dimsehub.dicom.metrics import prepare_outgoing
from dimsehub.platform.polled_gauges import Reading
from dimsehub.platform.ports.blobs import BlobStore

FREE = Reading("dimsehub_disk_free_bytes", "Room that is left on the disk for blobs.")
USED = Reading("dimsehub_disk_used_ratio", "How full the disk for blobs is, as df counts.")


async def read_disk(blobs: BlobStore) -> None:
    if (free := await asyncio.to_thread(blobs.free_bytes)) is not None:
        FREE.set(free)
        USED.set(await asyncio.to_thread(blobs.percent_full) / 100)


def prepare_peer_metrics(peer: str) -> None:
    prepare_outgoing(peer, storage=["C-STORE"], retrieve=["C-MOVE"])
