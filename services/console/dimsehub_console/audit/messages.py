"""An entry as an audit message (PS3.15 A.5.1 and A.5.3)."""

import ipaddress
import re
from base64 import b64encode
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from dimsehub.contracts.audit_entries import Kind
from dimsehub.platform.audit import Entry, Party, Study

Code = tuple[str, str]

_NOT_IN_XML = re.compile("[^\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")

_APPLICATION = "110150", "Application"
_DESTINATION, _SOURCE = ("110152", "Destination Role ID"), ("110153", "Source Role ID")
_TO_MEDIA, _FROM_MEDIA = ("110154", "Destination Media"), ("110155", "Source Media")
_ACTIVITY, _ALERT = ("110100", "Application Activity"), ("110113", "Security Alert")
_ACCESSED, _PATIENT = ("110103", "DICOM Instances Accessed"), ("110110", "Patient Record")
_TRANSFERRED = "110104", "DICOM Instances Transferred"
_ORDER = "110109", "Order Record"
_OWN_CODES = "99DIMSEHUB"  # for events that the standard has no code for


class _Form(NamedTuple):
    event: Code
    action: str
    type: Code | None = None
    hub: Code | None = None  # its role
    other: Code | None = None


_FORMS: dict[Kind, _Form] = {
    "start": _Form(_ACTIVITY, "E", ("110120", "Application Start"), _APPLICATION),
    "stop": _Form(_ACTIVITY, "E", ("110121", "Application Stop"), _APPLICATION),
    "audit-read": _Form(("110101", "Audit Log Used"), "R"),
    "begin-transfer": _Form(
        ("110102", "Begin Transferring DICOM Instances"), "E", None, _SOURCE, _DESTINATION
    ),
    "viewed": _Form(_ACCESSED, "R"),
    "listed": _Form(_ACCESSED, "R"),
    "updated": _Form(_ACCESSED, "U"),
    "rejected": _Form(_ACCESSED, "D"),
    "received": _Form(_TRANSFERRED, "C", None, _DESTINATION, _SOURCE),
    "sent": _Form(_TRANSFERRED, "R", None, _SOURCE, _DESTINATION),
    "study-deleted": _Form(("110105", "DICOM Study Deleted"), "D"),
    "export": _Form(("110106", "Export"), "R", None, _SOURCE, _TO_MEDIA),
    "import": _Form(("110107", "Import"), "C", None, _DESTINATION, _FROM_MEDIA),
    "patient-updated": _Form(_PATIENT, "U"),
    "patient-deleted": _Form(_PATIENT, "D"),
    "order-created": _Form(_ORDER, "C"),
    "order-changed": _Form(_ORDER, "U"),
    "order-cancelled": _Form(_ORDER, "D"),
    "job-cancelled": _Form(("JOB-CANCELLED", "Job Cancelled"), "D"),
    "data-deleted": _Form(("DATA-DELETED", "Data Deleted"), "D"),
    "query": _Form(("110112", "Query"), "E", None, _DESTINATION, _SOURCE),
    "node-refused": _Form(_ALERT, "E", ("110126", "Node Authentication")),
    "settings-changed": _Form(_ALERT, "E", ("110131", "Software Configuration")),
    "not-allowed": _Form(_ALERT, "E", ("110132", "Use of Restricted Function")),
    "token-changed": _Form(_ALERT, "E", ("110137", "User Security Attributes Changed")),
    "login": _Form(("110114", "User Authentication"), "E", ("110122", "Login")),
}


def audit_message(entry: Entry, study: tuple[str, Study] | None, hub: Party, site: str) -> str:
    """Of one study, since a transfer's message may be of only one patient. It is one line."""
    form, root = _FORMS[entry.kind], Element("AuditMessage")
    if form == _FORMS["viewed"] and study and not study[0]:  # that message needs a study
        form = _Form(_PATIENT, "R")
    when, outcome = entry.time.isoformat(timespec="milliseconds"), "4" if entry.failed else "0"
    terms = {"EventActionCode": form.action, "EventDateTime": when}
    event = SubElement(root, "EventIdentification", terms, EventOutcomeIndicator=outcome)
    _code(event, "EventID", form.event)
    if form.type:
        _code(event, "EventTypeCode", form.type)
    if detail := description(entry):
        SubElement(event, "EventOutcomeDescription").text = detail
    _participants(root, entry, form, hub)
    source = SubElement(root, "AuditSourceIdentification", AuditSourceID=site)
    SubElement(source, "AuditSourceTypeCode", {"csd-code": "4"})  # an application server
    if study:
        _study(root, *study, is_of_the_patient=form.event in (_PATIENT, _ORDER))
    if entry.kind == "query":
        _query(root, entry)
    if entry.kind == "audit-read":
        trail = _object(root, f"urn:dimsehub:audit:{site}", "2", "13", ("12", "URI"))
        SubElement(trail, "ParticipantObjectName").text = "Security Audit Log"
    if form.event == _ALERT:
        node = (entry.kind == "node-refused" and (entry.peer or entry.by)) or hub
        subject = _object(root, node.host or node.name, "2", "13", ("110182", "Node ID"))
        SubElement(subject, "ParticipantObjectName").text = node.name
        _detail(subject, "Alert Description", detail)
    return _NOT_IN_XML.sub("\ufffd", tostring(root, "unicode"))


