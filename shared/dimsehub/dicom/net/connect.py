"""Make an association, as its requestor or as its acceptor."""

import asyncio
import socket
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from dimsehub.dicom.net import negotiation
from dimsehub.dicom.net.association import Association, Provider, refuse_all
from dimsehub.dicom.net.channel import Channel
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
from dimsehub.dicom.net.state import Pdu
from dimsehub.dicom.net.watching import WATCHERS
from dimsehub.platform.audit import Entry, Party, record, record_association
from dimsehub.platform.audit.associations import Meeting
from dimsehub.settings import DicomSettings, Settings
from dimsehub.settings.tls import Security

_ADVICE = {
    Rejection.CALLING_AE: "it does not know our AE title {calling!r}. Register that title there",
    Rejection.CALLED_AE: "it does not answer to the AE title {called!r}. Check the title",
    Rejection.CONGESTION: "it is busy. Try again later",
    Rejection.LOCAL_LIMIT: "it has too many associations. Try again later",
    Rejection.APPLICATION_CONTEXT: "it does not support the DICOM application context",
    Rejection.PROTOCOL_VERSION: "it does not support this protocol version",
    Rejection.NO_REASON: "it gave no reason. Check that it knows our AE title {calling!r}",
}


class NoAddress(AssociationError):
    """Peers reload, so a job that meets this waits as it does for a peer that is down."""


@dataclass(frozen=True)
class Address:
    ae_title: str
    host: str
    port: int
    security: Security | None = None

    @classmethod
    def of(cls, title: str, settings: Settings) -> "Address":
        peer = settings.peers.get(title)
        if not (peer and peer.host and peer.port):
            section = title if title.replace("_", "").isalnum() else f'"{title}"'
            raise NoAddress(f"Set host and port under [peers.{section}]")
        security = peer.security(settings.tls) if peer.secure else None
        return cls(title, peer.host, peer.port, security)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'tls://' if self.security else ''}{self.ae_title}@{host}:{self.port}"


async def request_association(
    address: Address,
    offers: Sequence[Offer],
    settings: DicomSettings,
    *,
    calling_ae: str | None = None,
    pipelined: bool = False,
    roles: Mapping[str, Roles] | None = None,
    extended: Mapping[str, bytes] | None = None,
    provider: Provider = refuse_all,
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
    return await propose(address, proposal, settings, provider)


async def propose(
    address: Address, proposal: Proposal, settings: DicomSettings, provider: Provider = refuse_all
) -> Association:
    meeting = Meeting(address.ae_title, address.host, False, proposal)
    try:
        association = await _propose(address, proposal, settings, provider)
    except AssociationError as error:
        outcome = "rejected" if isinstance(error, AssociationRejected) else "failed"
        record_association(replace(meeting, outcome=outcome, reason=str(error)))
        for watcher in WATCHERS:
            watcher.note_call(meeting.peer, "rejected" if outcome == "rejected" else "unreachable")
        raise
    record_association(replace(meeting, outcome="accepted", agreement=association.agreement))
    for watcher in WATCHERS:
        watcher.note_call(meeting.peer, "accepted")
    return association


async def _propose(
    address: Address, proposal: Proposal, settings: DicomSettings, provider: Provider
) -> Association:
    link = await _connect(address, settings)
    try:
        if address.security:
            from dimsehub.dicom.net.securing import secure_as_client

            await secure_as_client(link, address.security, address.host, settings.timeouts)
        await link.send(Pdu.ASSOCIATE_RQ, negotiation.encode_request(proposal))
        pdu, data = await _negotiation_pdu(link, settings)
        if pdu is Pdu.ASSOCIATE_AC:
            agreement = negotiation.decode_acceptance(data, proposal)
            return Association(link, agreement, settings.timeouts, provider)
        rejection = negotiation.decode_rejection(data)
    except NotAuthenticated as error:
        link.close()
        peer = Party(name=address.ae_title, host=address.host)
        record(Entry(kind="node-refused", failed=True, peer=peer, detail=str(error)))
        raise NotAuthenticated(f"No secure connection to {address}. {error}") from None
    except AssociationError as error:
        link.abort()
        advice = "a DICOM port, and that it does not ask for TLS"
        if address.security:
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
    settings: DicomSettings,
    admit: Callable[[Proposal], Awaitable[Callable[[Offer], Choice | None]]],
    provider: Provider,
    implementation: Implementation = OURS,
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
    return Association(link, agreement, settings.timeouts, provider)


async def _connect(address: Address, settings: DicomSettings) -> Link:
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
        return Link(channel, is_requestor=True, timeout=settings.timeouts.network)
    raise AssociationError(f"Cannot reach {address}: {why}.")


async def _negotiation_pdu(link: Link, settings: DicomSettings) -> tuple[Pdu, bytes]:
    timeout = settings.timeouts.negotiation  # ARTIM, PS3.8 9.1.5
    try:
        async with asyncio.timeout(timeout):
            await link.pdu_arrives(within=2 * timeout)
            pdu, length = await link.next_pdu()
            return pdu, await link.read_pdu(pdu, length)
    except TimeoutError:
        raise AssociationError(f"The peer said nothing for {timeout:g} s.") from None
