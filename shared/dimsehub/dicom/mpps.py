"""The Modality Performed Procedure Step class (PS3.4 Annex F)."""

from pydantic import BaseModel, ConfigDict

from dimsehub.dicom.attributes import Attributes, first, text
from dimsehub.dicom.uids import is_usable

MPPS = "1.2.840.10008.3.1.2.3.3"

STATUS = "PerformedProcedureStepStatus"
SCHEDULED_STEPS = "ScheduledStepAttributesSequence"
IN_PROGRESS, COMPLETED, DISCONTINUED = "IN PROGRESS", "COMPLETED", "DISCONTINUED"
FINAL = (COMPLETED, DISCONTINUED)
NO_LONGER_UPDATABLE = 0xA710  # an Error ID, PS3.4 Table F.7.2-2


class StepMessage(BaseModel):
    """The data set of an N-CREATE or an N-SET, as it arrived."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    transfer_syntax: str
    data: bytes


def study_of(step: Attributes) -> str:
    """That of its first scheduled step; empty if that has no UID."""
    study = text(first(step, SCHEDULED_STEPS), "StudyInstanceUID")
    return study if is_usable(study) else ""


def next_status(current: str, reported: str) -> str:
    """A step that has ended is never in progress again, whatever a late message says."""
    return reported if reported in FINAL else current or IN_PROGRESS
