"""Carry the instances of a send job to its peer, with C-STORE or with STOW-RS.

A peer's queue runs one job at a time across all replicas. A limit for one job is therefore a limit
for the peer, and two versions of an instance are never in transit together.
"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from functools import partial

from dimsehub.platform.audit import Participant
from dimsehub.platform.jobs import Job
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.association_cache import AssociationCache
from dimsehub.platform.peers.bandwidth import BandwidthLimit
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.platform.peers.outgoing import OutgoingInstance
from dimsehub.platform.peers.parallel_sender import send_in_parallel
from dimsehub.platform.peers.sender import InstanceSender, StoreOutcome
from dimsehub.platform.peers.transfer_audit import audited
from dimsehub.platform.peers.web.client import WebConnector
from dimsehub.platform.peers.web.store import PARALLEL_REQUESTS, WebSender
from dimsehub.settings import Peer, SettingsSource
from dimsehub.settings.delivery import bytes_per_second

_IDLE_TIMEOUT = 2.0  # an association stays open this long, for the next job


class PeerTransport:
    """Sends with the peer's number of associations and its bandwidth, and audits the transfer."""

    def __init__(self, source: SettingsSource) -> None:
        self._source = source
        self._limits = source.current.limits.for_services()
        self._web = WebConnector(source)
        # The first cache has each peer's first association, the second cache its second, and so on.
        self._caches: dict[int, AssociationCache] = defaultdict(
            partial(AssociationCache, PeerConnector(source), _IDLE_TIMEOUT)
        )

    async def close(self) -> None:
        await asyncio.gather(*(cache.close() for cache in self._caches.values()))

    def store(
        self,
        job: Job,
        outgoing: list[OutgoingInstance],
        *,
        one_at_a_time: bool,
        stop: Callable[[], bool] = lambda: False,
    ) -> AsyncGenerator[StoreOutcome]:
        """Yield the outcome of each instance. Once `stop` returns True, no further one starts."""
        store = self._by_stow if self._web.is_web_peer(job.queue) else self._by_c_store
        return store(job, outgoing, one_at_a_time, stop)

    def _by_c_store(
        self,
        job: Job,
        outgoing: list[OutgoingInstance],
        one_at_a_time: bool,
        stop: Callable[[], bool],
    ) -> AsyncGenerator[StoreOutcome]:
        settings = self._source.current
        address = Address.of(job.queue, settings)
        peer = settings.peers[job.queue]
        sender = InstanceSender(
            peer, stop=stop, deidentification=settings.deidentification, limit=_limit_for(peer)
        )
        associates = [
            partial(self._caches[number].use, address, pipelined=not one_at_a_time)
            for number in range(1 if one_at_a_time else peer.associations or 1)
        ]
        if len(associates) == 1:
            outcomes = sender.send_to(associates[0], outgoing)
        else:
            outcomes = send_in_parallel(sender, associates, outgoing)
        recipient = Participant(name=job.queue, host=peer.host or "")
        return audited(outcomes, outgoing, lambda _: job.subject, recipient)

    async def _by_stow(
        self,
        job: Job,
        outgoing: list[OutgoingInstance],
        one_at_a_time: bool,
        stop: Callable[[], bool],
    ) -> AsyncGenerator[StoreOutcome]:
        async with self._web.open(job.queue) as client:
            site = self._source.current.deidentification
            sender = WebSender(client, site, self._limits, _limit_for(client.peer))
            parallel = 1 if one_at_a_time else client.peer.associations or PARALLEL_REQUESTS
            sent = sender.send(outgoing, parallel, stop)
            outcomes = audited(sent, outgoing, lambda _: job.subject, client.participant)
            async with aclosing(outcomes):
                async for outcome in outcomes:
                    yield outcome


def _limit_for(peer: Peer) -> BandwidthLimit | None:
    return BandwidthLimit(bytes_per_second(peer.bandwidth)) if peer.bandwidth else None
