"""The DICOM listener, which handles each connection from its first byte until it closes."""

import asyncio
import socket
import time
import uuid
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from typing import NoReturn

import structlog
from structlog.contextvars import bind_contextvars

from dimsehub.contracts.call import Calls
from dimsehub.dicom import status
from dimsehub.dicom.net.association import DimseRequest, Provider, run_provider
from dimsehub.dicom.net.channel import TcpChannel
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.connect import accept_association
from dimsehub.dicom.net.errors import (
    AssociationError,
    AssociationRejected,
    NotAuthenticated,
    ProtocolViolation,
    RejectReason,
)
from dimsehub.dicom.net.negotiation import (
    AssociateRequest,
    ContextDecision,
    NegotiatedAssociation,
    ProposedContext,
)
from dimsehub.dicom.net.observer import Observer
from dimsehub.dicom.net.pdu_connection import PduConnection
from dimsehub.dicom.status import DimseFailure
from dimsehub.dicom.uids import uid_name
from dimsehub.platform.audit import AuditEntry, Participant, record, record_association
from dimsehub.platform.audit.associations import AssociationRecord
from dimsehub.platform.audit.dimse import calling_participant
from dimsehub.platform.peers.metrics import UNKNOWN, outcome_of, peer_label
from dimsehub.platform.peers.tls import secure_as_server
from dimsehub.platform.runtime.connection_limit import ConnectionLimit
from dimsehub.platform.tls.session import openssl_context
from dimsehub.settings import Peer, SettingsSource
from dimsehub.settings.types import is_trusted_proxy
from dimsehub.util.proxy_protocol import InvalidProxyHeader, read_proxy_header
from dimsehub_gateway.admission import check_ae_titles, decide_context, stored_syntaxes
from dimsehub_gateway.metrics import LastStores, count_association, count_request
from dimsehub_gateway.open_associations import OpenAssociations
from dimsehub_gateway.permissions import check_caller, may_propose, may_request, required_permission

log = structlog.get_logger()

# Of the connections that exceed an address's limit, the first few get a moment to receive an
# A-ASSOCIATE-RJ. The others are closed at once.
_MAX_EXPLAINED_REJECTIONS = 16
_REJECTION_TIMEOUT = 1.5


