"""Follow the merges and Patient ID changes in force, to find a patient's current identity."""

from collections.abc import Sequence

import sqlalchemy as sa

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
        text(each.before, "IssuerOfPatientID") if "IssuerOfPatientID" in each.before else new_issuer
        for each in correction.affected
        if each.patient_id == patient.id
    )
    was_this_patient = any(
        may_be_equal(patient, PatientIdentifier(patient.id, each)) for each in issuers
    )
    return (
        PatientIdentifier(new_id, new_issuer) if was_this_patient and new_id != patient.id else None
    )
