"""What makes two instances the same patient's. docs/archive.md has the rule."""

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.names import name_groups

PATIENT_KEYWORDS = (
    *("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate"),
    "StudyInstanceUID",
)


def patient_of(attributes: Attributes) -> str:
    """The index holds its digest, so it must stay as it is."""
    # Without an ID, nothing says that two studies are of one person.
    anchor = "PatientID" if text(attributes, "PatientID") else "StudyInstanceUID"
    keywords = anchor, "IssuerOfPatientID", "PatientName", "PatientBirthDate"
    parts = {keyword: text(attributes, keyword) for keyword in keywords}
    parts["PatientName"] = "=".join(name_groups(parts["PatientName"])).rstrip("=")
    return "\0".join(f"{keyword}={value}" for keyword, value in parts.items())
