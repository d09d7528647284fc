"""Calls to the gateway, which is the hub's DICOM listener."""

from datetime import datetime
from pathlib import Path

from pydantic import BaseModel

from dimsehub.contracts.audit_rules import NO_PATIENT
from dimsehub.contracts.call import Call, Empty
from dimsehub.contracts.paging import ListRequest


class OpenAssociation(BaseModel):
    """An incoming association that is currently open."""

    id: str
    """The ID of the association, which the logs show as `association`."""
    gateway: str
    """The name of the gateway process that has the association."""
    calling_ae: str
    """The calling AE title."""
    called_ae: str
    """The called AE title."""
    host: str
    """The IP address of the caller."""
    since: datetime
    """When the association was accepted."""


class PeerAddress(BaseModel):
    """How to connect to a peer."""

    host: str | None
    """The host name or IP address, or null if the peer has none."""
    port: int | None
    """The DICOM port, or null if the hub never calls the peer."""
    secure: bool = False
    """True if the connection uses TLS."""
    trust: Path | None = None
    """The path of a file with the certificates that are trusted for this peer. Null means that
    the setting `tls.trust` applies."""
    thumbprints: tuple[str, ...] = ()
    """The fingerprints of the certificates that are pinned for this peer."""
    certificate_name: str | None = None
    """The name that the peer's certificate must have, or null if none is configured."""
    url: str | None = None
    """The URL of a DICOMweb peer, or null for any other. Its credentials are never returned."""


class PeerDirectory(BaseModel):
    """The hub's AE title and the addresses of its peers."""

    ae_title: str
    """The hub's own AE title."""
    peers: dict[str, PeerAddress]
    """The address of each peer, by its AE title."""


ASSOCIATIONS = Call(
    "gateway", "associations", ListRequest, OpenAssociation, "read", audit=NO_PATIENT
).public("List open associations", "Returns the incoming associations of all gateway processes.")
PEERS = Call("gateway", "peers", Empty, PeerDirectory, "read", audit=NO_PATIENT).public(
    "Get the addresses of all peers",
    "Returns the hub's AE title, and the host, port and TLS settings of each peer.",
)
