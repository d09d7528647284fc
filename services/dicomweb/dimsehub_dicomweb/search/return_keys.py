"""The attributes that a search returns without being asked (PS3.18 10.6.3.3)."""

from dimsehub.dicom.query.models import Level

# These are returned even if they are empty.
ALWAYS_RETURNED = {
    Level.STUDY: (
        "StudyDate", "StudyTime", "AccessionNumber", "ModalitiesInStudy", "ReferringPhysicianName",
        "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyInstanceUID", "StudyID",
        "NumberOfStudyRelatedSeries", "NumberOfStudyRelatedInstances",
    ),
    Level.SERIES: (
        "Modality", "SeriesInstanceUID", "SeriesNumber", "NumberOfSeriesRelatedInstances",
    ),
    Level.IMAGE: ("SOPClassUID", "SOPInstanceUID", "InstanceNumber"),
}  # fmt: skip

RETURNED_IF_KNOWN = {
    Level.STUDY: ("StudyDescription", "IssuerOfPatientID", "TimezoneOffsetFromUTC"),
    Level.SERIES: (
        "SeriesDate", "SeriesTime", "SeriesDescription", "TimezoneOffsetFromUTC",
        "PerformedProcedureStepStartDate", "PerformedProcedureStepStartTime",
        "RequestAttributesSequence",
    ),
    Level.IMAGE: (
        "AvailableTransferSyntaxUID", "TimezoneOffsetFromUTC", "Rows", "Columns", "BitsAllocated",
        "NumberOfFrames",
    ),
}  # fmt: skip
