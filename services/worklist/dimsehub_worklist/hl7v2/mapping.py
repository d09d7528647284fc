"""Order messages as drafts, after IHE Radiology's Scheduled Workflow (RAD-4 and RAD-13)."""

import textwrap
from collections.abc import Iterator
from itertools import groupby

from dimsehub.dicom.attributes import Attributes, Value, items, text, vr_of_keyword
from dimsehub.dicom.worklist import (
    ACCESSION,
    FILLER,
    PLACER,
    PROCEDURE_CODES,
    PROCEDURE_DESCRIPTION,
    PROCEDURE_ID,
    PROTOCOL_CODES,
    START_DATE,
    START_TIME,
    STATION,
    STEP_DESCRIPTION,
    STEP_ID,
    STEP_STATUS,
    STUDY,
)
from dimsehub_worklist.hl7v2 import datatypes
from dimsehub_worklist.hl7v2.datatypes import code, coded_text, joined, person_name
from dimsehub_worklist.hl7v2.messages import NULL, Message, Segment
from dimsehub_worklist.orders.checking import LONGEST, check
from dimsehub_worklist.orders.drafts import BadOrder, Batch, Draft, Fault, Intent
from dimsehub_worklist.orders.keywords import takes_several
from dimsehub_worklist.orders.order import NUMBER_COLUMNS

_MOST_SEGMENTS = 2000
_EVENTS = {"ORM": "O01", "OMG": "O19", "OMI": "O23"}
_TAKEN = "ORM^O01, OMG^O19, OMI^O23, ADT^A08 and ADT^A40"
# Order control (table 0119), with the status that it implies.
_CONTROLS = {
    **dict.fromkeys(("NW", "SN"), (Intent.PLACE, "")),
    **dict.fromkeys(("XO", "XX"), (Intent.CHANGE, "")),
    **dict.fromkeys(("CA", "OC"), (Intent.REPORT, "CANCELLED")),
    **dict.fromkeys(("DC", "OD"), (Intent.REPORT, "DISCONTINUED")),
    "SC": (Intent.REPORT, ""),
}
_STATUSES = {"IP": "STARTED", "CM": "COMPLETED", "DC": "DISCONTINUED", "CA": "CANCELLED"}
_PRIORITIES = {"S": "STAT", "A": "HIGH", "P": "HIGH", "C": "HIGH", "T": "MEDIUM", "R": "ROUTINE"}
_SEXES = {"M": "M", "F": "F", "O": "O", "A": "O", "N": "O"}
_KILOGRAMS = {"": "1", "kg": "1", "g": "0.001", "lb": "0.45359237", "[lb_av]": "0.45359237"}
_METRES = {"m": "1", "cm": "0.01", "in": "0.0254", "[in_i]": "0.0254"}
_OBSERVATIONS = {
    **dict.fromkeys(("29463-7", "3141-9", "BODY WEIGHT"), ("PatientWeight", _KILOGRAMS)),
    **dict.fromkeys(("8302-2", "3137-7", "BODY HEIGHT"), ("PatientSize", _METRES)),
}


class _Sheet:
    """The values of one step. The first field that has one for a keyword gives it."""

    def __init__(self) -> None:
        self.attributes: Attributes = {}
        self.fields: dict[str, str] = {}

    def exact(self, keyword: str, field: str, value: Value) -> None:
        self.fields.setdefault(keyword, field)
        if value and keyword not in self.attributes:
            self.attributes[keyword] = "" if value == NULL else value
            self.fields[keyword] = field

    def prose(self, keyword: str, field: str, *values: str) -> None:
        """Text that only describes is cut to fit: no order should be refused for a long remark."""
        longest = LONGEST.get(vr_of_keyword(keyword))
        parts = [value.replace("\\", "/")[:longest] for value in values if value]
        whole = "\\".join(parts) if takes_several(keyword) else "\n".join(parts)[:longest]
        self.exact(keyword, field, whole)

    def moment(self, date: str, time: str, field: str, value: str) -> None:
        if date not in self.attributes:
            day, clock = datatypes.date_and_time(value, field)
            self.exact(date, field, day)
            self.exact(time, field, clock or (day and NULL))


