"""The DICOM port: each connection from its first byte to its close, and the drain at a stop."""

import asyncio
import socket
import time
import uuid
from collections import Counter as Tally
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from typing import NoReturn

import structlog
from structlog.contextvars import bind_contextvars

from dimsehub.contracts.call import Calls
from dimsehub.dicom import status
from dimsehub.dicom.net.association import Provider, Request, answer
from dimsehub.dicom.net.channel import Channel
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.connect import accept_association
from dimsehub.dicom.net.errors import (
    AssociationError,
    AssociationRejected,
    NotAuthenticated,
    ProtocolViolation,
    Rejection,
)
from dimsehub.dicom.net.link import Link
from dimsehub.dicom.net.negotiation import Agreement, Choice, Offer, Proposal
from dimsehub.dicom.net.observer import Observer
from dimsehub.dicom.status import Refusal
from dimsehub.dicom.uids import name_of
from dimsehub.platform.audit import Entry, Party, record, record_association
from dimsehub.platform.audit.associations import Meeting
from dimsehub.platform.audit.dimse import caller_of
from dimsehub.platform.peers.metrics import UNKNOWN, outcome_of, peer_label
from dimsehub.platform.peers.tls import secure_as_server
from dimsehub.platform.runtime.connection_limit import Crowd
from dimsehub.platform.tls.session import context
from dimsehub.settings import Peer, SettingsSource
from dimsehub_gateway.admission import check_titles, choose, held_syntaxes
from dimsehub_gateway.live import LiveAssociations
from dimsehub_gateway.metrics import LastStores, note_association, note_request
from dimsehub_gateway.rights import check_caller, may_ask, may_propose, service_of

log = structlog.get_logger()

_TOLD_WHY, _TO_BE_TOLD = 16, 1.5  # of an address's excess connections, and the seconds they get


