"""Rejection notes: the Key Object Selection documents of IHE Imaging Object Change Management."""

import io
from collections.abc import Sequence
from typing import Literal, NamedTuple

from pydicom import DataElement, Dataset, config
from pydicom.filebase import DicomFileLike
from pydicom.filewriter import write_dataset

from dimsehub.dicom.attributes import Attributes, first, items, text, vr_of_keyword
from dimsehub.dicom.charsets import UTF8
from dimsehub.dicom.uids import derived_uid

KEY_OBJECT_SELECTION = "1.2.840.10008.5.1.4.1.1.88.59"

RejectionReason = Literal["quality", "patient-safety", "incorrect-worklist", "retention-expired"]

# Document titles, from PS3.16 CID 7010.
TITLES: dict[RejectionReason, tuple[str, str]] = {
    "quality": ("113001", "Rejected for Quality Reasons"),
    "patient-safety": ("113037", "Rejected for Patient Safety Reasons"),
    "incorrect-worklist": ("113038", "Incorrect Modality Worklist Entry"),
    "retention-expired": ("113039", "Data Retention Policy Expired"),
}
# The note belongs to the patient and study under which its receiver has the instances.
PATIENT_AND_STUDY = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "IssuerOfPatientID"),
    *("StudyInstanceUID", "AccessionNumber", "StudyID", "StudyDate", "StudyTime"),
    "ReferringPhysicianName",
)
EVIDENCE = "CurrentRequestedProcedureEvidenceSequence"

_SERIES_NUMBER = 999


class RejectedInstance(NamedTuple):
    """An instance that a note names."""

    sop_class_uid: str
    sop_instance_uid: str
    series_instance_uid: str
    is_image: bool = False


def make_note(
    sop_instance_uid: str,
    reason: RejectionReason,
    study: Attributes,
    rejected: Sequence[RejectedInstance],
) -> bytes:
    """Its data set, in Explicit VR Little Endian."""
    import highdicom  # it takes a second to load, and few hubs send notes

    evidence = [_evidence(study, each) for each in rejected]
    code, meaning = TITLES[reason]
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
    # highdicom refuses values that devices do write, and the receiver must get them as it has them.
    for keyword in PATIENT_AND_STUDY:
        if value := text(study, keyword):
            note.add(
                DataElement(keyword, vr_of_keyword(keyword), value, validation_mode=config.IGNORE)
            )
    for item in note.ContentSequence:  # TID 2010 gives its references no concept name
        del item.ConceptNameCodeSequence
    encoded = DicomFileLike(buffer := io.BytesIO())
    encoded.is_little_endian, encoded.is_implicit_VR = True, False
    write_dataset(encoded, note)
    return buffer.getvalue()


def reason_of(document: Attributes) -> RejectionReason | None:
    """None for a key object selection that is no rejection note."""
    title = first(document, "ConceptNameCodeSequence")
    if text(title, "CodingSchemeDesignator") != "DCM":
        return None
    value = text(title, "CodeValue")
    return next((reason for reason, (code, _) in TITLES.items() if code == value), None)


def instances_named_in(note: Attributes) -> list[str]:
    """Their SOP Instance UIDs."""
    series = (
        each for study in items(note, EVIDENCE) for each in items(study, "ReferencedSeriesSequence")
    )
    references = (each for one in series for each in items(one, "ReferencedSOPSequence"))
    return [uid for each in references if (uid := text(each, "ReferencedSOPInstanceUID"))]


def _evidence(study: Attributes, instance: RejectedInstance) -> Dataset:
    evidence = Dataset()
    for keyword in {*PATIENT_AND_STUDY} - {"IssuerOfPatientID"}:
        setattr(evidence, keyword, None)
    evidence.StudyInstanceUID = text(study, "StudyInstanceUID")
    evidence.SeriesInstanceUID = instance.series_instance_uid
    evidence.SOPClassUID, evidence.SOPInstanceUID = (
        instance.sop_class_uid,
        instance.sop_instance_uid,
    )
    if instance.is_image:  # by which highdicom chooses the value type IMAGE
        evidence.Rows = evidence.Columns = 1
    return evidence
