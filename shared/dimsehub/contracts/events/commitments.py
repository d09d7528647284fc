"""Events about forwarding and storage commitment.

A list of instances can be too long for an event, so such a list is in an attached blob.
"""

from typing import Literal

from dimsehub.contracts.events.base import Event


class CommitmentRequested(Event):
    """A device has requested storage commitment from the hub (N-ACTION)."""

    topic = "commitments.requested"

    name: Literal["CommitmentRequested"] = "CommitmentRequested"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    transaction_uid: str
    """The Transaction UID of the request."""
    calling_ae: str
    """The AE title of the device."""
    called_ae: str
    """The AE title of the hub that the device called."""
    attachment: str
    """The key of a JSON blob that lists the instances. The hub deletes it after handling."""


class CommitmentReported(Event):
    """An archive has opened an association to send a storage commitment report (N-EVENT-REPORT)."""

    topic = "commitments.reported"

    name: Literal["CommitmentReported"] = "CommitmentReported"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    transaction_uid: str
    """The Transaction UID of the hub's request."""
    calling_ae: str
    """The AE title of the archive."""
    attachment: str
    """The key of a JSON blob with the report. The hub deletes it after handling."""


class CommitmentFailed(Event):
    """Some instances of a transaction are not committed, or its report was not delivered."""

    topic = "commitments.failed"

    name: Literal["CommitmentFailed"] = "CommitmentFailed"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    transaction_uid: str
    """The Transaction UID."""
    role: Literal["scp", "scu"]
    """The hub's role: `scp` if a device sent the request, and `scu` if the hub sent it."""
    peer: str
    """The AE title of the device or the archive."""
    study_instance_uids: list[str]
    """The studies of the instances, as far as the hub knows them."""
    instances: int
    """The number of instances in the request."""
    committed: int | None
    """The number of committed instances, or null if the transaction ended without a result."""
    reason: str
    """Why the transaction failed, as text for people."""


class InstancesSent(Event):
    """A peer has a batch of instances, because the hub sent them there or got them from there."""

    topic = "instances.sent"

    name: Literal["InstancesSent"] = "InstancesSent"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    peer: str
    """The AE title of the peer."""
    batch: str
    """The ID of the batch. `CommitmentSettled` refers to it."""
    count: int
    """The number of instances in the batch."""
    came_from_peer: bool = False
    """True if the instances originally came from the peer, so that the hub did not send them."""


class CommitmentSettled(Event):
    """The storage commitment of instances that a peer has is decided.

    A large batch is reported in several events.
    """

    topic = "commitments.settled"

    name: Literal["CommitmentSettled"] = "CommitmentSettled"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    peer: str
    """The AE title of the archive."""
    batch: str
    """The ID of the batch, as in `InstancesSent`."""
    committed: list[str]
    """The SOP Instance UIDs that the archive has committed. They are the UIDs as they were sent."""
    failed: dict[str, str]
    """The reason for each instance that is not committed, by SOP Instance UID."""
    waived: list[str] = []
    """The SOP Instance UIDs for which a user has cancelled the request."""
