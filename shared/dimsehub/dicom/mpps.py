"""The Modality Performed Procedure Step (MPPS) SOP class (PS3.4 Annex F)."""

from pydantic import BaseModel, ConfigDict

from dimsehub.dicom.attributes import Attributes, first_item, text
from dimsehub.dicom.uids import is_usable_uid

MPPS = "1.2.840.10008.3.1.2.3.3"

STATUS = "PerformedProcedureStepStatus"
SCHEDULED_STEPS = "ScheduledStepAttributesSequence"
IN_PROGRESS, COMPLETED, DISCONTINUED = "IN PROGRESS", "COMPLETED", "DISCONTINUED"
FINAL_STATUSES = (COMPLETED, DISCONTINUED)
NO_LONGER_UPDATABLE = 0xA710  # an Error ID, PS3.4 Table F.7.2-2


class MppsMessage(BaseModel):
    """The data set of an MPPS N-CREATE or N-SET, exactly as it arrived."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    transfer_syntax: str
    data: bytes


def study_uid_of(mpps: Attributes) -> str:
    """Return the Study Instance UID of an MPPS's first scheduled step, or an empty string."""
    study_uid = text(first_item(mpps, SCHEDULED_STEPS), "StudyInstanceUID")
    return study_uid if is_usable_uid(study_uid) else ""


def next_status(current: str, reported: str) -> str:
    """Return an MPPS's status after a message. A late message never reopens one that has ended."""
    return reported if reported in FINAL_STATUSES else current or IN_PROGRESS