def batches_of(message: Message) -> list[Batch]:
    kind, event = message.header.get(9), message.header.get(9, 2)
    if kind not in _EVENTS or event not in ("", _EVENTS[kind]):
        raise BadOrder(
            f"MSH-9: {kind}^{event} is not taken here, only {_TAKEN}.",
            Fault.EVENT if kind in (*_EVENTS, "ADT") else Fault.MESSAGE_TYPE,
            "MSH-9",
        )
    if len(message.segments) > _MOST_SEGMENTS:
        raise BadOrder(f"It has more than {_MOST_SEGMENTS} segments.", Fault.STRUCTURE)
    if len(_all(message.segments, "PID")) > 1:  # or one patient would get another's order
        raise BadOrder("It has several PID segments. Send a message for each.", Fault.STRUCTURE)
    groups = _groups(message)
    # One ZDS at the end serves all the steps of its requested procedure.
    studies = {_procedure(group): zds for group in groups for zds in _all(group, "ZDS")}
    steps = [
        step
        for group in groups
        for step in _steps(message, [*group, studies.get(_procedure(group), Segment())])
    ]
    if not steps:
        raise BadOrder("The message has no ORC segment.", Fault.STRUCTURE, "ORC-1")
    batches = [
        Batch(intent, f"hl7 {kind}", _with_protocols_joined([draft for _, draft in alike]))
        for intent, alike in groupby(steps, key=lambda step: step[0])
    ]
    check([draft for batch in batches for draft in batch.drafts], "ymd")
    return batches


def patient_in(pid: Segment) -> Draft:
    _patient(sheet := _Sheet(), pid, demographics=True)
    return Draft("", sheet.attributes, sheet.fields)


def _groups(message: Message) -> list[list[Segment]]:
    """Each ORC with what follows it. An OBR that follows another shares its ORC."""
    groups: list[list[Segment]] = []
    for segment in message.segments:
        if segment.name == "ORC":
            groups.append([segment])
        elif groups and segment.name == "OBR" and _all(groups[-1], "OBR"):
            groups.append([groups[-1][0], *_all(groups[-1], "TQ1"), segment])
        elif groups:
            groups[-1].append(segment)
    return groups


def _steps(message: Message, group: list[Segment]) -> Iterator[tuple[Intent, Draft]]:
    orc, obr, tq1, zds = (_first(group, name) for name in ("ORC", "OBR", "TQ1", "ZDS"))
    if orc.get(1) not in _CONTROLS:
        raise BadOrder(
            f"ORC-1: {orc.get(1)!r} is none of {', '.join(_CONTROLS)}.", Fault.UNKNOWN_CODE, "ORC-1"
        )
    intent, status = _CONTROLS[orc.get(1)]
    for ipc in _all(group, "IPC") or [Segment()]:
        sheet = _Sheet()
        sheet.exact(STEP_STATUS, "ORC-5", status or _STATUSES.get(orc.get(5), ""))
        _identifiers(sheet, orc, obr, ipc, zds)
        _patient(sheet, message.first("PID"), demographics=intent is not Intent.REPORT)
        if intent is Intent.REPORT:
            if not sheet.attributes.keys() & NUMBER_COLUMNS.keys():
                raise BadOrder("ORC-2: no number names the order.", Fault.MISSING, "ORC-2")
        else:
            _visit(sheet, message)
            _request(sheet, orc, obr, tq1, _all(group, "NTE"))
            _step(sheet, orc, obr, tq1, ipc)
        yield intent, Draft("", sheet.attributes, sheet.fields)


def _procedure(group: list[Segment]) -> tuple[str, ...]:
    orc, obr = _first(group, "ORC"), _first(group, "OBR")
    return (obr.get(18), obr.get(19)) if obr.get(18) else (orc.get(2), orc.get(3), obr.get(19))


