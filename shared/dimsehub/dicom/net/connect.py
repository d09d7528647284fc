"""Establish an association, as its requestor or as its acceptor."""

import asyncio
import socket
from collections.abc import Awaitable, Callable, Mapping, Sequence

from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.net import associate_pdus
from dimsehub.dicom.net.association import Association, Provider, refuse_all
from dimsehub.dicom.net.channel import TcpChannel
from dimsehub.dicom.net.endpoint import Endpoint
from dimsehub.dicom.net.errors import (
    AssociationError,
    AssociationRejected,
    NotAuthenticated,
    ProtocolViolation,
    RejectReason,
)
from dimsehub.dicom.net.negotiation import (
    DIMSEHUB_IMPLEMENTATION,
    AssociateRequest,
    ContextDecision,
    Implementation,
    NegotiatedAssociation,
    OperationsWindow,
    ProposedContext,
    RoleSelection,
)
from dimsehub.dicom.net.observer import NO_OBSERVER, Observer
from dimsehub.dicom.net.options import NetworkSettings
from dimsehub.dicom.net.pdu_connection import PduConnection
from dimsehub.dicom.net.state import PduType

_ADVICE = {
    RejectReason.CALLING_AE: "it does not know our AE title {calling!r}. Register it there",
    RejectReason.CALLED_AE: "it does not recognize the called AE title {called!r}. Check it",
    RejectReason.CONGESTION: "it is busy. Try again later",
    RejectReason.LOCAL_LIMIT: "it has too many associations. Try again later",
    RejectReason.APPLICATION_CONTEXT: "it does not support the DICOM application context",
    RejectReason.PROTOCOL_VERSION: "it does not support this protocol version",
    RejectReason.NO_REASON: "it gave no reason. Check that it knows our AE title {calling!r}",
}


async def request_association(
    address: Endpoint,
    contexts: Sequence[ProposedContext],
    settings: NetworkSettings,
    *,
    calling_ae: str | None = None,
    pipelined: bool = False,
    roles: Mapping[str, RoleSelection] | None = None,
    extended: Mapping[str, bytes] | None = None,
    provider: Provider = refuse_all,
    observer: Observer = NO_OBSERVER,
    limits: Limits = DEFAULT_LIMITS,
) -> Association:
    """Open an association that proposes these presentation contexts, or raise `AssociationError`.

    `pipelined` proposes an asynchronous operations window. `roles` and `extended` hold role
    selection and extended negotiation by SOP class. `provider` handles the peer's requests, such as
    the C-STOREs of a C-GET.
    """
    request = AssociateRequest(
        calling_ae=calling_ae or settings.ae_title,
        called_ae=address.ae_title,
        proposed_contexts={
            2 * index + 1: context for index, context in enumerate(contexts)
        },  # IDs are odd
        max_pdu=settings.max_pdu,
        window=OperationsWindow(settings.window, 1) if pipelined and settings.window > 1 else None,
        roles=roles or {},
        extended=extended or {},
    )
    return await send_associate_request(
        address, request, settings, provider, observer=observer, limits=limits
    )


async def send_associate_request(
    address: Endpoint,
    request: AssociateRequest,
    settings: NetworkSettings,
    provider: Provider = refuse_all,
    *,
    observer: Observer = NO_OBSERVER,
    limits: Limits = DEFAULT_LIMITS,
) -> Association:
    """Open an association with a request that the caller has built, or raise `AssociationError`."""
    try:
        connection = await _connect(address, settings, limits)
        negotiated = await _negotiate(connection, address, request, settings, observer)
    except AssociationError as error:
        observer.association_failed(address, request, error)
        raise
    observer.association_accepted(address, request, negotiated)
    return Association(connection, negotiated, settings.timeouts, provider, observer)


async def _negotiate(
    connection: PduConnection,
    address: Endpoint,
    request: AssociateRequest,
    settings: NetworkSettings,
    observer: Observer,
) -> NegotiatedAssociation:
    try:
        await address.start_tls(connection, settings.timeouts)
        await connection.send(PduType.ASSOCIATE_RQ, associate_pdus.encode_associate_rq(request))
        pdu, data = await _read_associate_pdu(connection, settings)
        if pdu is PduType.ASSOCIATE_AC:
            return associate_pdus.decode_associate_ac(data, request)
        rejection = associate_pdus.decode_associate_rj(data)
    except NotAuthenticated as error:
        connection.close()
        observer.authentication_failed(address, error)
        raise NotAuthenticated(f"The TLS connection to {address} failed. {error}") from None
    except AssociationError as error:
        connection.abort()
        advice = "a DICOM port, and that it does not require TLS"
        if address.uses_tls:
            advice = "its TLS port, and that it trusts our certificate"
        raise AssociationError(
            f"No association was established with {address}. {error} Check that this is {advice}."
        ) from None
    except BaseException:
        connection.abort()
        raise
    connection.close()
    advice = _ADVICE[rejection].format(calling=request.calling_ae, called=address.ae_title)
    raise AssociationRejected(rejection, f"{address} rejected the association: {advice}.")


async def accept_association(
    connection: PduConnection,
    settings: NetworkSettings,
    admit: Callable[
        [AssociateRequest], Awaitable[Callable[[ProposedContext], ContextDecision | None]]
    ],
    provider: Provider,
    implementation: Implementation = DIMSEHUB_IMPLEMENTATION,
    observer: Observer = NO_OBSERVER,
) -> Association:
    """Read the A-ASSOCIATE-RQ of a new connection, and accept or reject it.

    `admit` either raises `AssociationRejected`, or returns the function that decides on each
    proposed presentation context.
    """
    try:
        _, data = await _read_associate_pdu(connection, settings)
        request = associate_pdus.decode_associate_rq(data)
        pdu, negotiated = associate_pdus.build_associate_ac(
            request,
            await admit(request),
            max_pdu=settings.max_pdu,
            window=settings.window,
            implementation=implementation,
        )
        await connection.send(PduType.ASSOCIATE_AC, pdu)
    except AssociationRejected as error:
        await connection.send(
            PduType.ASSOCIATE_RJ, associate_pdus.encode_associate_rj(error.rejection)
        )
        raise
    except ProtocolViolation as error:
        connection.abort(error.reason)
        raise
    return Association(connection, negotiated, settings.timeouts, provider, observer)


async def _connect(address: Endpoint, settings: NetworkSettings, limits: Limits) -> PduConnection:
    try:
        async with asyncio.timeout(settings.timeouts.connect):
            loop = asyncio.get_running_loop()
            _, channel = await loop.create_connection(TcpChannel, address.host, address.port)
    except TimeoutError:
        seconds = settings.timeouts.connect
        reason = f"it did not respond within {seconds:g} s. Check the address and any firewall"
    except (socket.gaierror, UnicodeError):
        reason = "that host name is unknown. Check its spelling"
    except OSError:
        reason = "the connection failed. Check its host and port, and that the peer is running"
    else:
        return PduConnection(
            channel, is_requestor=True, timeout=settings.timeouts.network, limits=limits
        )
    raise AssociationError(f"Cannot reach {address}: {reason}.")


async def _read_associate_pdu(
    connection: PduConnection, settings: NetworkSettings
) -> tuple[PduType, bytes]:
    timeout = settings.timeouts.negotiation  # ARTIM, PS3.8 9.1.5
    try:
        async with asyncio.timeout(timeout):
            await connection.pdu_arrives(2 * timeout)
            pdu, length = await connection.next_pdu()
            return pdu, await connection.read_pdu(pdu, length)
    except TimeoutError:
        raise AssociationError(f"The peer sent nothing for {timeout:g} s.") from None