def description(entry: Entry) -> str:
    return " ".join(f"{entry.detail}{f' ({entry.times} times)' * (entry.times > 1)}".split())


def _participants(root: Element, entry: Entry, form: _Form, hub: Party) -> None:
    own, others = form.hub, form.other
    if entry.kind == "query" and entry.peer:  # we ask
        own, others = others, own
    peer = entry.peer or (Party(name="medium") if others == _FROM_MEDIA else None)
    _participant(root, hub, own, is_requestor=not entry.by)
    if entry.by:
        is_the_other = peer in (None, entry.by)
        _participant(root, entry.by, others if is_the_other else None, is_requestor=True)
    if peer and peer != entry.by:
        participant = _participant(root, peer, others, is_requestor=False)
        if others in (_TO_MEDIA, _FROM_MEDIA):  # PS3.16 CID 405
            kind = ("110010", "Film") if entry.detail == "Film" else ("110037", "URI")
            _code(SubElement(participant, "MediaIdentifier"), "MediaType", kind)


def _participant(root: Element, party: Party, role: Code | None, is_requestor: bool) -> Element:
    made = SubElement(root, "ActiveParticipant", UserID=party.name)
    made.set("UserIsRequestor", str(is_requestor).lower())
    if party.also:
        made.set("AlternativeUserID", party.also)
    if party.host:
        made.set("NetworkAccessPointID", party.host)
        made.set("NetworkAccessPointTypeCode", "2" if _is_address(party.host) else "1")
    if role:
        _code(made, "RoleIDCode", role)
    return made


def _study(root: Element, uid: str, study: Study, *, is_of_the_patient: bool) -> None:
    if uid and not is_of_the_patient:
        made = _object(root, uid, "2", "3", ("110180", "Study Instance UID"))
        SubElement(made, "ParticipantObjectName").text = uid
        if study.instances:
            contents = SubElement(made, "ParticipantObjectDescription")
            for sop_class, count in study.instances.items():
                SubElement(contents, "SOPClass", UID=sop_class, NumberOfInstances=str(count))
    patient = _object(root, study.patient_id or "unknown", "1", "1", ("2", "Patient Number"))
    SubElement(patient, "ParticipantObjectName").text = study.patient_name


def _query(root: Element, entry: Entry) -> None:
    kind = ("110181", "SOP Class UID") if entry.query_syntax else ("10", "Search Criteria")
    made = _object(root, entry.query_class, "2", "3", kind)
    SubElement(made, "ParticipantObjectQuery").text = b64encode(entry.query).decode()
    if entry.query_syntax:
        _detail(made, "TransferSyntax", entry.query_syntax)


def _object(root: Element, name: str, kind: str, role: str, name_is: Code) -> Element:
    made = SubElement(root, "ParticipantObjectIdentification", ParticipantObjectID=name)
    made.attrib |= {"ParticipantObjectTypeCode": kind, "ParticipantObjectTypeCodeRole": role}
    _code(made, "ParticipantObjectIDTypeCode", name_is)
    return made


def _detail(parent: Element, kind: str, value: str) -> None:
    encoded = b64encode(value.encode(errors="replace")).decode()
    SubElement(parent, "ParticipantObjectDetail", type=kind, value=encoded)


def _code(parent: Element, tag: str, code: Code) -> None:
    system = _OWN_CODES if not code[0].isdigit() else "DCM" if len(code[0]) == 6 else "RFC-3881"
    SubElement(parent, tag, {"csd-code": code[0]}, codeSystemName=system, originalText=code[1])


def _is_address(host: str) -> bool:
    try:
        return bool(ipaddress.ip_address(host))
    except ValueError:
        return False