def _identifiers(sheet: _Sheet, orc: Segment, obr: Segment, ipc: Segment, zds: Segment) -> None:
    numbers = (
        (PLACER, "OrderPlacerIdentifierSequence", 2),
        (FILLER, "OrderFillerIdentifierSequence", 3),
    )
    for segment in (orc, obr):
        for keyword, issuer, field in numbers:
            sheet.exact(keyword, f"{segment.name}-{field}", segment.get(field))
            sheet.exact(issuer, f"{segment.name}-{field}", datatypes.issuer(segment, field))
    for keyword, field in (ACCESSION, 1), (PROCEDURE_ID, 2), (STUDY, 3), (STEP_ID, 4):
        if ipc:
            sheet.exact(keyword, f"IPC-{field}", ipc.get(field))
    sheet.exact("IssuerOfAccessionNumberSequence", "IPC-1", datatypes.issuer(ipc, 1))
    for keyword, field in (ACCESSION, 18), (PROCEDURE_ID, 19), (STEP_ID, 20):
        sheet.exact(keyword, f"OBR-{field}", obr.get(field))
    sheet.exact(STUDY, "ZDS-1", zds.get(1))


def _patient(sheet: _Sheet, pid: Segment, *, demographics: bool) -> None:
    sheet.exact("PatientID", "PID-3", pid.get(3))
    sheet.exact("PatientID", "PID-2", pid.get(2))
    sheet.exact("IssuerOfPatientID", "PID-3", pid.get(3, 4) or pid.get(3, 4, 2))
    if not demographics:
        return
    sheet.prose("OtherPatientIDs", "PID-3", *(pid.get(3, repeat=n) for n in pid.repeats(3)[1:]))
    sheet.exact("PatientName", "PID-5", person_name(pid, 5))
    if not (pid.get(7).isdecimal() and len(pid.get(7)) in (4, 6)):  # DICOM has no partial date
        sheet.moment("PatientBirthDate", "PatientBirthTime", "PID-7", pid.get(7))
    sheet.exact("PatientSex", "PID-8", pid.get(8) and _SEXES.get(pid.get(8).upper(), NULL))
    sheet.prose("EthnicGroup", "PID-10", coded_text(pid, 10))
    sheet.prose("PatientAddress", "PID-11", joined(pid, 11, 6, ", "))


def _visit(sheet: _Sheet, message: Message) -> None:
    pid, pv1 = message.first("PID"), message.first("PV1")
    sheet.prose(
        "CurrentPatientLocation", "PV1-3", "^".join(pv1.get(3, n) for n in (1, 2, 3)).rstrip("^")
    )
    sheet.prose("ReferringPhysicianName", "PV1-8", person_name(pv1, 8, 2))
    is_pregnant = any(pv1.get(15, repeat=n) == "B6" for n in pv1.repeats(15))
    sheet.exact("PregnancyStatus", "PV1-15", "3" if is_pregnant else "")
    sheet.prose("ConfidentialityConstraintOnPatientDataDescription", "PV1-16", pv1.get(16))
    for segment, field in (pv1, 19), (pid, 18):
        if segment.get(field):
            sheet.exact("AdmissionID", f"{segment.name}-{field}", segment.get(field))
            sheet.prose("IssuerOfAdmissionID", f"{segment.name}-{field}", segment.get(field, 4))
            break
    sheet.prose("Allergies", "AL1-3", *(coded_text(s, 3) for s in _all(message.segments, "AL1")))
    diagnoses = (s.get(4) or coded_text(s, 3) for s in _all(message.segments, "DG1"))
    sheet.prose("AdmittingDiagnosesDescription", "DG1-3", *diagnoses)
    for obx in _all(message.segments, "OBX"):
        if kind := _OBSERVATIONS.get(obx.get(3)) or _OBSERVATIONS.get(obx.get(3, 2).upper()):
            keyword, units = kind
            sheet.exact(
                keyword, "OBX-5", datatypes.measure(obx.get(5), units.get(obx.get(6).lower()))
            )


