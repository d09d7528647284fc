"""Calls to the storage service about the regular echo of peers."""

from datetime import datetime

from pydantic import BaseModel

from dimsehub.contracts.audit_rules import NO_PATIENT
from dimsehub.contracts.call import Call
from dimsehub.contracts.calls.peers import PeerRequest
from dimsehub.contracts.paging import ListRequest


class PeerStatus(BaseModel):
    """The result of the latest regular echo of one peer."""

    title: str
    """The AE title of the peer."""
    is_up: bool
    """True if the peer responded."""
    reason: str
    """Why the peer counts as down. It is empty if the peer is up."""
    since: datetime
    """The time of the first echo that had this result."""
    checked: datetime
    """The time of the latest echo."""


PEER_STATUS = Call(
    "storage", "peer-status", ListRequest, PeerStatus, "read", audit=NO_PATIENT
).public(
    "List which peers are up",
    "Returns the latest result for each peer that the hub echoes regularly, by AE title.",
)
CHECK_PEER = Call(
    "storage", "check-peer", PeerRequest, PeerStatus, "operate", audit=NO_PATIENT
).public(
    "Repeat the regular echo of a peer now",
    "Stores and returns the result. A peer that is down does not cause an error.",
    example={"title": "PACS"},
)
