"""Read ADT messages, following IHE Radiology's Patient Information Reconciliation (RAD-12)."""

from pydicom.datadict import keyword_dict

from dimsehub.contracts.calls.corrections import PatientUpdate
from dimsehub.contracts.patient_identity import PatientIdentifier
from dimsehub.platform.audit import acting
from dimsehub.settings import Hl7Sender
from dimsehub_worklist.hl7v2 import patients
from dimsehub_worklist.hl7v2.datatypes import first_filled, person_name
from dimsehub_worklist.hl7v2.messages import NULL, Message, Segment, all_segments, first_segment
from dimsehub_worklist.hl7v2.senders import DEFAULT_SENDER
from dimsehub_worklist.hl7v2.values import ValueCollector
from dimsehub_worklist.orders.drafts import Draft, ErrorCode, InvalidOrder
from dimsehub_worklist.orders.validation import normalize_drafts

UPDATE_EVENTS = ("A01", "A02", "A03", "A04", "A08", "A31")
MERGE_EVENTS = ("A18", "A34", "A40", "A47")  # A47 changes an identifier, which has the same effect

_MAX_MERGED_IDS = 100
# The attributes of the patient's group, (0010,eeee).
_PATIENT_KEYWORDS = frozenset(k for k, tag in keyword_dict.items() if tag >> 16 == 0x0010)
# For each identifier field of PID, the field of MRG that has its prior value.
_PRIOR_FIELDS = {"PID-2": 4, "PID-3": 1, "PID-4": 2, "PID-18": 3}


def read_adt(message: Message, sender: Hl7Sender = DEFAULT_SENDER) -> PatientUpdate | None:
    """Return the patient update or merge in a message, or None if it is not a supported ADT."""
    message_type, event = message.type_and_event
    if message_type != "ADT" or event not in (*UPDATE_EVENTS, *MERGE_EVENTS):
        return None
    draft, identifiers = _read_single_patient(message, sender)
    values = {k: value for k, value in draft.attributes.items() if isinstance(value, str)}
    if not values.get("PatientID"):
        raise draft.problem("PatientID", "The patient has no ID.", ErrorCode.MISSING)
    if values.get("PatientName") == "":
        raise draft.problem(
            "PatientName", "The patient's name cannot be cleared.", ErrorCode.MISSING
        )
    identifiers[0] = identifiers[0]._replace(
        id=values["PatientID"], issuer=values.get("IssuerOfPatientID", "")
    )
    mrg_segments = all_segments(message.segments, "MRG") if event in MERGE_EVENTS else []
    prior_name = first_filled(*(person_name(each, 7) for each in mrg_segments))
    return PatientUpdate(
        by=acting.get(),
        values=values,
        merged=_merged_ids(mrg_segments, sender) if event in MERGE_EVENTS else [],
        identifiers=identifiers,
        prior_name="" if prior_name == NULL else prior_name,
        trigger=event,
    )


def read_patient(
    segments: list[Segment], sender: Hl7Sender
) -> tuple[Draft, list[PatientIdentifier]]:
    """Return the patient of the first PID segment. The values are not validated yet."""
    values = ValueCollector(sender)
    identifiers = patients.patient_identifiers(segments, sender)
    values.read_overrides(segments, only=_PATIENT_KEYWORDS)
    patients.read_patient_id(values, identifiers)
    patients.read_demographics(values, first_segment(segments, "PID"), identifiers)
    return values.draft(), identifiers


def prior_identifiers(mrg: Segment, sender: Hl7Sender) -> list[PatientIdentifier]:
    """Return the prior identifiers in an MRG segment.

    If the sender's settings take the Patient ID from another PID field than PID-3, the
    corresponding MRG field is read.
    """
    names = [f"{position.segment}-{position.field}" for position in sender.positions("PatientID")]
    fields = [_PRIOR_FIELDS[name] for name in names if name in _PRIOR_FIELDS] or [1, 4]
    for field in fields:
        if identifiers := patients.field_identifiers(mrg, field, sender):
            return identifiers
    return []


def _read_single_patient(
    message: Message, sender: Hl7Sender
) -> tuple[Draft, list[PatientIdentifier]]:
    """Return the message's patient. A merge may repeat the same PID segment before each MRG."""
    pids = all_segments(message.segments, "PID")
    if len(pids) > _MAX_MERGED_IDS:
        raise InvalidOrder(
            f"The message has more than {_MAX_MERGED_IDS} PID segments.", ErrorCode.STRUCTURE
        )
    draft, identifiers = read_patient(message.segments, sender)
    for pid in pids[1:]:
        repeated, _ = read_patient([pid, *message.segments], sender)
        if repeated.attributes != draft.attributes:
            raise InvalidOrder(
                "The message has PID segments of several patients. Send a message for each.",
                ErrorCode.STRUCTURE,
            )
    normalize_drafts([draft], "ymd")
    return draft, identifiers


def _merged_ids(mrg_segments: list[Segment], sender: Hl7Sender) -> list[tuple[str, str]]:
    """Return the ID and issuer of each prior identifier, without duplicates."""
    per_segment = [prior_identifiers(mrg, sender) for mrg in mrg_segments]
    merged = list(dict.fromkeys((each.id, each.issuer) for ids in per_segment for each in ids))
    if not (per_segment and all(per_segment)):
        raise InvalidOrder("MRG-1: A merge needs the prior patient ID.", ErrorCode.MISSING, "MRG-1")
    if len(merged) > _MAX_MERGED_IDS:
        raise InvalidOrder(
            f"MRG-1: The message lists more than {_MAX_MERGED_IDS} IDs.", field="MRG-1"
        )
    return merged
