"""Map order messages to drafts, following IHE Radiology's Scheduled Workflow (RAD-4, RAD-13)."""

import textwrap
from collections.abc import Iterator
from itertools import groupby, takewhile

from dimsehub.dicom.attributes import items, text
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
from dimsehub.settings import Hl7Sender
from dimsehub_worklist.hl7v2 import datatypes, patients
from dimsehub_worklist.hl7v2.datatypes import (
    code_sequence,
    coded_text,
    coded_texts,
    first_filled,
    person_name,
)
from dimsehub_worklist.hl7v2.messages import NULL, Message, Segment, all_segments, first_segment
from dimsehub_worklist.hl7v2.senders import DEFAULT_SENDER
from dimsehub_worklist.hl7v2.values import HELD, ORDER_NUMBERS, SCHEDULED, ValueCollector
from dimsehub_worklist.orders.drafts import Batch, Draft, ErrorCode, Intent, InvalidOrder
from dimsehub_worklist.orders.order import NUMBER_COLUMNS
from dimsehub_worklist.orders.validation import normalize_drafts

ORDER_EVENTS = {"ORM": "O01", "OMG": "O19", "OMI": "O23"}

_MAX_SEGMENTS = 2000
_MAX_NAMES = 100
# The order control codes of ORC-1 (HL7 table 0119), each with its intent and the status it implies.
_ORDER_CONTROLS = {
    **dict.fromkeys(("NW", "SN"), (Intent.PLACE, "")),
    **dict.fromkeys(("XO", "XX"), (Intent.CHANGE, "")),
    **dict.fromkeys(("CA", "OC"), (Intent.REPORT, "CANCELLED")),
    **dict.fromkeys(("DC", "OD"), (Intent.REPORT, "DISCONTINUED")),
    **dict.fromkeys(("HD", "OH"), (Intent.REPORT, HELD)),
    **dict.fromkeys(("RL", "OE", "OR"), (Intent.REPORT, SCHEDULED)),
    "SC": (Intent.REPORT, ""),
}
# The factor that converts each unit to kilograms or to metres.
_KILOGRAMS = {"": "1", "kg": "1", "g": "0.001", "lb": "0.45359237", "[lb_av]": "0.45359237"}
_METRES = {"m": "1", "cm": "0.01", "in": "0.0254", "[in_i]": "0.0254"}
# By the LOINC code or the name in OBX-3.
_OBSERVATIONS = {
    **dict.fromkeys(("29463-7", "3141-9", "BODY WEIGHT"), ("PatientWeight", _KILOGRAMS)),
    **dict.fromkeys(("8302-2", "3137-7", "BODY HEIGHT"), ("PatientSize", _METRES)),
}


def is_order(message: Message) -> bool:
    message_type, event = message.type_and_event
    return message_type in ORDER_EVENTS and event in ("", ORDER_EVENTS[message_type])


def read_orders(message: Message, sender: Hl7Sender = DEFAULT_SENDER) -> list[Batch]:
    """Return the validated drafts of an order message.

    Consecutive steps with the same intent form one batch.
    """
    message_type, event = message.type_and_event
    if not is_order(message):
        raise InvalidOrder(
            f"MSH-9: {message_type}^{event} is not an order message (ORM^O01, OMG^O19 or OMI^O23). "
            "To leave it out, list it in `hl7.senders.ignore`.",
            ErrorCode.MESSAGE_TYPE,
            "MSH-9",
        )
    check_size_and_patient(message)
    groups = _order_groups(message)
    shared = list(takewhile(lambda each: each.name != "ORC", message.segments))
    # A single ZDS segment applies to all the steps of its requested procedure.
    zds_by_procedure = {
        _procedure_key(group, sender): zds for group in groups for zds in all_segments(group, "ZDS")
    }
    steps: list[tuple[Intent, Draft]] = []
    for group in groups:
        zds = zds_by_procedure.get(_procedure_key(group, sender), Segment())
        steps += _read_steps(message, [*group, zds], shared, sender)
    if not steps:
        raise InvalidOrder("The message has no ORC segment.", ErrorCode.STRUCTURE, "ORC-1")
    batches = [
        Batch(
            intent,
            f"hl7 {message_type}",
            _with_protocols_joined([draft for _, draft in consecutive]),
        )
        for intent, consecutive in groupby(steps, key=lambda step: step[0])
    ]
    normalize_drafts([draft for batch in batches for draft in batch.drafts], "ymd")
    return batches


