"""The XML audit message for an audit entry (PS3.15 A.5.1 and A.5.3)."""

import ipaddress
import re
from base64 import b64encode
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from dimsehub.platform.audit import Entry, Party, Study
from dimsehub_console.audit import codes
from dimsehub_console.audit.codes import Code, EventCodes

# Characters that XML forbids, and also line breaks and tabs, since a message must be one line.
_FORBIDDEN_CHARACTERS = re.compile("[^\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")

# Enumerated values of PS3.15 A.5.1
_SUCCESS = "0"
_MINOR_FAILURE = "4"
_APPLICATION_SERVER = "4"
_MACHINE_NAME = "1"
_IP_ADDRESS = "2"


class _ObjectType(NamedTuple):
    """The ParticipantObjectTypeCode and the ParticipantObjectTypeCodeRole of an object."""

    code: str
    role: str


_PATIENT = _ObjectType(code="1", role="1")
_REPORT = _ObjectType(code="2", role="3")
_SECURITY_RESOURCE = _ObjectType(code="2", role="13")


def audit_message(entry: Entry, subject: tuple[str, Study] | None, hub: Party, site: str) -> str:
    """Return the entry's audit message as one line of XML.

    `subject` is one of the entry's studies, with its Study Instance UID. An entry about several
    studies needs a message for each, since a transfer message may name only one patient.
    """
    event = codes.EVENT_CODES[entry.kind]
    if event == codes.EVENT_CODES["viewed"] and subject and not subject[0]:
        # DICOM Instances Accessed requires a study, but this entry names only a patient.
        event = EventCodes(codes.PATIENT_RECORD, "R")

    root = Element("AuditMessage")
    _add_event(root, entry, event)
    _add_participants(root, entry, event, hub)
    source = SubElement(root, "AuditSourceIdentification", AuditSourceID=site)
    SubElement(source, "AuditSourceTypeCode", {"csd-code": _APPLICATION_SERVER})
    if subject:
        study_uid, study = subject
        if study_uid and event.event_id not in (codes.PATIENT_RECORD, codes.ORDER_RECORD):
            _add_study(root, study_uid, study)
        _add_patient(root, study)
    if entry.kind == "query":
        _add_query(root, entry)
    if entry.kind == "audit-read":
        trail = _add_object(root, f"urn:dimsehub:audit:{site}", codes.URI, _SECURITY_RESOURCE)
        SubElement(trail, "ParticipantObjectName").text = "Security Audit Log"
    if event.event_id == codes.SECURITY_ALERT:
        _add_alert_subject(root, entry, hub)
    return _FORBIDDEN_CHARACTERS.sub("\ufffd", tostring(root, "unicode"))


def outcome_description(entry: Entry) -> str:
    """Return the entry's detail on one line, with a count if the event was repeated."""
    repeats = f" ({entry.times} times)" if entry.times > 1 else ""
    return " ".join(f"{entry.detail}{repeats}".split())


def _add_event(root: Element, entry: Entry, event: EventCodes) -> None:
    element = SubElement(
        root,
        "EventIdentification",
        EventActionCode=event.action,
        EventDateTime=entry.time.isoformat(timespec="milliseconds"),
        EventOutcomeIndicator=_MINOR_FAILURE if entry.failed else _SUCCESS,
    )
    _add_code(element, "EventID", event.event_id)
    if event.event_type:
        _add_code(element, "EventTypeCode", event.event_type)
    if description := outcome_description(entry):
        SubElement(element, "EventOutcomeDescription").text = description


