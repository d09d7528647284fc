"""Whether two copies with one SOP Instance UID are versions of one image, or a conflict."""

from dimsehub.calls.conflicts import ConflictCause
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.names import name_groups

_DESCRIBING = (
    *("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate"),
    *("StudyInstanceUID", "AccessionNumber", "StudyDate"),
)


def difference(one: Attributes, other: Attributes) -> ConflictCause | None:
    """None if they are of the same patient's same study."""
    if _is_another_patient(one, other):
        return "patient"
    return "study" if text(one, "StudyInstanceUID") != text(other, "StudyInstanceUID") else None


def patient_and_study(attributes: Attributes) -> Attributes:
    """What a person needs to see in order to resolve a conflict."""
    return {keyword: value for keyword in _DESCRIBING if (value := text(attributes, keyword))}


def _is_another_patient(one: Attributes, other: Attributes) -> bool:
    def contradict(keyword: str) -> bool:
        """An empty value contradicts nothing."""
        ours, theirs = text(one, keyword), text(other, keyword)
        return bool(ours and theirs) and ours != theirs

    patient_id = text(one, "PatientID")
    if patient_id != text(other, "PatientID") or contradict("IssuerOfPatientID"):
        return True
    has_other_name, has_other_birth = _name(one) != _name(other), contradict("PatientBirthDate")
    # Devices correct a name or a birth date by sending again. With both changed, or with no ID to
    # go by, it may be somebody else.
    return has_other_name and has_other_birth if patient_id else has_other_name or has_other_birth


def _name(attributes: Attributes) -> str:
    return "=".join(name_groups(text(attributes, "PatientName"))).rstrip("=")
