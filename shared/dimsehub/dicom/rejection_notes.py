"""Rejection notes: the Key Object Selection documents of IHE Imaging Object Change Management."""

import io
from collections.abc import Sequence
from typing import Literal, NamedTuple

from pydicom import DataElement, Dataset, config
from pydicom.filebase import DicomFileLike
from pydicom.filewriter import write_dataset

from dimsehub.dicom.attributes import Attributes, first_item, items, text, vr_of_keyword
from dimsehub.dicom.charsets import UTF8
from dimsehub.dicom.uids import derived_uid

KEY_OBJECT_SELECTION = "1.2.840.10008.5.1.4.1.1.88.59"

RejectionReason = Literal["quality", "patient-safety", "incorrect-worklist", "retention-expired"]

# Document titles, from PS3.16 CID 7010.
DOCUMENT_TITLES: dict[RejectionReason, tuple[str, str]] = {
    "quality": ("113001", "Rejected for Quality Reasons"),
    "patient-safety": ("113037", "Rejected for Patient Safety Reasons"),
    "incorrect-worklist": ("113038", "Incorrect Modality Worklist Entry"),
    "retention-expired": ("113039", "Data Retention Policy Expired"),
}
# A note must name the patient and study under which its receiver has stored the instances.
PATIENT_AND_STUDY = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "IssuerOfPatientID"),
    *("StudyInstanceUID", "AccessionNumber", "StudyID", "StudyDate", "StudyTime"),
    "ReferringPhysicianName",
)
EVIDENCE = "CurrentRequestedProcedureEvidenceSequence"

_SERIES_NUMBER = 999


class RejectedInstance(NamedTuple):
    """An instance that a rejection note references."""

    sop_class_uid: str
    sop_instance_uid: str
    series_instance_uid: str
    is_image: bool = False


def build_rejection_note(
    sop_instance_uid: str,
    reason: RejectionReason,
    study: Attributes,
    rejected: Sequence[RejectedInstance],
) -> bytes:
    """Return the data set of a rejection note, in Explicit VR Little Endian."""
    import highdicom  # it takes a second to load, and few hubs send notes

    evidence = [_evidence(study, instance) for instance in rejected]
    code, meaning = DOCUMENT_TITLES[reason]
    title = highdicom.sr.CodedConcept(code, "DCM", meaning)
    note = highdicom.ko.KeyObjectSelectionDocument(
        evidence=evidence,
        content=highdicom.ko.KeyObjectSelection(title, evidence),
        series_instance_uid=derived_uid(sop_instance_uid, "series"),
        series_number=_SERIES_NUMBER,
        sop_instance_uid=sop_instance_uid,
        instance_number=1,
        manufacturer="dimsehub",
        series_description="Rejection note",
        specific_character_set=UTF8,
    )
    # Add these without validation. highdicom rejects values that real devices write, and the
    # receiver must get exactly the values that it already has.
    for keyword in PATIENT_AND_STUDY:
        if value := text(study, keyword):
            note.add(
                DataElement(keyword, vr_of_keyword(keyword), value, validation_mode=config.IGNORE)
            )
    for item in note.ContentSequence:  # TID 2010 gives its references no concept name
        del item.ConceptNameCodeSequence
    buffer = io.BytesIO()
    encoded = DicomFileLike(buffer)
    encoded.is_little_endian = True
    encoded.is_implicit_VR = False
    write_dataset(encoded, note)
    return buffer.getvalue()


def rejection_reason_of(document: Attributes) -> RejectionReason | None:
    """Return the reason of a rejection note, or None for any other Key Object Selection."""
    title = first_item(document, "ConceptNameCodeSequence")
    if text(title, "CodingSchemeDesignator") != "DCM":
        return None
    value = text(title, "CodeValue")
    return next((reason for reason, (code, _) in DOCUMENT_TITLES.items() if code == value), None)


def rejected_instance_uids(note: Attributes) -> list[str]:
    """Return the SOP Instance UIDs that a rejection note references."""
    return [
        uid
        for study in items(note, EVIDENCE)
        for series in items(study, "ReferencedSeriesSequence")
        for reference in items(series, "ReferencedSOPSequence")
        if (uid := text(reference, "ReferencedSOPInstanceUID"))
    ]


def _evidence(study: Attributes, instance: RejectedInstance) -> Dataset:
    """Build the smallest data set that highdicom accepts in place of the real instance."""
    evidence = Dataset()
    for keyword in {*PATIENT_AND_STUDY} - {"IssuerOfPatientID"}:
        setattr(evidence, keyword, None)
    evidence.StudyInstanceUID = text(study, "StudyInstanceUID")
    evidence.SeriesInstanceUID = instance.series_instance_uid
    evidence.SOPClassUID = instance.sop_class_uid
    evidence.SOPInstanceUID = instance.sop_instance_uid
    if instance.is_image:  # these make highdicom choose the value type IMAGE
        evidence.Rows = evidence.Columns = 1
    return evidence
