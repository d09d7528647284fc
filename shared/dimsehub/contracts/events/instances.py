"""Events about stored instances."""

from typing import Literal

from dimsehub.contracts.events.base import Event
from dimsehub.contracts.stored_version import StoredVersion


class InstanceReceived(Event):
    """The hub has durably stored an instance. Queries do not find it until it is indexed."""

    topic = "instances.received"

    name: Literal["InstanceReceived"] = "InstanceReceived"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    instance: StoredVersion
    """The stored file. The hub deletes it later if it is a duplicate."""
    calling_ae: str
    """The AE title of the sender, or `MEDIA` for an import. A STOW-RS sender has the AE title of
    its peer, the name of its token, or `DICOMWEB`."""
    called_ae: str
    """The AE title of the hub that the sender called."""


class InstanceIndexed(Event):
    """Queries now find this version, which is a new instance or a new current version of one."""

    topic = "instances.indexed"

    name: Literal["InstanceIndexed"] = "InstanceIndexed"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    instance: StoredVersion
    """The stored file."""
    study_instance_uid: str | None
    """The Study Instance UID, or null for a non-patient object such as a hanging protocol."""
    series_instance_uid: str | None
    """The Series Instance UID, or null for a non-patient object."""
    replaces: str | None
    """The blob key of the previous current version, or null if there was none."""
    calling_ae: str
    """The AE title of the sender."""
    called_ae: str
    """The AE title of the hub that the sender called."""
    is_rebuilt: bool
    """True if a reindex found the file, so that it may have arrived long ago."""
    is_corrected: bool = False
    """True if a correction created this version, so that nothing has arrived."""
    is_routed: bool = False
    """True if the storage service has already applied the forwarding routes to it."""
    is_fetched: bool = False
    """True if a pull or a rule for priors has fetched it, so that no route applies to it."""


class StudyDeleted(Event):
    """A user or retention has deleted a study. A large study is reported in several events."""

    topic = "studies.deleted"

    name: Literal["StudyDeleted"] = "StudyDeleted"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    study_instance_uid: str
    """The Study Instance UID."""
    instances: int
    """The number of deleted instances that this event reports."""
    cause: str
    """`by hand` if a user deleted the study, `age` or `disk space` if retention did, and
    `expired prior` if no order needed it any more."""
