"""The audit entries for a correction that is made or undone."""

from typing import NamedTuple

from dimsehub.contracts.audit_entries import AuditKind
from dimsehub.platform.audit import AuditedStudy, AuditEntry
from dimsehub_storage.corrections.rules import Correction


class _Patient(NamedTuple):
    id: str
    name: str


def audit_entries(correction: Correction, *, is_undone: bool = False) -> list[AuditEntry]:
    """Return the entries for each affected study, and for each corrected or merged patient."""
    entries = []
    undone = ", undone" if is_undone else ""
    detail = f"{correction.kind} {correction.id}{undone}. {correction.reason}"

    def add_entry(kind: AuditKind, study_uid: str, patient: _Patient) -> None:
        study = AuditedStudy(patient_id=patient.id, patient_name=patient.name)
        entries.append(AuditEntry(kind=kind, studies={study_uid: study}, detail=detail))

    is_rejection = correction.kind == "reject" and not is_undone
    study_kind: AuditKind = "rejected" if is_rejection else "updated"
    new_by_old = {}
    for affected in correction.affected:
        old = _Patient(affected.patient_id, affected.patient_name)
        new = _Patient(
            str(correction.changes.get("PatientID") or old.id),
            str(correction.changes.get("PatientName") or old.name),
        )
        new_by_old[old] = new
        if old.id != new.id:  # the study is recorded under both patients
            add_entry(study_kind, affected.study, old)
            add_entry(study_kind, affected.study, new)
        else:
            add_entry(study_kind, affected.study, old if is_undone else new)
    if "patient" in correction.kind:  # correct-patient and merge-patients
        for old, new in new_by_old.items():
            add_entry("patient-updated", "", old if is_undone else new)
            if old.id != new.id and not is_undone:
                add_entry("patient-deleted", "", old)
    return entries