class Listener:
    """Accepts associations on the DICOM ports, and passes their requests to `provider`.

    The listener also enforces each peer's permissions, and keeps the metrics and the association
    history.
    """

    def __init__(
        self,
        source: SettingsSource,
        open_associations: OpenAssociations,
        storage: Calls,
        provider: Provider,
        last_stores: LastStores,
        observer: Observer,
    ) -> None:
        self._observer = observer
        self._limits = source.current.limits.for_services()
        self._last_stores = last_stores
        self._source = source
        self._open = open_associations
        self._storage = storage
        self._provider = provider
        self._servers: list[asyncio.Server] = []
        self._connections: dict[asyncio.Task[None], PduConnection] = {}
        self._is_stopping = False
        self._connection_limit = ConnectionLimit(source.current)

    async def start(self, sockets: Mapping[str, socket.socket]) -> None:
        """Start to accept connections on the sockets, which are keyed `port` and `tls_port`."""
        for key, listening in sockets.items():
            is_secure = key == "tls_port"
            if is_secure:
                # Fail now if the certificate is unusable.
                openssl_context(self._source.current.tls, is_server=True)
            channel = partial(TcpChannel, partial(self._on_connection, is_secure))
            loop = asyncio.get_running_loop()
            self._servers.append(await loop.create_server(channel, sock=listening, backlog=1024))

    async def drain(self) -> None:
        """Stop listening, abort idle associations, and give busy ones time to finish."""
        self._is_stopping = True
        for server in self._servers:
            server.close()
        clock = asyncio.get_running_loop().time
        shutdown = self._source.current.shutdown
        deadline = clock() + shutdown.drain
        while self._open.local and clock() < deadline:
            for association in self._open.local:
                if not association.is_busy and association.silent_for > shutdown.idle:
                    association.abort("The hub is stopping.")
            await asyncio.sleep(0.05)
        for association in self._open.local:
            association.abort("The hub is stopping.")
        for connection in self._connections.values():
            connection.abort()
        if self._connections:
            await asyncio.wait(self._connections, timeout=2)

    def _on_connection(self, is_secure: bool, channel: TcpChannel) -> None:
        timeout = self._source.current.dicom.timeouts.network
        connection = PduConnection(
            channel, is_requestor=False, timeout=timeout, limits=self._limits
        )
        task = asyncio.create_task(self._handle_connection(channel, connection, is_secure))
        self._connections[task] = connection
        task.add_done_callback(self._connections.pop)

    async def _handle_connection(
        self, channel: TcpChannel, connection: PduConnection, is_secure: bool
    ) -> None:
        is_proxy = is_trusted_proxy(connection.host, self._source.current.dicom.trusted_proxies)
        if is_proxy and not await self._identify_caller(channel, connection):
            connection.close()
            return
        with (
            self._connection_limit.counting(connection.host) as excess,
            closing(connection),
            suppress(TimeoutError),
        ):
            if excess <= _MAX_EXPLAINED_REJECTIONS:
                async with asyncio.timeout(_REJECTION_TIMEOUT if excess else None):
                    await self._run_association(connection, is_secure, bool(excess))

    async def _identify_caller(self, channel: TcpChannel, connection: PduConnection) -> bool:
        """Give the connection the address that its proxy names. Return False if that fails."""
        proxy = connection.host
        with self._connection_limit.counting(proxy) as excess:
            if excess:
                log.warning("connection refused by `limits.connections_per_address`", host=proxy)
                return False
            try:
                async with asyncio.timeout(self._source.current.dicom.timeouts.negotiation):
                    connection.host = await read_proxy_header(channel.receive_at_most) or proxy
            except InvalidProxyHeader as error:
                log.warning("connection refused", host=proxy, reason=str(error))
                return False
            except (EOFError, OSError):  # A health probe sends nothing, and needs no warning.
                return False
        return True

    async def _run_association(
        self, connection: PduConnection, is_secure: bool, is_over_limit: bool
    ) -> None:
        """Negotiate an association, serve it until it ends, and record how it went."""
        settings = self._source.current.dicom
        association_id = uuid.uuid4().hex[:12]
        bind_contextvars(association=association_id, host=connection.host)
        counts: Counter[str] = Counter()
        history_record: AssociationRecord | None = None
        peer = UNKNOWN  # the peer's label in the metrics

        async def admit(
            request: AssociateRequest,
        ) -> Callable[[ProposedContext], ContextDecision | None]:
            nonlocal history_record, peer
            peer = peer_label(self._source.current, request.calling_ae)
            history_record = AssociationRecord(
                request.calling_ae, connection.host, True, request, requests=counts
            )
            if is_over_limit:
                self._reject_over_limit()
            return await self._admit(connection, history_record)

        try:
            if is_secure:
                await self._start_tls(connection)
            association = await accept_association(
                connection,
                settings,
                admit,
                lambda request: self._serve(counts, peer, request),
                observer=self._observer,
            )
        except NotAuthenticated as error:
            count_association(peer, "not_authenticated")
            log.warning("connection refused", reason=str(error))
            _record_refusal(connection, "(unknown)", error)
        except AssociationRejected as error:
            count_association(peer, error.rejection.name.lower())
            log.warning("association rejected", reason=str(error))
            _record_history(history_record, "rejected", error)
            await connection.await_close(settings.timeouts.negotiation)
        except AssociationError as error:
            # A health probe connects and closes again, which does not deserve a warning.
            write_log = log.warning if isinstance(error, ProtocolViolation) else log.debug
            write_log("connection closed without an association", reason=str(error))
        else:
            count_association(peer, "accepted")
            self._open.add(association, association_id)
            await association.closed()
            self._open.remove(association)
            outcome = "aborted" if association.failure else "released"
            _record_history(history_record, outcome, association.failure, association.negotiated)
            if association.failure:
                log.warning("association aborted", reason=str(association.failure), **counts)
            else:
                log.info("association released", **counts)

    def _reject_over_limit(self) -> NoReturn:
        raise AssociationRejected(
            RejectReason.LOCAL_LIMIT,
            f"The caller's address already has {self._connection_limit.limit} connections. "
            "Raise `limits.connections_per_address` to accept more.",
        )

    async def _start_tls(self, connection: PduConnection) -> None:
        settings = self._source.current
        default, *others = (
            peer.security(settings.tls) for peer in (Peer(), *settings.peers.values())
        )
        await secure_as_server(connection, default, others, settings.dicom.timeouts)
        bind_contextvars(tls=connection.tls and connection.tls.terms)

    async def _admit(
        self, connection: PduConnection, history_record: AssociationRecord
    ) -> Callable[[ProposedContext], ContextDecision | None]:
        """Raise `AssociationRejected`, or return the function that decides on each context."""
        request = history_record.proposal
        bind_contextvars(calling_ae=request.calling_ae, called_ae=request.called_ae)
        try:
            check_ae_titles(request, self._source.current)
            check_caller(connection, request.calling_ae, self._source.current)
        except AssociationRejected as error:
            _record_refusal(connection, request.calling_ae, error)
            raise
        peer = self._source.current.caller(request.calling_ae)
        stored = await stored_syntaxes(request, self._storage)
        decide = partial(decide_context, request, peer, stored)
        if self._is_stopping:
            raise AssociationRejected(RejectReason.CONGESTION, "The hub is stopping.")
        # A released association may linger until its peer closes, but it no longer counts.
        in_use = sum(association.is_open for association in self._open.local)
        if in_use >= self._source.current.dicom.max_associations:
            raise AssociationRejected(
                RejectReason.LOCAL_LIMIT,
                f"{in_use} associations are open. Raise `dicom.max_associations` to accept more.",
            )
        rejected = {
            proposed.abstract_syntax
            for proposed in request.proposed_contexts.values()
            if decide(proposed) is None
        }
        if rejected:
            names = sorted({uid_name(uid) for uid in rejected})
            log.info("some proposed SOP classes are not available to this peer", classes=names)
            history_record.forbidden = frozenset(
                uid for uid in rejected if not may_propose(peer, uid)
            )
        return decide

    async def _serve(self, counts: Counter[str], peer: str, request: DimseRequest) -> None:
        """Handle one request, and count it in the metrics and in `counts`."""
        operation = request.command.operation
        started = time.perf_counter()
        try:
            await run_provider(request, self._check_and_provide)
        finally:
            outcome = outcome_of(request.status)
            seconds = time.perf_counter() - started
            count_request(peer, request.context.abstract_syntax, operation, outcome, seconds)
            if operation is Operation.C_STORE and outcome == "success":
                self._last_stores.note(peer)
            counts[f"{operation.name.lower()}_{outcome}"] += 1

    async def _check_and_provide(self, request: DimseRequest) -> None:
        peer = self._source.current.caller(request.association.negotiated.calling_ae)
        sop_class = request.context.abstract_syntax
        if not may_request(peer, sop_class, request.command.operation):
            by = calling_participant(request.association)
            operation = request.command.operation.label
            record(AuditEntry(kind="not-allowed", failed=True, by=by, detail=operation))
            raise DimseFailure(
                status.NOT_AUTHORIZED,
                f"This AE title may not use the {required_permission(sop_class)} service",
            )
        await self._provider(request)


def _record_history(
    history_record: AssociationRecord | None,
    outcome: str,
    error: object,
    negotiated: NegotiatedAssociation | None = None,
) -> None:
    if history_record:
        history_record.outcome = outcome
        history_record.reason = str(error or "")
        history_record.negotiated = negotiated
        record_association(history_record)


def _record_refusal(connection: PduConnection, ae_title: str, error: AssociationError) -> None:
    by = Participant(name=ae_title, host=connection.host)
    record(AuditEntry(kind="node-refused", failed=True, by=by, detail=str(error)))
