"""The address of a peer, with the TLS settings for connections to it."""

from dataclasses import dataclass

from dimsehub.dicom.net.endpoint import Endpoint
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.options import TimeoutSettings
from dimsehub.dicom.net.pdu_connection import PduConnection
from dimsehub.settings import Settings
from dimsehub.settings.tls import PeerTls


class NoAddress(AssociationError):
    """The settings give no host and port for a peer.

    Peers are reloaded while the hub runs, so a job retries as it does for a peer that is down.
    """


@dataclass(frozen=True)
class Address(Endpoint):
    """Where to reach a peer. Connections use TLS if `security` is set."""

    security: PeerTls | None = None

    @classmethod
    def of(cls, ae_title: str, settings: Settings) -> "Address":
        """Return the address of a configured peer, or raise `NoAddress`."""
        peer = settings.peers.get(ae_title)
        if peer and peer.url:
            raise NoAddress(f"{ae_title} is a DICOMweb peer, but this needs DIMSE")
        if not (peer and peer.host and peer.port):
            is_bare_toml_key = ae_title.replace("_", "").isalnum()
            section = ae_title if is_bare_toml_key else f'"{ae_title}"'
            raise NoAddress(f"Set host and port under [peers.{section}]")
        security = peer.security(settings.tls) if peer.secure else None
        return cls(ae_title, peer.host, peer.port, security)

    @property
    def uses_tls(self) -> bool:
        return self.security is not None

    async def start_tls(self, connection: PduConnection, timeouts: TimeoutSettings) -> None:
        if self.security:
            # OpenSSL loads slowly, and most commands do not need it.
            from dimsehub.platform.peers.tls import secure_as_client

            await secure_as_client(connection, self.security, self.host, timeouts)
