"""Read the patient in a PID segment: identifiers, name and demographics."""

import re
from collections.abc import Sequence

from dimsehub.archive.identity import ranked
from dimsehub.contracts.patient_identity import PatientIdentifier
from dimsehub.dicom.attributes import Attributes
from dimsehub.settings import Hl7Sender
from dimsehub.settings.hl7_senders import FieldPosition
from dimsehub_worklist.hl7v2.datatypes import (
    coded_text,
    joined_components,
    other_names,
    person_name,
)
from dimsehub_worklist.hl7v2.messages import Segment, first_segment
from dimsehub_worklist.hl7v2.values import ValueCollector
from dimsehub_worklist.orders.validation import MAX_LENGTHS

# Identifier types of HL7 table 0203 that a state or an insurer issues, and never the hospital.
_EXTERNAL_TYPE = re.compile(r"SS|DL|PPN|CZ|TAX|NI|NH|NN\w*|HC|JHN|MA|MB|MC|SN")
_QUALIFIERS = "IssuerOfPatientIDQualifiersSequence"


def field_identifiers(segment: Segment, field: int, sender: Hl7Sender) -> list[PatientIdentifier]:
    """Return the identifier in each repetition of a CX field, in the order of the message."""
    identifiers = []
    for repeat in segment.repeats(field):
        number = segment.text(field, repeat=repeat)
        id_type = segment.text(field, 5, repeat=repeat)
        issuer = segment.text(field, 4, 1, repeat) or segment.text(field, 4, 2, repeat)
        if number:
            identifiers.append(
                _with_sender_settings(PatientIdentifier(number, issuer, id_type.upper()), sender)
            )
    return identifiers


def patient_identifiers(segments: Sequence[Segment], sender: Hl7Sender) -> list[PatientIdentifier]:
    """Return all of the patient's identifiers. The first becomes the Patient ID."""
    pid = first_segment(segments, "PID")
    listed = field_identifiers(pid, 3, sender) or field_identifiers(pid, 2, sender)
    # Put external identifiers last. The ranking keeps this order for types that it does not know,
    # such as a site's own "MRN".
    listed.sort(key=lambda each: bool(_EXTERNAL_TYPE.fullmatch(each.type)))
    identifiers = ranked(listed, sender.issuers)
    if "PatientID" in sender.fields:
        chosen = [
            each
            for position in sender.positions("PatientID")
            for each in _identifiers_at(segments, position, sender)
        ]
        identifiers = list(dict.fromkeys([chosen[0], *identifiers])) if chosen else []
    if identifiers and "IssuerOfPatientID" in sender.fields:
        issuers = (
            _text_at(segments, position) for position in sender.positions("IssuerOfPatientID")
        )
        issuer = next(filter(None, issuers), "")
        identifiers[0] = _with_sender_settings(identifiers[0]._replace(issuer=issuer), sender)
    return identifiers


def read_patient_id(values: ValueCollector, identifiers: Sequence[PatientIdentifier]) -> None:
    field = next(iter(values.sender.fields.get("PatientID", ())), "PID-3")
    primary = identifiers[0] if identifiers else PatientIdentifier("")
    values.put_identifier("PatientID", field, primary.id)
    values.put_identifier("IssuerOfPatientID", field, primary.issuer)


def read_demographics(
    values: ValueCollector, pid: Segment, identifiers: Sequence[PatientIdentifier]
) -> None:
    values.put_text("OtherPatientIDs", "PID-3", *(each.id for each in identifiers[1:]))
    values.put_exact("PatientName", "PID-5", person_name(pid, 5))
    values.put_text("OtherPatientNames", "PID-5", *other_names(pid, 5))
    values.put_timestamp("PatientBirthDate", "PatientBirthTime", "PID-7", pid.get(7))
    values.put_exact("PatientSex", "PID-8", pid.get(8))
    values.put_text("EthnicGroup", "PID-10", coded_text(pid, 10))
    values.put_text("PatientAddress", "PID-11", joined_components(pid, 11, 6, ", "))


def replace_identifiers(values: ValueCollector, identifiers: Sequence[PatientIdentifier]) -> None:
    """Replace all of an order's other patient IDs with those in PID-3.

    Otherwise an order that moves to another patient would keep the previous patient's IDs.
    """
    if not identifiers:
        return
    values.attributes |= identifier_attributes(identifiers)
    values.attributes.setdefault("OtherPatientIDs", "")
    values.fields |= dict.fromkeys(("OtherPatientIDsSequence", _QUALIFIERS), "PID-3")


def identifier_attributes(identifiers: Sequence[PatientIdentifier]) -> Attributes:
    """Return the sequences with the first identifier's type, and with the other identifiers."""
    others: list[Attributes] = [
        {"PatientID": each.id, "IssuerOfPatientID": each.issuer, "TypeOfPatientID": "TEXT"}
        | {_QUALIFIERS: _qualifiers(each)}
        for each in identifiers[1:]
        if all(len(part) <= MAX_LENGTHS["LO"] and not re.search(r"[\\\n]", part) for part in each)
    ]
    primary_qualifiers = _qualifiers(identifiers[0]) if identifiers else []
    return {"OtherPatientIDsSequence": others, _QUALIFIERS: primary_qualifiers}


def _qualifiers(identifier: PatientIdentifier) -> list[Attributes]:
    is_code = re.fullmatch(r"[A-Z0-9_ ]{1,16}", identifier.type)
    return [{"IdentifierTypeCode": identifier.type}] if is_code else []


def _with_sender_settings(identifier: PatientIdentifier, sender: Hl7Sender) -> PatientIdentifier:
    """Apply the sender's value maps and default issuer to an identifier."""
    issuer = sender.values.get("IssuerOfPatientID", {}).get(identifier.issuer, identifier.issuer)
    if not _EXTERNAL_TYPE.fullmatch(identifier.type):
        issuer = issuer or sender.issuer
    number = sender.values.get("PatientID", {}).get(identifier.id, identifier.id)
    return PatientIdentifier(number, issuer, identifier.type)


def _identifiers_at(
    segments: Sequence[Segment], position: FieldPosition, sender: Hl7Sender
) -> list[PatientIdentifier]:
    if position.component <= 1:
        return field_identifiers(first_segment(segments, position.segment), position.field, sender)
    number = _text_at(segments, position)
    return [_with_sender_settings(PatientIdentifier(number), sender)] if number else []


def _text_at(segments: Sequence[Segment], position: FieldPosition) -> str:
    segment = first_segment(segments, position.segment)
    return segment.text(position.field, position.component or 1, position.subcomponent or 1)
