"""Make an association, as its requestor or as its acceptor."""

import asyncio
import socket
from collections.abc import Awaitable, Callable, Mapping, Sequence

from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.net import negotiation
from dimsehub.dicom.net.association import Association, Provider, refuse_all
from dimsehub.dicom.net.channel import Channel
from dimsehub.dicom.net.endpoint import Endpoint
from dimsehub.dicom.net.errors import (
    AssociationError,
    AssociationRejected,
    NotAuthenticated,
    ProtocolViolation,
    Rejection,
)
from dimsehub.dicom.net.link import Link
from dimsehub.dicom.net.negotiation import (
    OURS,
    Choice,
    Implementation,
    Offer,
    Proposal,
    Roles,
    Window,
)
from dimsehub.dicom.net.observer import NO_OBSERVER, Observer
from dimsehub.dicom.net.options import NetworkSettings
from dimsehub.dicom.net.state import Pdu

_ADVICE = {
    Rejection.CALLING_AE: "it does not know our AE title {calling!r}. Register that title there",
    Rejection.CALLED_AE: "it does not answer to the AE title {called!r}. Check the title",
    Rejection.CONGESTION: "it is busy. Try again later",
    Rejection.LOCAL_LIMIT: "it has too many associations. Try again later",
    Rejection.APPLICATION_CONTEXT: "it does not support the DICOM application context",
    Rejection.PROTOCOL_VERSION: "it does not support this protocol version",
    Rejection.NO_REASON: "it gave no reason. Check that it knows our AE title {calling!r}",
}


async def request_association(
    address: Endpoint,
    offers: Sequence[Offer],
    settings: NetworkSettings,
    *,
    calling_ae: str | None = None,
    pipelined: bool = False,
    roles: Mapping[str, Roles] | None = None,
    extended: Mapping[str, bytes] | None = None,
    provider: Provider = refuse_all,
    observer: Observer = NO_OBSERVER,
    limits: Limits = DEFAULT_LIMITS,
) -> Association:
    proposal = Proposal(
        calling_ae or settings.ae_title,
        address.ae_title,
        {2 * index + 1: offer for index, offer in enumerate(offers)},
        settings.max_pdu,
        Window(settings.window, 1) if pipelined and settings.window > 1 else None,
        roles or {},
        extended or {},
    )
    return await propose(address, proposal, settings, provider, observer=observer, limits=limits)


async def propose(
    address: Endpoint,
    proposal: Proposal,
    settings: NetworkSettings,
    provider: Provider = refuse_all,
    *,
    observer: Observer = NO_OBSERVER,
    limits: Limits = DEFAULT_LIMITS,
) -> Association:
    try:
        link = await _connect(address, settings, limits)
        agreement = await _negotiate(link, address, proposal, settings, observer)
    except AssociationError as error:
        observer.association_failed(address, proposal, error)
        raise
    observer.association_accepted(address, proposal, agreement)
    return Association(link, agreement, settings.timeouts, provider, observer)


async def _negotiate(
    link: Link, address: Endpoint, proposal: Proposal, settings: NetworkSettings, observer: Observer
) -> negotiation.Agreement:
    try:
        await address.start_tls(link, settings.timeouts)
        await link.send(Pdu.ASSOCIATE_RQ, negotiation.encode_request(proposal))
        pdu, data = await _negotiation_pdu(link, settings)
        if pdu is Pdu.ASSOCIATE_AC:
            return negotiation.decode_acceptance(data, proposal)
        rejection = negotiation.decode_rejection(data)
    except NotAuthenticated as error:
        link.close()
        observer.authentication_failed(address, error)
        raise NotAuthenticated(f"No secure connection to {address}. {error}") from None
    except AssociationError as error:
        link.abort()
        advice = "a DICOM port, and that it does not ask for TLS"
        if address.uses_tls:
            advice = "its port for TLS, and that it trusts our certificate"
        raise AssociationError(
            f"{address} did not make an association. {error} Check that this is {advice}."
        ) from None
    except BaseException:
        link.abort()
        raise
    link.close()
    advice = _ADVICE[rejection].format(calling=proposal.calling_ae, called=address.ae_title)
    raise AssociationRejected(rejection, f"{address} rejected the association: {advice}.")


async def accept_association(
    link: Link,
    settings: NetworkSettings,
    admit: Callable[[Proposal], Awaitable[Callable[[Offer], Choice | None]]],
    provider: Provider,
    implementation: Implementation = OURS,
    observer: Observer = NO_OBSERVER,
) -> Association:
    """Answer a new connection's request. `admit` may raise AssociationRejected."""
    try:
        _, data = await _negotiation_pdu(link, settings)
        proposal = negotiation.decode_request(data)
        answer, agreement = negotiation.accept(
            proposal,
            await admit(proposal),
            max_pdu=settings.max_pdu,
            window=settings.window,
            implementation=implementation,
        )
        await link.send(Pdu.ASSOCIATE_AC, answer)
    except AssociationRejected as error:
        await link.send(Pdu.ASSOCIATE_RJ, negotiation.encode_rejection(error.rejection))
        raise
    except ProtocolViolation as error:
        link.abort(error.reason)
        raise
    return Association(link, agreement, settings.timeouts, provider, observer)


async def _connect(address: Endpoint, settings: NetworkSettings, limits: Limits) -> Link:
    try:
        async with asyncio.timeout(settings.timeouts.connect):
            loop = asyncio.get_running_loop()
            _, channel = await loop.create_connection(Channel, address.host, address.port)
    except TimeoutError:
        why = f"no answer in {settings.timeouts.connect:g} s. Check the address and any firewall"
    except (socket.gaierror, UnicodeError):
        why = "that host name is unknown. Check its spelling"
    except OSError:
        why = "nothing takes connections there. Check that it is running, and its host and port"
    else:
        return Link(channel, is_requestor=True, timeout=settings.timeouts.network, limits=limits)
    raise AssociationError(f"Cannot reach {address}: {why}.")


async def _negotiation_pdu(link: Link, settings: NetworkSettings) -> tuple[Pdu, bytes]:
    timeout = settings.timeouts.negotiation  # ARTIM, PS3.8 9.1.5
    try:
        async with asyncio.timeout(timeout):
            await link.pdu_arrives(within=2 * timeout)
            pdu, length = await link.next_pdu()
            return pdu, await link.read_pdu(pdu, length)
    except TimeoutError:
        raise AssociationError(f"The peer said nothing for {timeout:g} s.") from None
