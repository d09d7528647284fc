"""The coded values of audit messages, and which of them each kind of audit entry uses."""

from typing import NamedTuple

from dimsehub.contracts.audit_entries import AuditKind

_OWN_SCHEME = "99DIMSEHUB"  # for events that the standard has no code for
_RFC_3881 = "RFC-3881"


class Code(NamedTuple):
    """A coded value (CodedValueType in PS3.15 A.5.1)."""

    value: str
    meaning: str
    scheme: str = "DCM"


# The roles of participants (PS3.16 CID 402)
APPLICATION = Code("110150", "Application")
DESTINATION = Code("110152", "Destination Role ID")
SOURCE = Code("110153", "Source Role ID")
DESTINATION_MEDIA = Code("110154", "Destination Media")
SOURCE_MEDIA = Code("110155", "Source Media")

# Media types (PS3.16 CID 405)
FILM = Code("110010", "Film")
URI_MEDIA = Code("110037", "URI")

# What the ID of a participant object is (PS3.16 CID 404, and RFC 3881)
STUDY_INSTANCE_UID = Code("110180", "Study Instance UID")
SOP_CLASS_UID = Code("110181", "SOP Class UID")
NODE_ID = Code("110182", "Node ID")
PATIENT_NUMBER = Code("2", "Patient Number", _RFC_3881)
SEARCH_CRITERIA = Code("10", "Search Criteria", _RFC_3881)
URI = Code("12", "URI", _RFC_3881)

# Event IDs (PS3.16 CID 400) that several kinds of entry share
APPLICATION_ACTIVITY = Code("110100", "Application Activity")
INSTANCES_ACCESSED = Code("110103", "DICOM Instances Accessed")
INSTANCES_TRANSFERRED = Code("110104", "DICOM Instances Transferred")
ORDER_RECORD = Code("110109", "Order Record")
PATIENT_RECORD = Code("110110", "Patient Record")
SECURITY_ALERT = Code("110113", "Security Alert")


class EventCodes(NamedTuple):
    """The codes that identify one kind of audit message (PS3.15 A.5.3)."""

    event_id: Code
    action: str  # C(reate), R(ead), U(pdate), D(elete) or E(xecute)
    event_type: Code | None = None
    hub_role: Code | None = None
    peer_role: Code | None = None


EVENT_CODES: dict[AuditKind, EventCodes] = {
    "start": EventCodes(
        APPLICATION_ACTIVITY, "E", Code("110120", "Application Start"), hub_role=APPLICATION
    ),
    "stop": EventCodes(
        APPLICATION_ACTIVITY, "E", Code("110121", "Application Stop"), hub_role=APPLICATION
    ),
    "audit-read": EventCodes(Code("110101", "Audit Log Used"), "R"),
    "begin-transfer": EventCodes(
        Code("110102", "Begin Transferring DICOM Instances"),
        "E",
        hub_role=SOURCE,
        peer_role=DESTINATION,
    ),
    "viewed": EventCodes(INSTANCES_ACCESSED, "R"),
    "listed": EventCodes(INSTANCES_ACCESSED, "R"),
    "updated": EventCodes(INSTANCES_ACCESSED, "U"),
    "rejected": EventCodes(INSTANCES_ACCESSED, "D"),
    "received": EventCodes(INSTANCES_TRANSFERRED, "C", hub_role=DESTINATION, peer_role=SOURCE),
    "sent": EventCodes(INSTANCES_TRANSFERRED, "R", hub_role=SOURCE, peer_role=DESTINATION),
    "study-deleted": EventCodes(Code("110105", "DICOM Study Deleted"), "D"),
    "export": EventCodes(
        Code("110106", "Export"), "R", hub_role=SOURCE, peer_role=DESTINATION_MEDIA
    ),
    "import": EventCodes(
        Code("110107", "Import"), "C", hub_role=DESTINATION, peer_role=SOURCE_MEDIA
    ),
    "patient-updated": EventCodes(PATIENT_RECORD, "U"),
    "patient-deleted": EventCodes(PATIENT_RECORD, "D"),
    "order-created": EventCodes(ORDER_RECORD, "C"),
    "order-changed": EventCodes(ORDER_RECORD, "U"),
    "order-cancelled": EventCodes(ORDER_RECORD, "D"),
    "job-cancelled": EventCodes(Code("JOB-CANCELLED", "Job Cancelled", _OWN_SCHEME), "D"),
    "data-deleted": EventCodes(Code("DATA-DELETED", "Data Deleted", _OWN_SCHEME), "D"),
    "query": EventCodes(Code("110112", "Query"), "E", hub_role=DESTINATION, peer_role=SOURCE),
    "node-refused": EventCodes(SECURITY_ALERT, "E", Code("110126", "Node Authentication")),
    "settings-changed": EventCodes(SECURITY_ALERT, "E", Code("110131", "Software Configuration")),
    "not-allowed": EventCodes(SECURITY_ALERT, "E", Code("110132", "Use of Restricted Function")),
    "token-changed": EventCodes(
        SECURITY_ALERT, "E", Code("110137", "User Security Attributes Changed")
    ),
    "login": EventCodes(Code("110114", "User Authentication"), "E", Code("110122", "Login")),
    "logout": EventCodes(Code("110114", "User Authentication"), "E", Code("110123", "Logout")),
}
