"""Events about forwarding and storage commitment. A list of any length travels as a blob."""

from typing import Literal

from pydantic import Field

from dimsehub.contracts.events.base import Event

_ATTACHMENT = "The key of a JSON blob with the instances, which is deleted once it is handled."


class CommitmentRequested(Event):
    """A device has asked us to commit instances."""

    topic = "commitments.requested"

    name: Literal["CommitmentRequested"] = "CommitmentRequested"
    schema_version: Literal[1] = 1
    transaction_uid: str
    calling_ae: str
    called_ae: str
    attachment: str = Field(description=_ATTACHMENT)


class CommitmentReported(Event):
    """An archive has answered a request of ours, on an association of its own."""

    topic = "commitments.reported"

    name: Literal["CommitmentReported"] = "CommitmentReported"
    schema_version: Literal[1] = 1
    transaction_uid: str
    calling_ae: str
    attachment: str = Field(description=_ATTACHMENT)


class CommitmentFailed(Event):
    """Some instances of a transaction are not committed, or its report was not delivered."""

    topic = "commitments.failed"

    name: Literal["CommitmentFailed"] = "CommitmentFailed"
    schema_version: Literal[1] = 1
    transaction_uid: str
    role: Literal["scp", "scu"] = Field(description="Ours: `scp` if a device asked us.")
    peer: str
    study_instance_uids: list[str] = Field(description="As far as they are known.")
    instances: int
    committed: int | None = Field(description="None if there is no result.")
    reason: str


class InstancesSent(Event):
    """A peer has a batch of instances: a job has sent them to it, or they came from there."""

    topic = "instances.sent"

    name: Literal["InstancesSent"] = "InstancesSent"
    schema_version: Literal[1] = 1
    peer: str
    batch: str
    count: int
    came_from_peer: bool = Field(default=False, description="So nothing was sent.")


class CommitmentSettled(Event):
    """What became of some of a batch that we asked a peer to commit."""

    topic = "commitments.settled"

    name: Literal["CommitmentSettled"] = "CommitmentSettled"
    schema_version: Literal[1] = 1
    peer: str
    batch: str
    committed: list[str] = Field(description="SOP Instance UIDs, as they were sent.")
    failed: dict[str, str] = Field(description="Likewise, each with the reason.")
    waived: list[str] = Field(
        default=[], description="Likewise, if a person cancelled the request."
    )
