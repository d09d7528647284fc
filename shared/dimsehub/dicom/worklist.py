"""The Modality Worklist information model (PS3.4 Annex K).

An order is one scheduled step, kept flat: the step's attributes beside its request's and its
patient's. Only on the wire are they nested.
"""

from dimsehub.dicom.attributes import Attributes, first, items
from dimsehub.dicom.query.models import MatchOptions

WORKLIST_FIND = "1.2.840.10008.5.1.4.31"

STEPS = "ScheduledProcedureStepSequence"
STATION = "ScheduledStationAETitle"
START_DATE, START_TIME = "ScheduledProcedureStepStartDate", "ScheduledProcedureStepStartTime"
STEP_ID, STEP_STATUS = "ScheduledProcedureStepID", "ScheduledProcedureStepStatus"
STEP_DESCRIPTION = "ScheduledProcedureStepDescription"
PROTOCOL_CODES = "ScheduledProtocolCodeSequence"
PROCEDURE_ID, PROCEDURE_DESCRIPTION = "RequestedProcedureID", "RequestedProcedureDescription"
PROCEDURE_CODES = "RequestedProcedureCodeSequence"
ACCESSION, STUDY = "AccessionNumber", "StudyInstanceUID"
PLACER = "PlacerOrderNumberImagingServiceRequest"
FILLER = "FillerOrderNumberImagingServiceRequest"

# The Scheduled Procedure Step module, PS3.3 C.4.10.
STEP_KEYWORDS = frozenset(
    {STATION, START_DATE, START_TIME, STEP_ID, STEP_STATUS, STEP_DESCRIPTION, PROTOCOL_CODES}
    | {"Modality", "ScheduledStationName", "ScheduledProcedureStepLocation"}
    | {"ScheduledProcedureStepEndDate", "ScheduledProcedureStepEndTime"}
    | {"ScheduledPerformingPhysicianName", "ScheduledPerformingPhysicianIdentificationSequence"}
    | {"CommentsOnTheScheduledProcedureStep", "RequestedContrastAgent", "PreMedication"}
    | {"ReferencedDefinedProtocolSequence", "ReferencedPerformedProtocolSequence"}
    | {"AnatomicalOrientationType"}
)


# What devices ask for beside the step's own keys: Table K.6-1, and the retired keys still in use.
_REQUEST_KEYWORDS = """
    StudyInstanceUID StudyDate StudyTime RequestedProcedureID RequestedProcedureDescription
    ReasonForTheRequestedProcedure RequestedProcedurePriority RequestedProcedureComments
    RequestedProcedureLocation PatientTransportArrangements ConfidentialityCode ReportingPriority
    NamesOfIntendedRecipientsOfResults AccessionNumber RequestingPhysician RequestingService
    ReferringPhysicianName IssueDateOfImagingServiceRequest IssueTimeOfImagingServiceRequest
    PlacerOrderNumberImagingServiceRequest FillerOrderNumberImagingServiceRequest OrderEnteredBy
    OrderEntererLocation OrderCallbackPhoneNumber ImagingServiceRequestComments AdmissionID
    IssuerOfAdmissionID InstitutionName InstitutionAddress CurrentPatientLocation AdmittingDate
    AdmittingDiagnosesDescription PatientName PatientID IssuerOfPatientID OtherPatientIDs
    OtherPatientNames PatientBirthName PatientBirthDate PatientBirthTime PatientSex PatientAge
    PatientSize PatientWeight PatientAddress MilitaryRank BranchOfService EthnicGroup
    PatientComments ConfidentialityConstraintOnPatientDataDescription MedicalAlerts Allergies
    PregnancyStatus SmokingStatus LastMenstrualDate AdditionalPatientHistory SpecialNeeds
    PatientState
"""


def every_key() -> Attributes:
    """A flat query for whatever a device may want of an item."""
    code: Attributes = {"CodeValue": "", "CodingSchemeDesignator": "", "CodeMeaning": ""}
    code["CodingSchemeVersion"] = ""
    reference: Attributes = {"ReferencedSOPClassUID": "", "ReferencedSOPInstanceUID": ""}
    own = (k for k in STEP_KEYWORDS if not k.endswith(("Sequence", "OrientationType")))
    return {
        **dict.fromkeys([*own, *_REQUEST_KEYWORDS.split()], ""),
        **{keyword: [code] for keyword in (PROCEDURE_CODES, PROTOCOL_CODES)},
        **{f"Referenced{entity}Sequence": [reference] for entity in ("Study", "Patient")},
        "PatientInsurancePlanCodeSequence": [code],
    }


def nested(flat: Attributes) -> Attributes:
    """As a worklist item or a query has it. A step that is there already gains the flat keys."""
    item = {k: v for k, v in flat.items() if k not in STEP_KEYWORDS}
    if step := {k: v for k, v in flat.items() if k in STEP_KEYWORDS}:
        item[STEPS] = [step | first(flat, STEPS)]
    return item


def flat_steps(item: Attributes) -> list[Attributes]:
    """One order for each step of a worklist item."""
    request = {keyword: value for keyword, value in item.items() if keyword != STEPS}
    return [request | step for step in items(item, STEPS) or [{}]]


def grant_worklist_options(asked: bytes) -> bytes:
    """Two reserved bytes of 1, fuzzy names, and no time zone adjustment (PS3.4 K.5.1)."""
    return bytes([1, 1, asked[2:3] == b"\x01"]).ljust(len(asked), b"\0")[: len(asked)]


def worklist_options(granted: bytes = b"") -> MatchOptions:
    """A date range with a time range is always one period here (PS3.4 Table K.6-1)."""
    return MatchOptions(combined_date_time=True, fuzzy_names=granted[2:3] == b"\x01")
