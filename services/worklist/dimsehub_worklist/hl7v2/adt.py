"""ADT A08 and A40, after IHE Radiology's Patient Information Reconciliation (RAD-12)."""

from dimsehub.audit import acting
from dimsehub.calls.corrections import PatientNews
from dimsehub.dicom.attributes import text
from dimsehub_worklist.hl7v2.mapping import patient_in
from dimsehub_worklist.hl7v2.messages import Message
from dimsehub_worklist.orders.checking import check
from dimsehub_worklist.orders.drafts import BadOrder, Fault

_EVENTS = (("ADT", "A08"), ("ADT", "A40"))
_MOST_MERGED = 100


def news_in(message: Message) -> PatientNews | None:
    """None if it is another kind of message."""
    if (message.header.get(9), event := message.header.get(9, 2)) not in _EVENTS:
        return None
    patients = [patient_in(each) for each in message.segments if each.name == "PID"]
    if any(each.attributes != patients[0].attributes for each in patients):
        raise BadOrder("It has several patients' PID. Send a message for each.", Fault.STRUCTURE)
    check(patients[:1], "ymd")
    values = (
        {k: text(patients[0].attributes, k) for k in patients[0].attributes} if patients else {}
    )
    if not values.get("PatientID"):
        raise BadOrder("PID-3: the patient has no ID.", Fault.MISSING, "PID-3")
    if values.get("PatientName") == "":
        raise BadOrder("PID-5: a name cannot be cleared.", Fault.MISSING, "PID-5")
    merges = [each for each in message.segments if each.name == "MRG" and event == "A40"]
    merged = [(each.get(1), each.get(1, 4) or each.get(1, 4, 2)) for each in merges]
    if event == "A40" and not (0 < len(merged) <= _MOST_MERGED and all(old for old, _ in merged)):
        raise BadOrder("MRG-1: a merge needs the ID that gives way.", Fault.MISSING, "MRG-1")
    return PatientNews(by=acting.get(), values=values, merged=merged)
