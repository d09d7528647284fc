"""The base class of all events."""

from datetime import UTC, datetime
from typing import ClassVar
from uuid import UUID

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from dimsehub.contracts.events.record import Record
from dimsehub.util.ids import new_id


class Event(BaseModel):
    """A fact that a service publishes in the event log. It never contains patient data."""

    # Unknown fields are ignored, so a field can be added without a new schema version.
    model_config = ConfigDict(frozen=True, json_schema_serialization_defaults_required=True)

    topic: ClassVar[str]

    id: UUID = Field(default_factory=new_id)
    """The unique ID of the event. An event that is delivered twice has the same ID both times."""
    time: AwareDatetime = Field(default_factory=lambda: datetime.now(UTC))
    """When the event was created, in ISO 8601 with a time zone."""
    correlation_id: str
    """A value that related events share. It is the Study Instance UID where that is known."""

    def to_record(self) -> Record:
        """Return the record for the event log. Events with the same key keep their order."""
        return Record(self.topic, self.correlation_id, self.model_dump_json().encode())
