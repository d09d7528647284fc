"""Read the reports in an ORU^R01 message: each one's patient, order numbers and text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.worklist import STUDY
from dimsehub.settings import Hl7Sender
from dimsehub_worklist.hl7v2 import datatypes
from dimsehub_worklist.hl7v2.adt import read_patient
from dimsehub_worklist.hl7v2.messages import NULL, Message, Segment, all_segments, first_segment
from dimsehub_worklist.hl7v2.order_mapping import check_size_and_patient, read_order_numbers
from dimsehub_worklist.hl7v2.senders import application_and_facility
from dimsehub_worklist.orders.drafts import Draft, ErrorCode, InvalidOrder
from dimsehub_worklist.orders.order import NUMBER_COLUMNS
from dimsehub_worklist.orders.validation import normalize_drafts

_MAX_REPORTS = 20
_STUDY_OBSERVATIONS = ("113014", "110180")  # DICOM's codes for a study and for its UID
_TEXT_TYPES = ("TX", "FT", "ST", "")
_CODED_TYPES = ("CE", "CWE", "CNE")
_WITHDRAWN_STATUSES = ("D", "W")  # in OBX-11: deleted, and wrong
# In OBR-25 (HL7 table 0123): received, in progress, scheduled, cancelled, no order, no patient.
_NO_RESULT_STATUSES = ("O", "I", "S", "X", "Y", "Z")
_FINAL_STATUSES = ("F", "C")  # final, and corrected
# The section heading for each code, code suffix or name in OBX-3. The numbers are LOINC codes.
_HEADINGS = {
    **dict.fromkeys(("IMP", "IMPRESSION", "IMPRESSIONS", "19005-8"), "Impressions"),
    **dict.fromkeys(("REC", "RECOMMENDATION", "RECOMMENDATIONS", "18783-1"), "Recommendations"),
    **dict.fromkeys(("HISTORY", "11329-0"), "History"),
    **dict.fromkeys(("ADT", "ADDENDUM", "55107-7"), "Addendum"),
}
_CONTROL = re.compile("[\x00-\x08\x0b\x0e-\x1f\x7f-\x9f\ud800-\udfff]")


@dataclass(frozen=True)
class Report:
    """One OBR segment with its observations."""

    patient: PatientIdentity
    numbers: Draft  # the numbers that identify its study or its order
    sections: list[tuple[str, str]]  # headings and texts; empty if there is no result yet
    is_final: bool
    author: str
    organization: str
    reported_at: tuple[str, str]  # a DICOM date and time, which may be empty
    attachments: int  # the number of documents, such as a PDF, which are not stored


def is_report(message: Message) -> bool:
    return message.type_and_event in (("ORU", "R01"), ("ORU", ""))


def read_reports(message: Message, sender: Hl7Sender) -> list[Report]:
    check_size_and_patient(message)
    patient, identifiers = read_patient(message.segments, sender)
    normalize_drafts([patient], "ymd")
    if not identifiers:
        raise patient.problem("PatientID", "The patient has no ID.", ErrorCode.MISSING)
    name, birth_date = (text(patient.attributes, k) for k in ("PatientName", "PatientBirthDate"))
    identity = PatientIdentity(tuple(identifiers), name, birth_date)
    groups = _report_groups(message)
    if not 0 < len(groups) <= _MAX_REPORTS:
        raise InvalidOrder(f"A report needs 1 to {_MAX_REPORTS} OBR segments.", ErrorCode.STRUCTURE)
    return [_read_report(message, group, identity, sender) for group in groups]


def _report_groups(message: Message) -> list[list[Segment]]:
    """Return each OBR with the segments after it, and with the ORC directly before it."""
    groups: list[list[Segment]] = []
    orc = Segment()
    for segment in message.segments:
        if segment.name == "ORC":
            orc = segment
        elif segment.name == "OBR":
            groups.append([segment, orc])
            orc = Segment()
        elif groups:
            groups[-1].append(segment)
    return groups


def _read_report(
    message: Message, group: list[Segment], patient: PatientIdentity, sender: Hl7Sender
) -> Report:
    obr = first_segment(group, "OBR")
    values = read_order_numbers(group, sender)
    observations = [
        each for each in all_segments(group, "OBX") if each.text(11) not in _WITHDRAWN_STATUSES
    ]
    for obx in observations:
        if obx.text(3) in _STUDY_OBSERVATIONS:
            values.put_exact(STUDY, "OBX-5", obx.text(5))
    numbers = values.draft()
    normalize_drafts([numbers], "ymd")
    status = obr.text(25).upper() or _common_status(observations)
    sections = [] if status in _NO_RESULT_STATUSES else _read_sections(group)
    if status not in _NO_RESULT_STATUSES:
        _check_has_content(numbers.attributes, sections)
    author = datatypes.dicom_name(obr.text(32, 1, part) for part in range(2, 8))
    application, facility = application_and_facility(message)
    return Report(
        patient=patient,
        numbers=numbers,
        sections=sections,
        is_final=status in _FINAL_STATUSES,
        author=_one_line((author or datatypes.person_name(obr, 32, 2)).replace(NULL, "")),
        organization=_one_line(facility or application),
        reported_at=_reported_at(message, obr, sender),
        attachments=sum(each.text(2) in ("ED", "RP") for each in observations),
    )


def _check_has_content(numbers: Attributes, sections: list[tuple[str, str]]) -> None:
    if not any(numbers.get(keyword) for keyword in NUMBER_COLUMNS):
        raise InvalidOrder(
            "OBR-18: The report has no accession, placer or filler number, and no study UID.",
            ErrorCode.MISSING,
            "OBR-18",
        )
    if not sections:
        raise InvalidOrder(
            "OBX-5: The report has no text. Send it as TX, FT or ST; a PDF is not stored.",
            ErrorCode.MISSING,
            "OBX-5",
        )


def _common_status(observations: list[Segment]) -> str:
    """Return F (final) if every observation is final, and otherwise P (preliminary)."""
    is_final = observations and all(
        each.text(11).upper() in _FINAL_STATUSES for each in observations
    )
    return "F" if is_final else "P"


def _reported_at(message: Message, obr: Segment, sender: Hl7Sender) -> tuple[str, str]:
    """Return the report's date and time from OBR-22, or else from the message's timestamp."""
    field = "OBR-22" if obr.text(22) else "MSH-7"
    value = obr.text(22) or message.header.text(7)
    day, time = datatypes.date_and_time(value, field, sender.time_zone)
    draft = Draft("", {"ContentDate": day, "ContentTime": time})
    draft.fields = dict.fromkeys(draft.attributes, field)
    normalize_drafts([draft], "ymd")
    return text(draft.attributes, "ContentDate"), text(draft.attributes, "ContentTime")


def _read_sections(group: list[Segment]) -> list[tuple[str, str]]:
    """Return each heading with its text.

    Senders often put each line in an OBX of its own, so consecutive lines with the same heading are
    joined.
    """
    runs = groupby(_lines_with_headings(group), key=lambda line: line[0])
    texts = ((heading, "\n".join(line for _, line in run)) for heading, run in runs)
    cleaned = ((heading, _CONTROL.sub(" ", content).strip()) for heading, content in texts)
    return [(heading, content) for heading, content in cleaned if content]


def _lines_with_headings(group: list[Segment]) -> Iterator[tuple[str, str]]:
    heading = "Findings"
    is_withdrawn = False
    for segment in group:
        lines = []
        if segment.name == "OBX":
            names = (
                segment.text(3).upper(),
                segment.text(3, 1, 2).upper(),
                segment.text(3, 2).upper(),
            )
            heading = next((_HEADINGS[each] for each in names if each in _HEADINGS), "Findings")
            is_withdrawn = segment.text(11) in _WITHDRAWN_STATUSES
            lines = _observation_lines(segment)
        elif segment.name == "NTE":  # a note belongs to the segment before it
            lines = segment.lines(3)
        if not is_withdrawn:
            yield from ((heading, "" if line == NULL else line) for line in lines)


def _observation_lines(obx: Segment) -> list[str]:
    value_type = obx.text(2).upper()
    label = obx.text(3, 2) or obx.text(3)
    if obx.text(3) in _STUDY_OBSERVATIONS or value_type in ("ED", "RP"):
        return []
    if value_type in _TEXT_TYPES:
        return obx.lines(5) or [""]
    if value_type in _CODED_TYPES:
        lines = datatypes.coded_texts(obx, 5)
    else:  # a number or a date, or a structured number such as <^5
        lines = [each.replace("^", " ").strip() for each in obx.lines(5)]
    value = ", ".join(each for each in lines if each not in ("", NULL))
    return [f"{label}: {value} {obx.text(6)}".strip(": ")] if value else []


def _one_line(value: str) -> str:
    return " ".join(_CONTROL.sub(" ", value).replace("\\", "/").split())[:64]
