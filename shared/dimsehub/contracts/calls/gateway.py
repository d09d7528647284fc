"""Calls to the gateway."""

from datetime import datetime
from pathlib import Path

from pydantic import BaseModel

from dimsehub.contracts.audit_rules import NO_PATIENT
from dimsehub.contracts.call import Call, Nothing


class LiveAssociation(BaseModel):
    id: str
    gateway: str
    calling_ae: str
    called_ae: str
    host: str
    since: datetime


class PeerAddress(BaseModel):
    host: str | None
    port: int | None
    secure: bool = False
    trust: Path | None = None
    thumbprints: tuple[str, ...] = ()
    certificate_name: str | None = None


class Peers(BaseModel):
    ae_title: str  # our own
    peers: dict[str, PeerAddress]


ASSOCIATIONS = Call("gateway", "associations", Nothing, LiveAssociation, "read", audit=NO_PATIENT)
PEERS = Call("gateway", "peers", Nothing, Peers, "read", audit=NO_PATIENT)
