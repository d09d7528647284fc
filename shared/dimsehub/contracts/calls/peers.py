"""Calls to the console about peers and their past associations."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT
from dimsehub.contracts.call import Call, Request
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.paging import ListRequest
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.query.models import Level
from dimsehub.settings import AeTitle


class PeerRequest(Request):
    """Selects a peer."""

    title: AeTitle
    """The AE title of the peer."""


class SavePeerRequest(PeerRequest):
    """The complete settings of a peer."""

    settings: dict[str, Any] = {}
    """The same keys as under `[peers.AE_TITLE]` in the settings file, such as `host` and `port`.
    A secret that is given as `**********` keeps its saved value, unless a URL changes."""
    forward: bool = False
    """Forward every new instance to this peer. This requires a host and a port, or a URL."""
    is_new: bool = False
    """Refuse the request if the peer exists, instead of replacing its settings."""


class PeerView(BaseModel):
    """A peer, from the settings file or added through the API."""

    title: str
    """The AE title of the peer."""
    settings: dict[str, Any]
    """The peer's settings, with the keys of `[peers.AE_TITLE]` in the settings file. Secrets are
    shown as `**********`."""
    forward: bool
    """True if a route forwards instances to this peer."""
    is_editable: bool
    """True if the peer was added through the API, and false if it is in the settings file."""
    trouble: str = ""
    """Why the hub ignores this added peer. It is empty if the peer is in use."""


class EchoResult(BaseModel):
    """The result of a successful C-ECHO."""

    seconds: float
    """The time in seconds to open the association, send the C-ECHO and release."""


class RemoteFindRequest(PeerRequest):
    """A C-FIND request for a peer."""

    level: Level = Level.STUDY
    """The Query/Retrieve Level. `PATIENT` uses the Patient Root model. Others use Study Root."""
    keys: Attributes
    """The C-FIND identifier. A key with an empty value is a return key."""
    limit: int = Field(default=200, ge=1, le=10_000)
    """The maximum number of results."""


class RemoteMatch(BaseModel):
    """One match of a C-FIND at a peer."""

    attributes: Attributes
    """The identifier that the peer returned."""

    def audit_subjects(self) -> list[AuditSubject]:
        return [AuditSubject.of(self.attributes)]


class ContextView(BaseModel):
    """A proposed presentation context, with the result of its negotiation."""

    sop_class: str
    """The name of the SOP class, or its UID if it has no known name."""
    proposed: list[str]
    """The names of the proposed transfer syntaxes."""
    accepted: str | None
    """The name of the accepted transfer syntax, or null if the context was refused."""
    reason: str
    """Why the context was refused. It is empty if it was accepted."""


class AssociationView(BaseModel):
    """A past association, or an attempt to open one."""

    id: str
    """The ID of this record."""
    time: datetime
    """When the association was requested."""
    peer: str
    """The AE title of the other side."""
    is_incoming: bool
    """True if the other side called the hub."""
    called_ae: str
    """The called AE title."""
    host: str
    """The network address of the other side."""
    outcome: Literal["accepted", "released", "aborted", "rejected", "failed"]
    """`released` and `aborted` say how an incoming association ended. For an outgoing one the hub
    records only that it was `accepted` or `rejected`, or that connecting `failed`."""
    reason: str
    """Why the association was rejected or aborted, or has failed. Otherwise it is empty."""
    requests: dict[str, int] = {}
    """The number of DIMSE requests by operation and outcome, with keys like `c_store_success`."""
    accepted: int
    """The number of accepted presentation contexts."""
    refused: int
    """The number of refused presentation contexts."""
    contexts: list[ContextView] = []
    """The presentation contexts. Only `console/explain-association` fills this in."""


class AssociationFilter(ListRequest):
    """Selects past associations."""

    peer: str | None = None
    """Only associations with this AE title. Null returns the latest one of each AE title."""


PEERS = Call("console", "peers", ListRequest, PeerView, "read", audit=NO_PATIENT).public(
    "List peers", "Returns the peers of the settings file and the added peers, by AE title."
)
SAVE = Call("console", "save-peer", SavePeerRequest, PeerView, audit=NO_PATIENT).public(
    "Add a peer, or replace its settings",
    "All services use the change within about a second. Peers in the settings file are read-only.",
    example={"title": "PACS", "settings": {"host": "192.0.2.10", "port": 104}},
)
REMOVE = Call("console", "remove-peer", PeerRequest, PeerView, audit=NO_PATIENT).public(
    "Remove a peer",
    "Only a peer that was added through the API or the console can be removed.",
    example={"title": "PACS"},
)
ECHO = Call("console", "echo", PeerRequest, EchoResult, "operate", audit=NO_PATIENT).public(
    "Send a C-ECHO to a peer",
    "Tests the connection from the hub. If the C-ECHO fails, the error gives the reason. "
    "A DICOMweb peer gets a QIDO-RS request that matches nothing.",
    example={"title": "PACS"},
)
FIND = Call(
    "console", "remote-find", RemoteFindRequest, RemoteMatch, "operate", audit=LISTED
).public(
    "Send a C-FIND to a peer",
    "Returns one response for each match. A DICOMweb peer is searched with QIDO-RS.",
    example={"title": "PACS", "keys": {"PatientID": "4711", "StudyInstanceUID": ""}},
)
ASSOCIATIONS = Call(
    "console", "past-associations", AssociationFilter, AssociationView, "read", audit=NO_PATIENT
).public(
    "List past associations",
    "Returns them newest first. The hub keeps the last 20 of each AE title for 90 days.",
    example={"peer": "CT1"},
)
EXPLAIN = Call(
    "console", "explain-association", IdRequest, AssociationView, "read", audit=NO_PATIENT
).public(
    "Get a past association with its presentation contexts",
    "Shows which SOP classes and transfer syntaxes were proposed, accepted and refused.",
    example={"id": "019b52f1c0a97be2d4a1c3f9c01a2b7d"},
)