def _request(sheet: _Sheet, orc: Segment, obr: Segment, tq1: Segment, notes: list[Segment]) -> None:
    sheet.exact(PROCEDURE_CODES, "OBR-44", code(obr, 44) or code(obr, 4))
    sheet.prose(PROCEDURE_DESCRIPTION, "OBR-44", obr.get(44, 5) or obr.get(44, 2) or obr.get(4, 2))
    priority = tq1.get(9) or orc.get(7, 6) or obr.get(27, 6) or obr.get(5)
    sheet.exact("RequestedProcedurePriority", "ORC-7", _PRIORITIES.get(priority, ""))
    sheet.prose("RequestingPhysician", "OBR-16", person_name(obr, 16, 2) or person_name(orc, 12, 2))
    sheet.prose("OrderEnteredBy", "ORC-10", person_name(orc, 10, 2))
    sheet.prose("OrderEntererLocation", "ORC-13", orc.get(13))
    sheet.prose("OrderCallbackPhoneNumber", "ORC-14", orc.get(14) or obr.get(17))
    sheet.prose("RequestingService", "ORC-17", coded_text(orc, 17))
    sheet.prose("PatientState", "OBR-12", coded_text(obr, 12))
    sheet.prose("MedicalAlerts", "OBR-13", *textwrap.wrap(obr.get(13), 64))
    sheet.prose("PatientTransportArrangements", "OBR-30", obr.get(30))
    sheet.prose("ReasonForTheRequestedProcedure", "OBR-31", coded_text(obr, 31))
    if obr.get(31, 3):
        sheet.exact("ReasonForRequestedProcedureCodeSequence", "OBR-31", code(obr, 31))
    lines = (nte.get(3, repeat=n) for nte in notes for n in nte.repeats(3))
    sheet.prose("RequestedProcedureComments", "NTE-3", *lines)


def _step(sheet: _Sheet, orc: Segment, obr: Segment, tq1: Segment, ipc: Segment) -> None:
    starts = {"TQ1-7": tq1.get(7), "ORC-7": orc.get(7, 4), "OBR-27": obr.get(27, 4)}
    starts |= {f"OBR-{field}": obr.get(field) for field in (36, 7, 6)}
    for field, value in starts.items():
        sheet.moment(START_DATE, START_TIME, field, value)
    if ipc:
        sheet.exact("Modality", "IPC-5", ipc.get(5))
        sheet.exact(PROTOCOL_CODES, "IPC-6", code(ipc, 6))
        sheet.prose(STEP_DESCRIPTION, "IPC-6", ipc.get(6, 2))
        sheet.prose(
            "ScheduledStationName", "IPC-7", *(ipc.get(7, repeat=n) for n in ipc.repeats(7))
        )
        sheet.prose("ScheduledProcedureStepLocation", "IPC-8", ipc.get(8))
        titles = (ipc.get(9, repeat=n) for n in ipc.repeats(9))
        sheet.exact(STATION, "IPC-9", "\\".join(filter(None, titles)))
    sheet.exact("Modality", "OBR-24", obr.get(24))
    sheet.exact(PROTOCOL_CODES, "OBR-4", code(obr, 4, 4))
    sheet.prose(STEP_DESCRIPTION, "OBR-4", obr.get(4, 5))
    technician = datatypes.name_of([obr.get(34, 1, part) for part in range(2, 8)])
    sheet.prose("ScheduledPerformingPhysicianName", "OBR-34", technician or person_name(obr, 34, 2))


def _with_protocols_joined(drafts: list[Draft]) -> list[Draft]:
    """A step with several protocol codes is written once for each."""
    steps: dict[object, Draft] = {}
    for index, draft in enumerate(drafts):
        own = draft.attributes
        ids = tuple(text(own, k) for k in (*NUMBER_COLUMNS, PROCEDURE_ID, STEP_ID))
        first = steps.setdefault(ids if ids[-1] else index, draft).attributes
        if more := [c for c in items(own, PROTOCOL_CODES) if c not in items(first, PROTOCOL_CODES)]:
            first[PROTOCOL_CODES] = items(first, PROTOCOL_CODES) + more
    return list(steps.values())


def _first(segments: list[Segment], name: str) -> Segment:
    return next(iter(_all(segments, name)), Segment())


def _all(segments: list[Segment], name: str) -> list[Segment]:
    return [each for each in segments if each.name == name]
