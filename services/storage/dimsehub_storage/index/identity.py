"""Decide whether two received copies with one SOP Instance UID are the same image or a conflict.

The package's docstring defines these terms: received copy and conflict.
"""

from dimsehub.archive.identity import (
    PatientMatch,
    compare_patients,
    patient_index_key,
    same_patient_id,
)
from dimsehub.contracts.calls.conflicts import ConflictCause
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes, text

DESCRIPTIVE_KEYWORDS = (
    *("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate"),
    *("StudyInstanceUID", "AccessionNumber", "StudyDate"),
)


def conflict_cause(one: Attributes, other: Attributes) -> ConflictCause | None:
    """Return how two copies differ, or None if they have the same patient and the same study."""
    if _is_another_patient(one, other):
        return "patient"
    return "study" if text(one, "StudyInstanceUID") != text(other, "StudyInstanceUID") else None


def patient_and_study(attributes: Attributes) -> Attributes:
    """Return the attributes that a person needs to see in order to resolve a conflict."""
    return {
        keyword: value for keyword in DESCRIPTIVE_KEYWORDS if (value := text(attributes, keyword))
    }


def _is_another_patient(one: Attributes, other: Attributes) -> bool:
    if text(one, "PatientID") and text(other, "PatientID"):
        match = compare_patients(PatientIdentity.of(one), PatientIdentity.of(other))
        return not same_patient_id(one, other) or match is not PatientMatch.SAME
    # Without a Patient ID, any difference in the patient's values may mean another person.
    study: Attributes = {"StudyInstanceUID": ""}
    return patient_index_key(one | study) != patient_index_key(other | study)