def check_size_and_patient(message: Message) -> None:
    """Raise `InvalidOrder` if the message is too large or has more than one patient."""
    if len(message.segments) > _MAX_SEGMENTS:
        raise InvalidOrder(
            f"The message has more than {_MAX_SEGMENTS} segments.", ErrorCode.STRUCTURE
        )
    if len(all_segments(message.segments, "PID")) > 1:  # orders could go to the wrong patient
        raise InvalidOrder(
            "The message has several PID segments. Send a message for each patient.",
            ErrorCode.STRUCTURE,
        )
    if any(len(message.first("PID").repeats(field)) > _MAX_NAMES for field in (3, 5)):
        raise InvalidOrder(
            f"The patient has more than {_MAX_NAMES} IDs or names.", ErrorCode.STRUCTURE
        )


def read_order_numbers(segments: list[Segment], sender: Hl7Sender) -> ValueCollector:
    """Return the numbers with which the first ORC, OBR, IPC and ZDS identify an order."""
    values = ValueCollector(sender)
    values.read_overrides(segments, only=ORDER_NUMBERS)
    _read_identifiers(
        values, *(first_segment(segments, name) for name in ("ORC", "OBR", "IPC", "ZDS"))
    )
    return values


def _order_groups(message: Message) -> list[list[Segment]]:
    """Return each ORC with the segments after it. A second OBR starts a group with the same ORC."""
    groups: list[list[Segment]] = []
    for segment in message.segments:
        if segment.name == "ORC":
            groups.append([segment])
        elif groups and segment.name == "OBR" and all_segments(groups[-1], "OBR"):
            groups.append([groups[-1][0], *all_segments(groups[-1], "TQ1"), segment])
        elif groups:
            groups[-1].append(segment)
    return groups


def _read_steps(
    message: Message, group: list[Segment], shared: list[Segment], sender: Hl7Sender
) -> Iterator[tuple[Intent, Draft]]:
    """Yield a draft for each IPC segment of a group, or one draft if the group has no IPC.

    `shared` has the segments before the first ORC.
    """
    orc, obr, tq1, zds = (first_segment(group, name) for name in ("ORC", "OBR", "TQ1", "ZDS"))
    if orc.get(1) not in _ORDER_CONTROLS:
        raise InvalidOrder(
            f"ORC-1: The order control code {orc.get(1)!r} is not supported. "
            f"Use one of {', '.join(_ORDER_CONTROLS)}.",
            ErrorCode.UNKNOWN_CODE,
            "ORC-1",
        )
    intent, status = _ORDER_CONTROLS[orc.get(1)]
    identifiers = patients.patient_identifiers(message.segments, sender)
    for ipc in all_segments(group, "IPC") or [Segment()]:
        values = ValueCollector(sender)
        values.put_identifier(STEP_STATUS, "ORC-1", status)
        only = {*ORDER_NUMBERS, STEP_STATUS} if intent is Intent.REPORT else None
        values.read_overrides([ipc, *group, *shared], only)
        values.put_exact(STEP_STATUS, "ORC-5", orc.text(5))
        _read_identifiers(values, orc, obr, ipc, zds)
        patients.read_patient_id(values, identifiers)
        if intent is Intent.REPORT:
            if not any(values.attributes.get(keyword) for keyword in NUMBER_COLUMNS):
                raise InvalidOrder(
                    "ORC-2: The order has no placer, filler or accession number, and no study UID.",
                    ErrorCode.MISSING,
                    "ORC-2",
                )
        else:
            patients.read_demographics(values, message.first("PID"), identifiers)
            patients.replace_identifiers(values, identifiers)
            _read_visit(values, message)
            _read_request(values, orc, obr, tq1, all_segments(group, "NTE"))
            _read_step(values, orc, obr, tq1, ipc)
        draft = values.draft()
        if draft.attributes.get(STEP_STATUS) in (HELD, SCHEDULED):
            draft.is_held = draft.attributes.pop(STEP_STATUS) == HELD
        yield intent, draft


def _procedure_key(group: list[Segment], sender: Hl7Sender) -> tuple[str, ...]:
    """Return the numbers that identify a group's requested procedure."""
    found = read_order_numbers(group, sender).attributes
    request = (ACCESSION,) if found.get(ACCESSION) else (PLACER, FILLER)
    return tuple(text(found, keyword) for keyword in (*request, PROCEDURE_ID))


