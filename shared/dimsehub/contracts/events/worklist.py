"""Events about orders, performed procedure steps (MPPS) and patient updates."""

from typing import Literal

from dimsehub.contracts.events.base import Event
from dimsehub.contracts.events.record import Record

OrderState = Literal[
    "scheduled", "started", "completed", "discontinued", "cancelled", "withdrawn", "held"
]


class OrderChanged(Event):
    """An order was created, or its attributes or its state have changed."""

    topic = "orders.changed"

    name: Literal["OrderChanged"] = "OrderChanged"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    order_id: str
    """The ID of the order in the API."""
    state: OrderState
    """The state of the order after the change."""


class StepReported(Event):
    """A device has created or updated a performed procedure step (MPPS)."""

    topic = "steps.reported"

    name: Literal["StepReported"] = "StepReported"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    sop_instance_uid: str
    """The SOP Instance UID of the MPPS."""
    operation: Literal["N-CREATE", "N-SET"]
    """The DIMSE message that the device sent."""
    status: str
    """The Performed Procedure Step Status after this message, such as `COMPLETED`."""
    calling_ae: str
    """The AE title of the device."""
    attachment: str
    """The key of a blob with the message. The hub deletes it after handling."""

    def to_record(self) -> Record:
        # An N-SET does not name its study, so the MPPS UID is what keeps it behind its N-CREATE.
        return super().to_record()._replace(key=self.sop_instance_uid)


class PatientChanged(Event):
    """An HL7 ADT message has updated a patient or merged patients."""

    topic = "patients.changed"

    name: Literal["PatientChanged"] = "PatientChanged"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    attachment: str
    """The key of a blob with the patient's data. The hub deletes it after handling."""

    def to_record(self) -> Record:
        # A merge concerns two patients, so one key keeps the events of all patients in order.
        return super().to_record()._replace(key="patients")
