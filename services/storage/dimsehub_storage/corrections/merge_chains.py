"""Follow the merges and Patient ID changes in force, to find a patient's current identity."""

from collections.abc import Sequence

import sqlalchemy as sa

from dimsehub.contracts.calls.corrections import AffectedStudy
from dimsehub.contracts.patient_identity import PatientIdentifier, may_be_equal
from dimsehub.dicom.attributes import text
from dimsehub_storage.corrections.rules import IN_FORCE, Correction, patient_key
from dimsehub_storage.tables import corrected_uids, corrections


def merged_into(
    db: sa.Connection, patient: PatientIdentifier, excluded: Sequence[PatientIdentifier] = ()
) -> PatientIdentifier | None:
    """Return the patient at the end of the chain of merges.

    Return None if the patient was not merged, or if the chain leads to one of `excluded`.
    """
    chain = [patient]
    while (survivor := _direct_survivor(db, chain[-1])) and survivor not in chain:
        if any(may_be_equal(survivor, each) for each in excluded):
            return None
        chain.append(survivor)
    return chain[-1] if len(chain) > 1 else None


def other_ids(patient: PatientIdentifier, db: sa.Connection) -> list[PatientIdentifier]:
    """Return the IDs that were merged into the patient, and the one into which it was merged."""
    found = [patient, *filter(None, [merged_into(db, patient)])]
    query = corrections.select().join(
        corrected_uids, corrected_uids.c.correction == corrections.c.id
    )
    for survivor in found:  # the list grows, so that a chain of merges is followed
        of_survivor = query.where(corrected_uids.c.uid == patient_key(survivor.id), IN_FORCE)
        for row in db.execute(of_survivor).all():
            correction = Correction.model_validate_json(row.content)
            for each in correction.affected:
                former = PatientIdentifier(each.patient_id, _issuer_before(correction, each))
                merged = None if former in found else _direct_survivor(db, former)
                if merged and may_be_equal(merged, survivor):
                    found.append(former)
    return found[1:]


def _issuer_before(correction: Correction, study: AffectedStudy) -> str:
    if "IssuerOfPatientID" in study.before:
        return text(study.before, "IssuerOfPatientID")
    return str(correction.changes.get("IssuerOfPatientID") or "")


def _direct_survivor(db: sa.Connection, patient: PatientIdentifier) -> PatientIdentifier | None:
    """Return whom the patient was merged into, if the latest correction of the ID merged it.

    Only the latest counts, because an ID may have come back into use.
    """
    query = corrections.select().join(
        corrected_uids, corrected_uids.c.correction == corrections.c.id
    )
    query = query.where(corrected_uids.c.uid == patient_key(patient.id), IN_FORCE)
    if not (row := db.execute(query.order_by(corrections.c.time.desc()).limit(1)).first()):
        return None
    correction = Correction.model_validate_json(row.content)
    new_id = str(correction.changes.get("PatientID") or "")
    new_issuer = str(correction.changes.get("IssuerOfPatientID") or "")
    issuers = (
        _issuer_before(correction, each)
        for each in correction.affected
        if each.patient_id == patient.id
    )
    was_this_patient = any(
        may_be_equal(patient, PatientIdentifier(patient.id, each)) for each in issuers
    )
    return (
        PatientIdentifier(new_id, new_issuer) if was_this_patient and new_id != patient.id else None
    )
