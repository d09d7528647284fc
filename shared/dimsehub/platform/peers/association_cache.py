"""Associations that stay open for a moment, so that a peer's next job can use the same one."""

import asyncio
from collections.abc import AsyncIterator, Hashable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.negotiation import MAX_CONTEXTS, Offer
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.connector import PeerConnector


@dataclass
class _Kept:
    association: Association
    offers: list[Offer]
    terms: Hashable
    expiry: asyncio.TimerHandle


class KeptAssociations:
    """At most one for each peer: some take no more."""

    def __init__(self, connector: PeerConnector, idle: float) -> None:
        self._connector, self._idle = connector, idle
        self._kept: dict[Address, _Kept] = {}
        self._releasing: dict[Address, asyncio.Task[None]] = {}

    @asynccontextmanager
    async def use(
        self, address: Address, offers: Sequence[Offer], **options: Any
    ) -> AsyncIterator[Association]:
        terms, wanted = (options.get("calling_ae"), options.get("pipelined")), list(offers)
        kept = self._kept.get(address)
        if (
            kept
            and kept.association.is_open
            and kept.terms == terms
            and {*wanted} <= {*kept.offers}
        ):
            self._kept.pop(address).expiry.cancel()
            association, wanted = kept.association, kept.offers
        else:
            # With the earlier offers too, jobs that take turns between two classes settle on one.
            both = list(dict.fromkeys([*wanted, *(kept.offers if kept else ())]))
            wanted = both if len(both) <= MAX_CONTEXTS else wanted
            self._release(address)
            if releasing := self._releasing.get(address):
                await asyncio.wait([releasing])
            association = await self._connector.associate(address, wanted, **options)
        try:
            yield association
        except BaseException:
            association.abort()
            raise
        self._release(address)
        expiry = asyncio.get_running_loop().call_later(self._idle, self._release, address)
        self._kept[address] = _Kept(association, wanted, terms, expiry)

    async def close(self) -> None:
        for address in list(self._kept):
            self._release(address)
        if self._releasing:
            await asyncio.wait(self._releasing.values(), timeout=2)

    def _release(self, address: Address) -> None:
        if kept := self._kept.pop(address, None):
            kept.expiry.cancel()
            self._releasing[address] = asyncio.create_task(kept.association.release())
