"""This module turns a PEER argument, an AE title, AE@host:port or a URL, into an address."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pydantic import SecretStr

from dimsehub.contracts.call import Empty
from dimsehub.contracts.calls.gateway import PEERS, PeerDirectory
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.peers.address import Address
from dimsehub.settings import DicomSettings, Peer, check_ae_title
from dimsehub.settings.tls import TlsSettings
from dimsehub.settings.web_peers import check_http_url, is_bearer_token
from dimsehub.util.sockets import connect_address
from dimsehub.util.suggestions import did_you_mean
from dimsehub_cli.data_directory import DataDirectory, RunningHub

_TLS_PREFIX = "tls://"
_TOKEN_VARIABLE = "DIMSEHUB_PEER_TOKEN"
_URL = re.compile(r"https?://.*", re.IGNORECASE)
# What a command uses of a DICOMweb peer. As with DIMSE, it applies none of the peer's rules.
_CONNECTION_SETTINGS = ("url", "token", "oauth", "trust", "thumbprints", "certificate_name")
_FULL_ADDRESS = re.compile(
    r"(?P<ae_title>.+)@(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[^:@\s]+)):(?P<port>\d{1,5})"
)


@dataclass(frozen=True)
class AddressBook:
    """The address book holds the peers that commands can call by AE title, including the hub."""

    dicom: DicomSettings
    tls: TlsSettings
    peers: dict[str, Peer]

    def resolve(self, argument: str) -> Address:
        """Return the address for a PEER argument, or raise `UsageError`.

        A tls:// address uses the trust settings of the configured peer with the same AE title.
        """
        if self.web_peer(argument):
            raise UsageError(f"{argument} is a DICOMweb peer, but this command needs DIMSE.")
        name = argument if argument in self.peers else argument.removeprefix(_TLS_PREFIX)
        has_tls_prefix = name != argument
        address = self._configured_address(name) if name in self.peers else self._parse(name)
        peer = self.peers.get(address.ae_title, Peer())
        if has_tls_prefix or (name in self.peers and peer.secure):
            return replace(address, security=peer.security(self.tls))
        return address

    def web_peer(self, argument: str) -> Peer | None:
        """Return how to connect to a PEER argument that is a URL or has one, or else None.

        A token in the environment is used unless the settings have credentials for the peer.
        """
        peer = self.peers.get(argument)
        if not peer and _URL.fullmatch(argument):
            try:
                peer = Peer(url=check_http_url(argument))
            except ValueError as error:
                raise UsageError(f"The URL is invalid: {error}.") from None
        if not (peer and peer.url):
            return None
        values = {name: getattr(peer, name) for name in _CONNECTION_SETTINGS}
        if not (peer.token or peer.oauth) and (token := os.environ.get(_TOKEN_VARIABLE)):
            if not is_bearer_token(token):
                raise UsageError(f"{_TOKEN_VARIABLE} must be ASCII with no spaces.")
            values["token"] = SecretStr(token)
        return Peer.model_construct(**values)

    def _configured_address(self, ae_title: str) -> Address:
        peer = self.peers[ae_title]
        if not (peer.host and peer.port):
            raise UsageError(
                f"The peer {ae_title} has no address. "
                f"Set host and port under [peers.{ae_title}], or write {ae_title}@host:port."
            )
        return Address(ae_title, peer.host, peer.port)

    def _parse(self, text: str) -> Address:
        match = _FULL_ADDRESS.fullmatch(text)
        if match and 0 < int(match["port"]) < 65536:
            host = match["ipv6"] or match["host"]
            return Address(parse_ae_title(match["ae_title"]), host, int(match["port"]))
        hint = f"The known AE titles are {', '.join(self.peers)}."
        if "@" not in text:
            hint = did_you_mean(text, self.peers, otherwise=hint)
        raise UsageError(
            f"{text!r} is not a configured peer. {hint} Write any other peer as AE@host:port."
        )


def parse_ae_title(text: str) -> str:
    try:
        return check_ae_title(text)
    except ValueError as error:
        raise UsageError(f"{text!r} is not a valid AE title: {str(error).rstrip('.')}.") from None


async def load_address_book(directory: DataDirectory, arguments: Sequence[str]) -> AddressBook:
    """Collect the peers from the settings file and, unless `--config` is given, the running hub.

    `arguments` are the PEER arguments that the command will resolve.
    """
    settings = directory.settings().current
    dicom = settings.dicom
    tls = settings.tls
    peers = dict(settings.peers)
    hub = None if directory.config else directory.running_hub()
    if hub:
        try:
            response = await _request_peers(hub)
        except Unavailable:
            # A full address can be called even while the hub is unavailable.
            if not all(_FULL_ADDRESS.fullmatch(each) or _URL.fullmatch(each) for each in arguments):
                raise
        else:
            dicom = dicom.model_copy(update={"ae_title": response.ae_title})
            for ae_title, address in response.peers.items():
                # The hub returns no credentials, so the settings file's entry is the better one.
                if not address.url or peers.get(ae_title, Peer()).url != address.url:
                    peers[ae_title] = Peer(**dict(address))
        if hub.tls and not tls.certificate:
            tls = TlsSettings(**hub.tls | tls.model_dump(exclude_unset=True))
    hub_as_peer = _hub_as_peer(hub, dicom, tls)
    # An entry for the hub's own AE title that has no host only makes the hub accept the commands.
    if not peers.get(dicom.ae_title, Peer()).host:
        peers[dicom.ae_title] = hub_as_peer
    return AddressBook(dicom, tls, peers)


def _hub_as_peer(hub: RunningHub | None, dicom: DicomSettings, tls: TlsSettings) -> Peer:
    """Return the peer entry with which commands call the hub. It uses TLS only if it must."""
    if hub:
        host = hub.dicom_host or ""
        plain_port = hub.dicom_port
        tls_port = hub.tls_port
    else:
        host = connect_address(dicom.host)
        plain_port = dicom.ports.get("port")
        tls_port = dicom.ports.get("tls_port")
    needs_tls = not plain_port and bool(tls_port)
    peer = Peer.model_construct(host=host, port=plain_port or tls_port, secure=needs_tls)
    if not (needs_tls and tls.certificate):
        return peer
    from dimsehub.platform.tls.files import read_certificates
    from dimsehub.platform.tls.trust import thumbprint

    # Trust the certificate by its thumbprint, because it need not name the loopback address.
    certificate = Path(hub.tls["certificate"]) if hub and hub.tls else tls.certificate
    return peer.model_copy(update={"thumbprints": (thumbprint(read_certificates(certificate)[0]),)})


async def _request_peers(hub: RunningHub) -> PeerDirectory:
    from dimsehub.platform.adapters.http_calls import HttpCalls

    calls = HttpCalls(hub.url, hub.token, hub.tls_context())
    try:
        (response,) = [response async for response in calls.request(PEERS, Empty())]
    finally:
        await calls.close()
    return response
