"""Whether two copies with one SOP Instance UID are versions of one image, or a conflict."""

from dimsehub.archive.identity import Match, compare, patient_of, same_patient_id
from dimsehub.contracts.calls.conflicts import ConflictCause
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes, text

_DESCRIBING = (
    *("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate"),
    *("StudyInstanceUID", "AccessionNumber", "StudyDate"),
)


def conflict_cause(one: Attributes, other: Attributes) -> ConflictCause | None:
    """None if they are of the same patient's same study."""
    if _is_another_patient(one, other):
        return "patient"
    return "study" if text(one, "StudyInstanceUID") != text(other, "StudyInstanceUID") else None


def patient_and_study(attributes: Attributes) -> Attributes:
    """What a person needs to see in order to resolve a conflict."""
    return {keyword: value for keyword in _DESCRIBING if (value := text(attributes, keyword))}


def _is_another_patient(one: Attributes, other: Attributes) -> bool:
    if text(one, "PatientID") and text(other, "PatientID"):
        ours, theirs = PatientIdentity.of(one), PatientIdentity.of(other)
        return not same_patient_id(one, other) or compare(ours, theirs) is not Match.SAME
    # With no ID to go by, any difference may mean somebody else.
    study: Attributes = {"StudyInstanceUID": ""}
    return patient_of(one | study) != patient_of(other | study)