def _add_participants(root: Element, entry: Entry, event: EventCodes, hub: Party) -> None:
    """Add the hub, the user or device that started the action, and the peer or medium."""
    hub_role = event.hub_role
    peer_role = event.peer_role
    if entry.kind == "query" and entry.peer:  # the hub is the SCU of this query
        hub_role, peer_role = peer_role, hub_role
    peer = entry.peer
    if not peer and peer_role == codes.SOURCE_MEDIA:
        peer = Party(name="medium")

    _add_participant(root, hub, hub_role, is_requestor=not entry.by)
    if entry.by:
        requestor_role = peer_role if peer in (None, entry.by) else None
        _add_participant(root, entry.by, requestor_role, is_requestor=True)
    if peer and peer != entry.by:
        element = _add_participant(root, peer, peer_role, is_requestor=False)
        if peer_role in (codes.DESTINATION_MEDIA, codes.SOURCE_MEDIA):
            media_type = codes.FILM if entry.detail == "Film" else codes.URI_MEDIA
            _add_code(SubElement(element, "MediaIdentifier"), "MediaType", media_type)


def _add_participant(
    root: Element, participant: Party, role: Code | None, *, is_requestor: bool
) -> Element:
    element = SubElement(root, "ActiveParticipant", UserID=participant.name)
    element.set("UserIsRequestor", "true" if is_requestor else "false")
    if participant.also:
        element.set("AlternativeUserID", participant.also)
    if participant.host:
        host_type = _IP_ADDRESS if _is_ip_address(participant.host) else _MACHINE_NAME
        element.set("NetworkAccessPointID", participant.host)
        element.set("NetworkAccessPointTypeCode", host_type)
    if role:
        _add_code(element, "RoleIDCode", role)
    return element


def _add_study(root: Element, study_uid: str, study: Study) -> None:
    element = _add_object(root, study_uid, codes.STUDY_INSTANCE_UID, _REPORT)
    SubElement(element, "ParticipantObjectName").text = study_uid
    if study.instances:
        description = SubElement(element, "ParticipantObjectDescription")
        for sop_class, count in study.instances.items():
            SubElement(description, "SOPClass", UID=sop_class, NumberOfInstances=str(count))


def _add_patient(root: Element, study: Study) -> None:
    element = _add_object(root, study.patient_id or "unknown", codes.PATIENT_NUMBER, _PATIENT)
    SubElement(element, "ParticipantObjectName").text = study.patient_name


def _add_query(root: Element, entry: Entry) -> None:
    """Add a C-FIND identifier, which has a transfer syntax, or else the JSON of an API search."""
    id_type = codes.SOP_CLASS_UID if entry.query_syntax else codes.SEARCH_CRITERIA
    element = _add_object(root, entry.query_class, id_type, _REPORT)
    SubElement(element, "ParticipantObjectQuery").text = b64encode(entry.query).decode()
    if entry.query_syntax:
        _add_detail(element, "TransferSyntax", entry.query_syntax)


def _add_alert_subject(root: Element, entry: Entry, hub: Party) -> None:
    """Add the node that a security alert is about: the refused node, or else the hub."""
    node = hub
    if entry.kind == "node-refused":
        node = entry.peer or entry.by or hub
    element = _add_object(root, node.host or node.name, codes.NODE_ID, _SECURITY_RESOURCE)
    SubElement(element, "ParticipantObjectName").text = node.name
    _add_detail(element, "Alert Description", outcome_description(entry))


def _add_object(root: Element, object_id: str, id_type: Code, object_type: _ObjectType) -> Element:
    element = SubElement(
        root,
        "ParticipantObjectIdentification",
        ParticipantObjectID=object_id,
        ParticipantObjectTypeCode=object_type.code,
        ParticipantObjectTypeCodeRole=object_type.role,
    )
    _add_code(element, "ParticipantObjectIDTypeCode", id_type)
    return element


def _add_detail(parent: Element, detail_type: str, value: str) -> None:
    encoded = b64encode(value.encode(errors="replace")).decode()
    SubElement(parent, "ParticipantObjectDetail", type=detail_type, value=encoded)


def _add_code(parent: Element, tag: str, code: Code) -> None:
    SubElement(
        parent, tag, {"csd-code": code.value}, codeSystemName=code.scheme, originalText=code.meaning
    )


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
