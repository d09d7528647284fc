"""Peers that were added in the console.

They are kept in the blob store, which every service has, so that no store waits for the console.
Each change is a new blob, and the last by name counts.
"""

import asyncio
from typing import Any

from pydantic import BaseModel, ValidationError

from dimsehub.contracts.call import Handlers
from dimsehub.errors import UsageError
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore, disk_errors, keep_blob
from dimsehub.platform.service import Check
from dimsehub.settings.loading import SettingsSource
from dimsehub.util.tasks import Background

_FOLDER, _EVERY = "peers", 1.0


class AddedPeer(BaseModel):
    settings: dict[str, Any]
    forward: bool = False


class Added(BaseModel):
    version: int = 0
    peers: dict[str, AddedPeer] = {}

    def pairs(self) -> dict[str, tuple[dict[str, Any], bool]]:
        return {title: (each.settings, each.forward) for title, each in self.peers.items()}


def read_added(blobs: BlobStore, after: int = 0) -> Added | None:
    """None if there is no later version. Blocks."""
    while key := max(blobs.keys(_FOLDER, _key(after)), default=""):
        try:
            with disk_errors(), blobs.open(key) as file:
                return Added.model_validate_json(file.read())
        except BlobMissing:  # a later one has just replaced it
            continue
        except ValidationError:
            raise UsageError(f"The blob {key} is damaged. Restore it, or delete it.") from None
    return None


def write_added(blobs: BlobStore, added: Added) -> None:
    """Blocks. The caller keeps other writers out."""
    content = added.model_dump_json(indent=1).encode()
    keep_blob(blobs, _key(added.version), content, may_use_reserve=True)
    # The one before stays, since a backup that is under way may have listed only that.
    for earlier in [each for each in blobs.keys(_FOLDER) if each < _key(added.version - 1)]:
        blobs.delete(earlier)


class AddedPeers:
    """Every process runs this before its services, or a route or a peer's rule could be missed."""

    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source, self._ports, self._background = source, ports, Background()
        self.checks: dict[str, Check] = {}
        self.handlers: Handlers = {}

    async def start(self) -> None:
        await self._refresh()
        self._background.run("added peers", self._follow)

    async def stop(self) -> None:
        await self._background.stop()

    async def _follow(self) -> None:
        while True:
            await asyncio.sleep(_EVERY)
            await self._refresh()

    async def _refresh(self) -> None:
        known = self._source.added_version
        if added := await asyncio.to_thread(read_added, self._ports.blobs(), known):
            self._source.add_peers(added.version, added.pairs())


def _key(version: int) -> str:
    return f"{_FOLDER}/{version:010d}.json"
