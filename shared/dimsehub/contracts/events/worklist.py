"""Events about orders and performed steps."""

from typing import Literal

from pydantic import Field

from dimsehub.contracts.events.base import Event
from dimsehub.contracts.events.record import Record

OrderState = Literal[
    "scheduled", "started", "completed", "discontinued", "cancelled", "withdrawn", "held"
]


class OrderChanged(Event):
    """An order is new, or its attributes or its state have changed."""

    topic = "orders.changed"

    name: Literal["OrderChanged"] = "OrderChanged"
    schema_version: Literal[1] = 1
    order_id: str
    state: OrderState


class StepReported(Event):
    """A device has created or updated a performed procedure step."""

    topic = "steps.reported"

    name: Literal["StepReported"] = "StepReported"
    schema_version: Literal[1] = 1
    sop_instance_uid: str
    operation: Literal["N-CREATE", "N-SET"]
    status: str = Field(description="The step's, after this message.")
    calling_ae: str
    attachment: str = Field(description="The key of a blob, which is deleted once it is handled.")

    def to_record(self) -> Record:
        # An N-SET does not name its study, and must stay behind its N-CREATE.
        return super().to_record()._replace(key=self.sop_instance_uid)


class PatientChanged(Event):
    """An ADT message has corrected a patient, or merged some."""

    topic = "patients.changed"

    name: Literal["PatientChanged"] = "PatientChanged"
    schema_version: Literal[1] = 1
    attachment: str = Field(description="The key of a blob, which is deleted once it is handled.")

    def to_record(self) -> Record:
        # A merge is about two patients, so all of them keep one order.
        return super().to_record()._replace(key="patients")
