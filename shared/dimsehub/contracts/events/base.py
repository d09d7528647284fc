"""What every event has."""

from datetime import UTC, datetime
from typing import ClassVar
from uuid import UUID

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from dimsehub.contracts.events.record import Record
from dimsehub.util.ids import new_id


class Event(BaseModel):
    # Unknown fields are ignored, so a field can be added without a new schema version.
    model_config = ConfigDict(frozen=True, json_schema_serialization_defaults_required=True)

    topic: ClassVar[str]

    id: UUID = Field(default_factory=new_id)
    time: AwareDatetime = Field(default_factory=lambda: datetime.now(UTC))
    correlation_id: str = Field(description="The same for all events of one exam.")

    def to_record(self) -> Record:
        return Record(self.topic, self.correlation_id, self.model_dump_json().encode())
