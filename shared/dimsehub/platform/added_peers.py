"""The peers that were added in the console, rather than in the settings file.

They are kept in the blob store, which every service can read, so that a C-STORE never waits for the
console. Each change is written as a new blob, and the one with the highest version is current.
"""

import asyncio
from typing import Any

from pydantic import BaseModel, ValidationError

from dimsehub.contracts.call import Handlers
from dimsehub.errors import UsageError
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore, disk_errors, write_blob
from dimsehub.platform.service import ReadinessCheck
from dimsehub.settings.source import SettingsSource
from dimsehub.util.tasks import BackgroundTasks

_FOLDER = "peers"
_POLL_INTERVAL = 1.0


class AddedPeer(BaseModel):
    """The settings of one added peer, and whether every instance is forwarded to it."""

    settings: dict[str, Any]
    forward: bool = False


class AddedPeerList(BaseModel):
    """One version of the list of added peers, by AE title."""

    version: int = 0
    peers: dict[str, AddedPeer] = {}

    def pairs(self) -> dict[str, tuple[dict[str, Any], bool]]:
        return {ae_title: (each.settings, each.forward) for ae_title, each in self.peers.items()}


def read_added_peers(blobs: BlobStore, after: int = 0) -> AddedPeerList | None:
    """Return the current list, or None if no version is newer than `after`. Does blocking I/O."""
    while key := max(blobs.keys(_FOLDER, _key(after)), default=""):
        try:
            with disk_errors(), blobs.open(key) as file:
                return AddedPeerList.model_validate_json(file.read())
        except BlobMissing:  # a newer version has just replaced it
            continue
        except ValidationError:
            raise UsageError(f"The blob {key} is damaged. Restore it, or delete it.") from None
    return None


def write_added_peers(blobs: BlobStore, added: AddedPeerList) -> None:
    """Write a new version of the list. Does blocking I/O.

    The caller must lock out other writers.
    """
    content = added.model_dump_json(indent=1).encode()
    write_blob(blobs, _key(added.version), content, may_use_reserve=True)
    # The previous version stays, because a running backup might have listed no newer version.
    for old_key in [each for each in blobs.keys(_FOLDER) if each < _key(added.version - 1)]:
        blobs.delete(old_key)


class AddedPeerLoader:
    """Loads the added peers into the settings, and reloads them when they change.

    Every process starts this before its services. Otherwise the first instances could miss a peer's
    route or header rules.
    """

    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source = source
        self._ports = ports
        self._background = BackgroundTasks()
        self.checks: dict[str, ReadinessCheck] = {}
        self.handlers: Handlers = {}

    async def start(self) -> None:
        await self._refresh()
        self._background.run("added peers", self._follow)

    async def stop(self) -> None:
        await self._background.stop()

    async def _follow(self) -> None:
        while True:
            await asyncio.sleep(_POLL_INTERVAL)
            await self._refresh()

    async def _refresh(self) -> None:
        loaded_version = self._source.added_version
        if added := await asyncio.to_thread(read_added_peers, self._ports.blobs(), loaded_version):
            self._source.add_peers(added.version, added.pairs())


def _key(version: int) -> str:
    return f"{_FOLDER}/{version:010d}.json"
