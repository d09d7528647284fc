"""Calls to the console about peers."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import Subject
from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT
from dimsehub.contracts.call import Call, Nothing, Question
from dimsehub.contracts.calls.jobs import ById
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.query.models import Level
from dimsehub.settings import AeTitle


class OfPeer(Question):
    title: AeTitle


class SavePeer(OfPeer):
    settings: dict[str, Any] = {}  # as under [peers.TITLE]
    forward: bool = False  # every instance that arrives
    is_new: bool = False  # refuse if there is one


class PeerView(BaseModel):
    title: str
    settings: dict[str, Any]
    forward: bool
    is_editable: bool  # if not, it is in the settings file
    trouble: str = ""  # why it is not in use


class Echoed(BaseModel):
    seconds: float


class RemoteQuery(OfPeer):
    level: Level = Level.STUDY
    keys: Attributes
    limit: int = Field(default=200, ge=1, le=10_000)


class RemoteMatch(BaseModel):
    attributes: Attributes

    def audit_subjects(self) -> list[Subject]:
        return [Subject.of(self.attributes)]


class ContextView(BaseModel):
    sop_class: str
    proposed: list[str]
    accepted: str | None
    reason: str  # if it was refused


class AssociationView(BaseModel):
    id: str
    time: datetime
    peer: str
    is_incoming: bool
    called_ae: str
    host: str
    outcome: Literal["accepted", "released", "aborted", "rejected", "failed"]
    reason: str
    requests: dict[str, int] = {}  # by operation and outcome
    accepted: int
    refused: int
    contexts: list[ContextView] = []  # when explained


class AssociationFilter(Question):
    peer: str | None = None  # None: the latest of each


PEERS = Call("console", "peers", Nothing, PeerView, "read", audit=NO_PATIENT)
SAVE = Call("console", "save-peer", SavePeer, PeerView, audit=NO_PATIENT)
REMOVE = Call("console", "remove-peer", OfPeer, PeerView, audit=NO_PATIENT)
ECHO = Call("console", "echo", OfPeer, Echoed, "operate", audit=NO_PATIENT)
FIND = Call("console", "remote-find", RemoteQuery, RemoteMatch, "operate", audit=LISTED)
ASSOCIATIONS = Call(
    "console", "past-associations", AssociationFilter, AssociationView, "read", audit=NO_PATIENT
)
EXPLAIN = Call("console", "explain-association", ById, AssociationView, "read", audit=NO_PATIENT)