class Listener:
    def __init__(
        self,
        source: SettingsSource,
        live: LiveAssociations,
        storage: Calls,
        provider: Provider,
        last_stores: LastStores,
        observer: Observer,
    ) -> None:
        self._observer = observer
        self._limits = source.current.limits.for_services()
        self._last_stores = last_stores
        self._source, self._live, self._storage, self._provider = source, live, storage, provider
        self._servers: list[asyncio.Server] = []
        self._connections: dict[asyncio.Task[None], Link] = {}
        self._is_stopping, self._crowd = False, Crowd(source.current)

    async def start(self, sockets: Mapping[str, socket.socket]) -> None:
        """They are named as their settings are."""
        for key, listening in sockets.items():
            if is_secure := key == "tls_port":
                context(self._source.current.tls, is_server=True)  # so that a fault shows now
            channel = partial(Channel, partial(self._connected, is_secure))
            loop = asyncio.get_running_loop()
            self._servers.append(await loop.create_server(channel, sock=listening, backlog=1024))

    async def drain(self) -> None:
        """Let busy associations finish, until the time is up. Silent ones are ended sooner."""
        self._is_stopping = True
        for server in self._servers:
            server.close()
        clock, patience = asyncio.get_running_loop().time, self._source.current.shutdown
        deadline = clock() + patience.drain
        while self._live.here and clock() < deadline:
            for association in self._live.here:
                if not association.is_busy and association.silent_for > patience.idle:
                    association.abort("The hub is stopping.")
            await asyncio.sleep(0.05)
        for association in self._live.here:
            association.abort("The hub is stopping.")
        for link in self._connections.values():
            link.abort()
        if self._connections:
            await asyncio.wait(self._connections, timeout=2)

    def _connected(self, is_secure: bool, channel: Channel) -> None:
        timeout = self._source.current.dicom.timeouts.network
        link = Link(channel, is_requestor=False, timeout=timeout, limits=self._limits)
        task = asyncio.create_task(self._receive(link, is_secure))
        self._connections[task] = link
        task.add_done_callback(self._connections.pop)

    async def _receive(self, link: Link, is_secure: bool) -> None:
        with self._crowd.joined(link.host) as excess, closing(link), suppress(TimeoutError):
            if excess <= _TOLD_WHY:
                async with asyncio.timeout(_TO_BE_TOLD if excess else None):
                    await self._converse(link, is_secure, bool(excess))

    async def _converse(self, link: Link, is_secure: bool, is_crowded: bool) -> None:
        settings, association_id = self._source.current.dicom, uuid.uuid4().hex[:12]
        bind_contextvars(association=association_id, host=link.host)
        tally: Tally[str] = Tally()
        meeting: Meeting | None = None
        peer = UNKNOWN  # as the metrics name it

        async def admit(proposal: Proposal) -> Callable[[Offer], Choice | None]:
            nonlocal meeting, peer
            peer = peer_label(self._source.current, proposal.calling_ae)
            meeting = Meeting(proposal.calling_ae, link.host, True, proposal, requests=tally)
            return await (self._turn_away() if is_crowded else self._admit(link, meeting))

        try:
            if is_secure:
                await self._secure(link)
            association = await accept_association(
                link,
                settings,
                admit,
                lambda request: self._serve(tally, peer, request),
                observer=self._observer,
            )
        except NotAuthenticated as error:
            note_association(peer, "not_authenticated")
            log.warning("connection refused", reason=str(error))
            _record_refusal(link, "(unknown)", error)
        except AssociationRejected as error:
            note_association(peer, error.rejection.name.lower())
            log.warning("association rejected", reason=str(error))
            _note(meeting, "rejected", error)
            await link.await_close(settings.timeouts.negotiation)
        except AssociationError as error:
            # A health probe connects and hangs up: it took no slot, and deserves no log line.
            report = log.warning if isinstance(error, ProtocolViolation) else log.debug
            report("connection closed without an association", reason=str(error))
        else:
            note_association(peer, "accepted")
            self._live.add(association, association_id)
            await association.closed()
            self._live.remove(association)
            outcome = "aborted" if association.failure else "released"
            _note(meeting, outcome, association.failure, association.agreement)
            if association.failure:
                log.warning("association aborted", reason=str(association.failure), **tally)
            else:
                log.info("association released", **tally)

    async def _turn_away(self) -> NoReturn:
        raise AssociationRejected(
            Rejection.LOCAL_LIMIT,
            f"Its address has {self._crowd.most} connections: `limits.connections_per_address`.",
        )

    async def _secure(self, link: Link) -> None:
        settings = self._source.current
        usual, *others = (p.security(settings.tls) for p in (Peer(), *settings.peers.values()))
        await secure_as_server(link, usual, others, settings.dicom.timeouts)
        bind_contextvars(tls=link.tls and link.tls.terms)

    async def _admit(self, link: Link, meeting: Meeting) -> Callable[[Offer], Choice | None]:
        proposal = meeting.proposal
        bind_contextvars(calling_ae=proposal.calling_ae, called_ae=proposal.called_ae)
        try:
            check_titles(proposal, self._source.current)
            check_caller(link, proposal.calling_ae, self._source.current)
        except AssociationRejected as error:
            _record_refusal(link, proposal.calling_ae, error)
            raise
        peer = self._source.current.caller(proposal.calling_ae)
        terms = partial(choose, proposal, peer, await held_syntaxes(proposal, self._storage))
        if self._is_stopping:
            raise AssociationRejected(Rejection.CONGESTION, "The hub is stopping.")
        # One that has been released may linger until its peer hangs up; it no longer counts.
        in_use = sum(association.is_open for association in self._live.here)
        if in_use >= self._source.current.dicom.max_associations:
            raise AssociationRejected(
                Rejection.LOCAL_LIMIT,
                f"{in_use} associations are open. Raise `dicom.max_associations` to take more.",
            )
        if unserved := {
            name_of(offer.abstract_syntax)
            for offer in proposal.offers.values()
            if terms(offer) is None
        }:
            log.info("classes proposed that the hub does not serve to it", classes=sorted(unserved))
            classes = (offer.abstract_syntax for offer in proposal.offers.values())
            meeting.forbidden = frozenset(each for each in classes if not may_propose(peer, each))
        return terms

    async def _serve(self, tally: Tally[str], peer: str, request: Request) -> None:
        operation, began = request.command.operation, time.perf_counter()
        try:
            await answer(request, self._provide)
        finally:
            outcome, seconds = outcome_of(request.status), time.perf_counter() - began
            note_request(peer, request.context.abstract_syntax, operation, outcome, seconds)
            if operation is Operation.C_STORE and outcome == "success":
                self._last_stores.note(peer)
            tally[f"{operation.name.lower()}_{outcome}"] += 1

    async def _provide(self, request: Request) -> None:
        peer = self._source.current.caller(request.association.agreement.calling_ae)
        sop_class = request.context.abstract_syntax
        if not may_ask(peer, sop_class, request.command.operation):
            by, what = caller_of(request.association), request.command.operation.label
            record(Entry(kind="not-allowed", failed=True, by=by, detail=what))
            raise Refusal(status.NOT_AUTHORIZED, f"This title may not {service_of(sop_class)} here")
        await self._provider(request)


def _note(
    meeting: Meeting | None, outcome: str, error: object, agreement: Agreement | None = None
) -> None:
    if meeting:
        meeting.outcome, meeting.reason, meeting.agreement = outcome, str(error or ""), agreement
        record_association(meeting)


def _record_refusal(link: Link, title: str, error: AssociationError) -> None:
    by = Party(name=title, host=link.host)
    record(Entry(kind="node-refused", failed=True, by=by, detail=str(error)))
