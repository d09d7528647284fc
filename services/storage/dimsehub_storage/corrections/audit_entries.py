"""What the audit trail is told of a correction."""

from dimsehub.contracts.audit_entries import Kind
from dimsehub.platform.audit import Entry, Study
from dimsehub_storage.corrections.rules import Correction


def audit_entries(correction: Correction, *, is_undone: bool = False) -> list[Entry]:
    entries = []
    detail = f"{correction.kind} {correction.id}{', undone' * is_undone}. {correction.reason}"

    def note(kind: Kind, study: str, patient: tuple[str, str]) -> None:
        whose = Study(patient_id=patient[0], patient_name=patient[1])
        entries.append(Entry(kind=kind, studies={study: whose}, detail=detail))

    people = {}
    for each in correction.affected:
        old = each.patient_id, each.patient_name
        values = zip(("PatientID", "PatientName"), old, strict=True)
        new_id, new_name = (str(correction.changes.get(k) or value) for k, value in values)
        people[old] = new = new_id, new_name
        is_rejected = correction.kind == "reject" and not is_undone
        for patient in (old, new) if old[0] != new_id else (old if is_undone else new,):
            note("rejected" if is_rejected else "updated", each.study, patient)
    for old, new in people.items() if "patient" in correction.kind else ():
        note("patient-updated", "", old if is_undone else new)
        if old[0] != new[0] and not is_undone:
            note("patient-deleted", "", old)
    return entries
