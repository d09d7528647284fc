"""Keep associations open for a moment, so that a peer's next job can reuse one."""

import asyncio
from collections.abc import AsyncIterator, Hashable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.negotiation import MAX_CONTEXTS, ProposedContext
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.connector import PeerConnector


@dataclass
class _CachedAssociation:
    """An idle association, with what was proposed for it and the timer that releases it."""

    association: Association
    contexts: list[ProposedContext]
    options_key: Hashable  # the options that must be the same for reuse
    expiry: asyncio.TimerHandle


class AssociationCache:
    """Caches at most one idle association for each peer, because some peers accept only one.

    An association is released after `idle` seconds without use.
    """

    def __init__(self, connector: PeerConnector, idle: float) -> None:
        self._connector = connector
        self._idle_timeout = idle
        self._cached: dict[Address, _CachedAssociation] = {}
        self._releasing: dict[Address, asyncio.Task[None]] = {}

    @asynccontextmanager
    async def use(
        self, address: Address, contexts: Sequence[ProposedContext], **options: Any
    ) -> AsyncIterator[Association]:
        """Provide an association that proposes these contexts, reusing the cached one if it does.

        `options` are the keyword arguments of `request_association`. An exception in the block
        aborts the association.
        """
        options_key = options.get("calling_ae"), options.get("pipelined")
        proposed = list(contexts)
        cached = self._cached.get(address)
        if (
            cached
            and cached.association.is_open
            and cached.options_key == options_key
            and {*proposed} <= {*cached.contexts}
        ):
            self._cached.pop(address).expiry.cancel()
            association, proposed = cached.association, cached.contexts
        else:
            # Propose the earlier contexts too, so that jobs which alternate between two SOP classes
            # end up sharing one association.
            combined = list(dict.fromkeys([*proposed, *(cached.contexts if cached else ())]))
            proposed = combined if len(combined) <= MAX_CONTEXTS else proposed
            self._release(address)
            if releasing := self._releasing.get(address):
                await asyncio.wait([releasing])
            association = await self._connector.associate(address, proposed, **options)
        try:
            yield association
        except BaseException:
            association.abort()
            raise
        self._release(address)
        expiry = asyncio.get_running_loop().call_later(self._idle_timeout, self._release, address)
        self._cached[address] = _CachedAssociation(association, proposed, options_key, expiry)

    async def close(self) -> None:
        """Release all cached associations, and wait briefly for the peers to respond."""
        for address in list(self._cached):
            self._release(address)
        if self._releasing:
            await asyncio.wait(self._releasing.values(), timeout=2)

    def _release(self, address: Address) -> None:
        if cached := self._cached.pop(address, None):
            cached.expiry.cancel()
            self._releasing[address] = asyncio.create_task(cached.association.release())
