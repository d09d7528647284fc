"""ADT messages, after IHE Radiology's Patient Information Reconciliation (RAD-12)."""

from pydicom.datadict import keyword_dict

from dimsehub.archive.identity import PatientIdentifier
from dimsehub.contracts.calls.corrections import PatientNews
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

_MOST_MERGED = 100
_PATIENT_KEYWORDS = frozenset(k for k, tag in keyword_dict.items() if tag >> 16 == 0x0010)
# The field of MRG that holds the earlier value of each field of PID.
_PRIOR_FIELDS = {"PID-2": 4, "PID-3": 1, "PID-4": 2, "PID-18": 3}


def read_adt(message: Message, sender: Hl7Sender = DEFAULT_SENDER) -> PatientNews | None:
    """None if it is another kind of message."""
    message_type, event = message.type_and_event
    if message_type != "ADT" or event not in (*UPDATE_EVENTS, *MERGE_EVENTS):
        return None
    draft, identifiers = _the_patient(message, sender)
    values = {k: value for k, value in draft.attributes.items() if isinstance(value, str)}
    if not values.get("PatientID"):
        raise draft.problem("PatientID", "the patient has no ID.", ErrorCode.MISSING)
    if values.get("PatientName") == "":
        raise draft.problem("PatientName", "a name cannot be cleared.", ErrorCode.MISSING)
    identifiers[0] = identifiers[0]._replace(
        id=values["PatientID"], issuer=values.get("IssuerOfPatientID", "")
    )
    merges = all_segments(message.segments, "MRG") if event in MERGE_EVENTS else []
    prior_name = first_filled(*(person_name(each, 7) for each in merges))
    return PatientNews(
        by=acting.get(),
        values=values,
        merged=_merged(merges, sender) if event in MERGE_EVENTS else [],
        identifiers=identifiers,
        prior_name="" if prior_name == NULL else prior_name,
        trigger=event,
    )


def read_patient(
    segments: list[Segment], sender: Hl7Sender
) -> tuple[Draft, list[PatientIdentifier]]:
    """The patient of the first PID. The values are not checked yet."""
    values, identifiers = ValueCollector(sender), patients.patient_identifiers(segments, sender)
    values.read_overrides(segments, only=_PATIENT_KEYWORDS)
    patients.read_patient_id(values, identifiers)
    patients.read_demographics(values, first_segment(segments, "PID"), identifiers)
    return values.draft(), identifiers


def prior_identifiers(mrg: Segment, sender: Hl7Sender) -> list[PatientIdentifier]:
    """Of the same kind as the Patient ID, where the sender has that in another field of PID."""
    names = [f"{at.segment}-{at.field}" for at in sender.positions("PatientID")]
    fields = [_PRIOR_FIELDS[name] for name in names if name in _PRIOR_FIELDS] or [1, 4]
    return next(
        filter(None, (patients.field_identifiers(mrg, each, sender) for each in fields)), []
    )


def _the_patient(message: Message, sender: Hl7Sender) -> tuple[Draft, list[PatientIdentifier]]:
    """A merge may repeat its PID before each MRG."""
    pids = all_segments(message.segments, "PID")
    if len(pids) > _MOST_MERGED:
        raise InvalidOrder(f"It has more than {_MOST_MERGED} PID segments.", ErrorCode.STRUCTURE)
    draft, identifiers = read_patient(message.segments, sender)
    for pid in pids[1:]:
        if read_patient([pid, *message.segments], sender)[0].attributes != draft.attributes:
            raise InvalidOrder(
                "It has several patients' PID. Send a message for each.", ErrorCode.STRUCTURE
            )
    normalize_drafts([draft], "ymd")
    return draft, identifiers


def _merged(merges: list[Segment], sender: Hl7Sender) -> list[tuple[str, str]]:
    listed = [prior_identifiers(each, sender) for each in merges]
    merged = list(dict.fromkeys((each.id, each.issuer) for some in listed for each in some))
    if not (listed and all(listed)):
        raise InvalidOrder(
            "MRG-1: a merge needs the ID that gives way.", ErrorCode.MISSING, "MRG-1"
        )
    if len(merged) > _MOST_MERGED:
        raise InvalidOrder(f"MRG-1: it lists more than {_MOST_MERGED} IDs.", field="MRG-1")
    return merged
