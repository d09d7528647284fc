"""The query keys of each level (PS3.4 C.6).

After a key is added here, existing archives need `dimsehub reindex`.
"""

from functools import cache

from dimsehub.dicom.query.models import Level
from dimsehub.settings import StorageSettings


def _keywords(text: str) -> frozenset[str]:
    return frozenset(text.split())


STORED_KEYS = {
    Level.PATIENT: _keywords("""
        PatientName PatientID IssuerOfPatientID IssuerOfPatientIDQualifiersSequence
        PatientBirthDate PatientBirthTime PatientSex OtherPatientIDs OtherPatientIDsSequence
        OtherPatientNames EthnicGroup PatientComments MilitaryRank ReferencedPatientSequence
    """),
    Level.STUDY: _keywords("""
        StudyInstanceUID StudyDate StudyTime AccessionNumber IssuerOfAccessionNumberSequence
        StudyID StudyDescription ReferringPhysicianName NameOfPhysiciansReadingStudy
        ProcedureCodeSequence ReferencedStudySequence AdmittingDiagnosesDescription AdmissionID
        PatientAge PatientSize PatientWeight Occupation AdditionalPatientHistory
        RequestingPhysician RequestedProcedureDescription TimezoneOffsetFromUTC
    """),
    Level.SERIES: _keywords("""
        SeriesInstanceUID Modality SeriesNumber SeriesDate SeriesTime SeriesDescription
        BodyPartExamined Laterality ProtocolName PerformingPhysicianName OperatorsName
        InstitutionName InstitutionalDepartmentName StationName Manufacturer ManufacturerModelName
        PerformedProcedureStepID PerformedProcedureStepStartDate PerformedProcedureStepStartTime
        PerformedProcedureStepDescription ReferencedPerformedProcedureStepSequence
        RequestAttributesSequence
    """),
    Level.IMAGE: _keywords("""
        SOPInstanceUID SOPClassUID AvailableTransferSyntaxUID InstanceNumber ImageType
        ContentDate ContentTime AcquisitionDate AcquisitionTime AcquisitionDateTime
        AcquisitionNumber ObservationDateTime Rows Columns BitsAllocated NumberOfFrames
        ConceptNameCodeSequence ContentTemplateSequence CompletionFlag VerificationFlag
        VerifyingObserverSequence ContentLabel ContentDescription ContentCreatorName
        PresentationCreationDate PresentationCreationTime DocumentTitle
    """),
}

COMPUTED_KEYS = {
    Level.PATIENT: _keywords("""
        NumberOfPatientRelatedStudies NumberOfPatientRelatedSeries NumberOfPatientRelatedInstances
    """),
    Level.STUDY: _keywords("""
        NumberOfStudyRelatedSeries NumberOfStudyRelatedInstances ModalitiesInStudy SOPClassesInStudy
    """),
    Level.SERIES: _keywords("NumberOfSeriesRelatedInstances"),
    Level.IMAGE: _keywords(""),
}

# An entity with no value for a required key matches any value (PS3.4 C.2.2.1.2). But a search for
# one exam by its number should not return every study that has no number, so the numbers have a
# setting of their own. Study Root also requires Patient ID, which is left out for the same reason.
_NUMBERS = _keywords("AccessionNumber StudyID")
REQUIRED_KEYS = _NUMBERS | _keywords(
    "PatientName StudyDate StudyTime Modality SeriesNumber InstanceNumber"
)


def keys_matching_when_empty(settings: StorageSettings) -> frozenset[str]:
    """Return the keys that match an entity which has no value for them."""
    if not settings.match_unknown:
        return frozenset()
    return REQUIRED_KEYS if settings.match_unknown_numbers else REQUIRED_KEYS - _NUMBERS


@cache
def supported_at(level: Level) -> frozenset[str]:
    """Return the keys of a level and of all levels above it, so any query may be relational."""
    return frozenset().union(*(STORED_KEYS[each] | COMPUTED_KEYS[each] for each in level.lineage))