def _read_identifiers(
    values: ValueCollector, orc: Segment, obr: Segment, ipc: Segment, zds: Segment
) -> None:
    numbers = (
        (PLACER, "OrderPlacerIdentifierSequence", 2),
        (FILLER, "OrderFillerIdentifierSequence", 3),
    )
    for segment in (orc, obr):
        for keyword, issuer, field in numbers:
            values.put_exact(keyword, f"{segment.name}-{field}", segment.get(field))
            values.put_exact(
                issuer, f"{segment.name}-{field}", datatypes.issuer_sequence(segment, field)
            )
    for keyword, field in (ACCESSION, 1), (PROCEDURE_ID, 2), (STUDY, 3), (STEP_ID, 4):
        if ipc:
            values.put_exact(keyword, f"IPC-{field}", ipc.get(field))
    values.put_exact("IssuerOfAccessionNumberSequence", "IPC-1", datatypes.issuer_sequence(ipc, 1))
    for keyword, field in (ACCESSION, 18), (PROCEDURE_ID, 19), (STEP_ID, 20):
        values.put_exact(keyword, f"OBR-{field}", obr.get(field))
    values.put_exact(STUDY, "ZDS-1", zds.get(1))


def _read_visit(values: ValueCollector, message: Message) -> None:
    pid = message.first("PID")
    pv1 = message.first("PV1")
    location = "^".join(pv1.text(3, part) for part in (1, 2, 3)).rstrip("^")
    values.put_text("CurrentPatientLocation", "PV1-3", location or datatypes.null_or_empty(pv1, 3))
    values.put_text("ReferringPhysicianName", "PV1-8", person_name(pv1, 8, 2))
    # B6 is "pregnant" in HL7 table 0009, and 3 is "definitely pregnant" in DICOM.
    is_pregnant = any(pv1.get(15, repeat=repeat) == "B6" for repeat in pv1.repeats(15))
    values.put_exact(
        "PregnancyStatus", "PV1-15", "3" if is_pregnant else datatypes.null_or_empty(pv1, 15)
    )
    values.put_text("ConfidentialityConstraintOnPatientDataDescription", "PV1-16", pv1.get(16))
    for segment, field in (pv1, 19), (pid, 18):
        if segment.get(field):
            values.put_exact("AdmissionID", f"{segment.name}-{field}", segment.get(field))
            values.put_text("IssuerOfAdmissionID", f"{segment.name}-{field}", segment.get(field, 4))
        if segment.text(field):
            break
    allergies = (
        each
        for segment in all_segments(message.segments, "AL1")
        for each in coded_texts(segment, 3)
    )
    values.put_text("Allergies", "AL1-3", *allergies)
    diagnoses = (
        first_filled(segment.get(4), coded_text(segment, 3))
        for segment in all_segments(message.segments, "DG1")
    )
    values.put_text("AdmittingDiagnosesDescription", "DG1-3", *diagnoses)
    for obx in all_segments(message.segments, "OBX"):
        observation = _OBSERVATIONS.get(obx.get(3)) or _OBSERVATIONS.get(obx.get(3, 2).upper())
        if observation:
            keyword, factors = observation
            factor = factors.get(obx.text(6).lower())
            values.put_exact(keyword, "OBX-5", datatypes.converted_measurement(obx.get(5), factor))


