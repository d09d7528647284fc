"""What the client commands share: finding the peer, and calling it."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dimsehub.contracts.call import Nothing
from dimsehub.contracts.calls.gateway import PEERS, Peers
from dimsehub.dicom import uids
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.connect import request_association
from dimsehub.dicom.net.errors import AssociationError, AssociationRejected, Rejection
from dimsehub.dicom.net.negotiation import Offer
from dimsehub.errors import DimsehubError, Unavailable, UsageError
from dimsehub.platform.audit.recorder import start_buffering
from dimsehub.platform.peers.address import Address
from dimsehub.platform.runtime.logs import configure_logging
from dimsehub.settings import DicomSettings, LogSettings, Peer, check_ae_title
from dimsehub.settings.tls import TlsSettings
from dimsehub.util.sockets import reachable
from dimsehub.util.suggestions import did_you_mean
from dimsehub_cli.output import say
from dimsehub_cli.place import Place, RunningHub

_SECURE = "tls://"
_ADDRESS = re.compile(r"(?P<title>.+)@(?:\[(?P<v6>[^\]]+)\]|(?P<host>[^:@\s]+)):(?P<port>\d{1,5})")


@dataclass(frozen=True)
class Client:
    address: Address
    settings: DicomSettings  # their AE title is the hub's
    calling_ae: str

    async def associate(self, offers: Sequence[Offer], **options: Any) -> Association:
        return await request_association(
            self.address, offers, self.settings, calling_ae=self.calling_ae, **options
        )

    def explain(self, error: AssociationError) -> str:
        """A hub that listens on the network does not know its own commands."""
        title = self.settings.ae_title
        is_unknown = (
            isinstance(error, AssociationRejected) and error.rejection is Rejection.CALLING_AE
        )
        if not (is_unknown and self.address.ae_title == self.calling_ae == title):
            return str(error)
        return (
            f"{self.address} takes only its peers, and commands call as {title}. To let in those "
            f'of its own machine, add [peers."{title}"] with addresses = ["127.0.0.1"] to its '
            "settings. If that is there, its log says what does not fit."
        )


@dataclass(frozen=True)
class AddressBook:
    dicom: DicomSettings
    tls: TlsSettings
    peers: dict[str, Peer]

    def resolve(self, peer: str) -> Address:
        """A title that is written out with an address keeps the trust that is set for it."""
        name = peer if peer in self.peers else peer.removeprefix(_SECURE)
        address = _resolve(name, self.peers)
        known = self.peers.get(address.ae_title, Peer())
        if name != peer or (known.secure and name in self.peers):
            return replace(address, security=known.security(self.tls))
        return address


def run(
    command: Callable[..., Awaitable[None]],
    place: Place,
    peer: str,
    calling_ae: str | None,
    *more: Any,
) -> None:
    async def main() -> None:
        client = await _client(place, peer, calling_ae)
        try:
            await command(client, *more)
        except AssociationRejected as error:
            raise DimsehubError(client.explain(error)) from None

    configure_logging(LogSettings(level="error", format="text"))
    audit_entries = start_buffering().entries
    try:
        asyncio.run(main())
    finally:
        if audit_entries.has_entries:
            from dimsehub_cli.guarding import hand_in_entries

            hand_in_entries(place, audit_entries.take(everything=True))


async def echo(client: Client) -> None:
    started = time.monotonic()
    async with await client.associate([scu.offer(uids.VERIFICATION)]) as association:
        await scu.echo(association)
        say(f"{client.address} answered in {(time.monotonic() - started) * 1000:.0f} ms.")


def ae_title(title: str) -> str:
    try:
        return check_ae_title(title)
    except ValueError as error:
        raise UsageError(f"{title!r} will not do: {error}.") from None


async def address_book(place: Place, wanted: Sequence[str]) -> AddressBook:
    source = place.settings()
    dicom, tls, peers = source.current.dicom, source.current.tls, {**source.current.peers}
    hub = None if place.config else place.running_hub()
    if hub:
        # A peer that is written out in full can be called whatever state the hub is in.
        with suppress(Unavailable) if all(map(_ADDRESS.fullmatch, wanted)) else nullcontext():
            answer = await _peers_of(hub)
            dicom = dicom.model_copy(update={"ae_title": answer.ae_title})
            peers |= {title: Peer(**dict(each)) for title, each in answer.peers.items()}
        if hub.tls and not tls.certificate:
            tls = TlsSettings(**hub.tls | tls.model_dump(exclude_unset=True))
    host, ports = reachable(dicom.host), dicom.ports
    plain, secure = ports.get("port"), ports.get("tls_port")
    if hub:
        host, plain, secure = hub.dicom_host or "", hub.dicom_port, hub.tls_port
    own = Peer.model_construct(host=host, port=plain or secure, secure=not plain and bool(secure))
    if own.secure and tls.certificate:  # which need not name the loopback address
        from dimsehub.platform.tls.files import certificates_in
        from dimsehub.platform.tls.trust import thumbprint

        shown = Path(hub.tls["certificate"]) if hub and hub.tls else tls.certificate
        own = own.model_copy(update={"thumbprints": (thumbprint(certificates_in(shown)[0]),)})
    if not peers.get(dicom.ae_title, Peer()).host:  # such an entry only lets the commands in
        peers[dicom.ae_title] = own
    return AddressBook(dicom, tls, peers)


async def _client(place: Place, peer: str, calling_ae: str | None) -> Client:
    book = await address_book(place, [peer])
    return Client(book.resolve(peer), book.dicom, ae_title(calling_ae or book.dicom.ae_title))


async def _peers_of(hub: RunningHub) -> Peers:
    from dimsehub.platform.adapters.http_calls import HttpCalls

    calls = HttpCalls(hub.url, hub.token, hub.context())
    try:
        (answer,) = [each async for each in calls.ask(PEERS, Nothing())]
    finally:
        await calls.close()
    return answer


def _resolve(peer: str, known: dict[str, Peer]) -> Address:
    if peer in known:
        host, port = known[peer].host, known[peer].port
        if not (host and port):
            raise UsageError(f"Set host and port under [peers.{peer}], or write {peer}@host:port.")
        return Address(peer, host, port)
    if (found := _ADDRESS.fullmatch(peer)) and 0 < int(found["port"]) < 65536:
        return Address(ae_title(found["title"]), found["v6"] or found["host"], int(found["port"]))
    listing = f"Known: {', '.join(known)}."
    hint = listing if "@" in peer else did_you_mean(peer, known, otherwise=listing)
    raise UsageError(f"{peer!r} is no configured peer. {hint} Write any other as AE@host:port.")
