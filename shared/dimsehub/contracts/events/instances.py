"""Events about stored instances."""

from typing import Literal

from pydantic import Field

from dimsehub.contracts.events.base import Event
from dimsehub.contracts.stored_version import Copy


class InstanceReceived(Event):
    """A gateway has flushed an instance to the blob store."""

    topic = "instances.received"

    name: Literal["InstanceReceived"] = "InstanceReceived"
    schema_version: Literal[1] = 1
    instance: Copy
    calling_ae: str
    called_ae: str


class InstanceIndexed(Event):
    """Queries now find this copy: the first of its instance, or a new current version."""

    topic = "instances.indexed"

    name: Literal["InstanceIndexed"] = "InstanceIndexed"
    schema_version: Literal[1] = 1
    instance: Copy
    study_instance_uid: str | None = Field(description="None for an object with no patient.")
    series_instance_uid: str | None
    replaces: str | None = Field(description="The blob key of the version that was current.")
    calling_ae: str
    called_ae: str
    is_rebuilt: bool = Field(description="`reindex` found it, so it may have arrived long ago.")
    is_corrected: bool = Field(default=False, description="Nothing arrived: a correction made it.")
    is_routed: bool = Field(default=False, description="Storage has applied the routes to it.")


class StudyDeleted(Event):
    """By hand, or by retention."""

    topic = "studies.deleted"

    name: Literal["StudyDeleted"] = "StudyDeleted"
    schema_version: Literal[1] = 1
    study_instance_uid: str
    instances: int
    cause: str