def _read_request(
    values: ValueCollector, orc: Segment, obr: Segment, tq1: Segment, notes: list[Segment]
) -> None:
    values.put_exact(PROCEDURE_CODES, "OBR-44", code_sequence(obr, 44) or code_sequence(obr, 4))
    description = first_filled(obr.get(44, 5), obr.get(44, 2), obr.get(4, 2))
    values.put_text(PROCEDURE_DESCRIPTION, "OBR-44", description)
    priority = first_filled(
        tq1.get(9), _timing_component(orc, 7, 6), _timing_component(obr, 27, 6), obr.get(5)
    )
    values.put_exact("RequestedProcedurePriority", "ORC-7", priority)
    values.put_text("RequestingPhysician", "OBR-16", person_name(obr, 16, 2))
    values.put_text("RequestingPhysician", "ORC-12", person_name(orc, 12, 2))
    values.put_text("OrderEnteredBy", "ORC-10", person_name(orc, 10, 2))
    values.put_text("OrderEntererLocation", "ORC-13", orc.get(13))
    values.put_text("OrderCallbackPhoneNumber", "ORC-14", first_filled(orc.get(14), obr.get(17)))
    values.put_text("RequestingService", "ORC-17", coded_text(orc, 17))
    values.put_text("PatientState", "OBR-12", coded_text(obr, 12))
    alerts = (part for line in obr.lines(13) for part in textwrap.wrap(line.replace("^", " "), 64))
    values.put_text("MedicalAlerts", "OBR-13", *alerts)
    values.put_text("PatientTransportArrangements", "OBR-30", obr.get(30))
    reasons = "; ".join(each for each in coded_texts(obr, 31) if each not in ("", NULL))
    values.put_text("ReasonForTheRequestedProcedure", "OBR-31", reasons or coded_text(obr, 31))
    coded = (repeat for repeat in obr.repeats(31) if obr.text(31, 3, repeat=repeat))
    codes = [item for repeat in coded for item in code_sequence(obr, 31, repeat=repeat)]
    values.put_exact("ReasonForRequestedProcedureCodeSequence", "OBR-31", codes)
    lines = (line for nte in notes for line in nte.lines(3))
    values.put_text("RequestedProcedureComments", "NTE-3", *lines)


def _read_step(
    values: ValueCollector, orc: Segment, obr: Segment, tq1: Segment, ipc: Segment
) -> None:
    # The first of these fields that has a value gives the start.
    starts = {
        "TQ1-7": tq1.get(7),
        "ORC-7": _timing_component(orc, 7, 4),
        "OBR-27": _timing_component(obr, 27, 4),
    }
    starts |= {f"OBR-{field}": obr.get(field) for field in (36, 7, 6)}
    for field, value in starts.items():
        values.put_timestamp(START_DATE, START_TIME, field, value)
    if ipc:
        values.put_exact("Modality", "IPC-5", ipc.get(5))
        values.put_exact(PROTOCOL_CODES, "IPC-6", code_sequence(ipc, 6))
        values.put_text(STEP_DESCRIPTION, "IPC-6", ipc.get(6, 2))
        values.put_text(
            "ScheduledStationName",
            "IPC-7",
            *(ipc.get(7, repeat=repeat) for repeat in ipc.repeats(7)),
        )
        values.put_text("ScheduledProcedureStepLocation", "IPC-8", ipc.get(8))
        ae_titles = "\\".join(
            filter(None, (ipc.text(9, repeat=repeat) for repeat in ipc.repeats(9)))
        )
        values.put_exact(STATION, "IPC-9", ae_titles or ipc.get(9))
    values.put_exact("Modality", "OBR-24", obr.get(24))
    values.put_exact(PROTOCOL_CODES, "OBR-4", code_sequence(obr, 4, 4))
    values.put_text(STEP_DESCRIPTION, "OBR-4", obr.get(4, 5))
    technician = datatypes.dicom_name(obr.text(34, 1, part) for part in range(2, 8))
    values.put_text(
        "ScheduledPerformingPhysicianName", "OBR-34", technician or person_name(obr, 34, 2)
    )


def _timing_component(segment: Segment, field: int, component: int) -> str:
    """Return a component of a TQ field, from the first repetition that has it."""
    return first_filled(
        *(segment.get(field, component, repeat=repeat) for repeat in segment.repeats(field))
    )


def _with_protocols_joined(drafts: list[Draft]) -> list[Draft]:
    """Merge the drafts of one step. HL7 repeats a step for each of its protocol codes."""
    steps: dict[object, Draft] = {}
    for index, draft in enumerate(drafts):
        attributes = draft.attributes
        ids = tuple(text(attributes, k) for k in (*NUMBER_COLUMNS, PROCEDURE_ID, STEP_ID))
        key = ids if text(attributes, STEP_ID) else index  # a step with no ID is never merged
        first = steps.setdefault(key, draft).attributes
        known_codes = items(first, PROTOCOL_CODES)
        new_codes = [item for item in items(attributes, PROTOCOL_CODES) if item not in known_codes]
        if new_codes:
            first[PROTOCOL_CODES] = known_codes + new_codes
    return list(steps.values())
