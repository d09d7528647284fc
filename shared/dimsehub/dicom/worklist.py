"""The Modality Worklist information model (PS3.4 Annex K).

Inside the hub, an order is one scheduled step in flat form: the attributes of the scheduled step,
the requested procedure and the patient are all at the top level. They are nested only in DICOM
messages and files.
"""

from dimsehub.dicom.attributes import Attributes, first_item, items
from dimsehub.dicom.query.models import MatchOptions

WORKLIST_FIND = "1.2.840.10008.5.1.4.31"

SCHEDULED_STEP_SEQUENCE = "ScheduledProcedureStepSequence"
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


# The other return keys that devices request: PS3.4 Table K.6-1, and retired keys still in use.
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


def all_return_keys() -> Attributes:
    """Return a flat C-FIND identifier that requests every key that a device may need."""
    code: Attributes = {
        "CodeValue": "",
        "CodingSchemeDesignator": "",
        "CodeMeaning": "",
        "CodingSchemeVersion": "",
    }
    reference: Attributes = {"ReferencedSOPClassUID": "", "ReferencedSOPInstanceUID": ""}
    step_keywords = [
        keyword
        for keyword in STEP_KEYWORDS
        if not keyword.endswith(("Sequence", "OrientationType"))
    ]
    return {
        **dict.fromkeys([*step_keywords, *_REQUEST_KEYWORDS.split()], ""),
        PROCEDURE_CODES: [code],
        PROTOCOL_CODES: [code],
        "ReferencedStudySequence": [reference],
        "ReferencedPatientSequence": [reference],
        "PatientInsurancePlanCodeSequence": [code],
    }


def to_worklist_item(flat: Attributes) -> Attributes:
    """Move the scheduled step's attributes into Scheduled Procedure Step Sequence.

    If that sequence already has an item, the two are merged and the item's values win.
    """
    item = {keyword: value for keyword, value in flat.items() if keyword not in STEP_KEYWORDS}
    if step := {keyword: value for keyword, value in flat.items() if keyword in STEP_KEYWORDS}:
        item[SCHEDULED_STEP_SEQUENCE] = [step | first_item(flat, SCHEDULED_STEP_SEQUENCE)]
    return item


def flatten_scheduled_steps(item: Attributes) -> list[Attributes]:
    """Return one flat order for each scheduled step of a worklist item."""
    request = {
        keyword: value for keyword, value in item.items() if keyword != SCHEDULED_STEP_SEQUENCE
    }
    return [request | step for step in items(item, SCHEDULED_STEP_SEQUENCE) or [{}]]


def grant_worklist_options(requested: bytes) -> bytes:
    """Return our response to extended negotiation, as long as the request (PS3.4 K.5.1).

    Two reserved bytes are 1. Fuzzy name matching is granted, and time zone adjustment is not.
    """
    fuzzy_names = requested[2:3] == b"\x01"
    return bytes([1, 1, fuzzy_names]).ljust(len(requested), b"\0")[: len(requested)]


def worklist_options(granted: bytes = b"") -> MatchOptions:
    """Return the matching options. Date and time ranges are always combined (PS3.4 Table K.6-1)."""
    return MatchOptions(combined_date_time=True, fuzzy_names=granted[2:3] == b"\x01")
