"""The public events, for programs that consume them. They carry UIDs, but no patient data."""

from dimsehub.contracts.events.base import Event
from dimsehub.contracts.events.commitments import (
    CommitmentFailed,
    CommitmentReported,
    CommitmentRequested,
    CommitmentSettled,
    InstancesSent,
)
from dimsehub.contracts.events.instances import InstanceIndexed, InstanceReceived, StudyDeleted
from dimsehub.contracts.events.printing import PrintRequested
from dimsehub.contracts.events.worklist import OrderChanged, PatientChanged, StepReported

PUBLIC_EVENTS: tuple[type[Event], ...] = (
    InstanceReceived,
    InstanceIndexed,
    InstancesSent,
    StudyDeleted,
    CommitmentRequested,
    CommitmentReported,
    CommitmentSettled,
    CommitmentFailed,
    OrderChanged,
    PatientChanged,
    StepReported,
    PrintRequested,
)

__all__ = [
    "PUBLIC_EVENTS",
    "CommitmentFailed",
    "CommitmentReported",
    "CommitmentRequested",
    "CommitmentSettled",
    "Event",
    "InstanceIndexed",
    "InstanceReceived",
    "InstancesSent",
    "OrderChanged",
    "PatientChanged",
    "PrintRequested",
    "StepReported",
    "StudyDeleted",
]
