"""Whom a patient has become, through the merges and the changes of ID that are in force."""

from collections.abc import Sequence

import sqlalchemy as sa

from dimsehub.contracts.patient_identity import PatientIdentifier, may_be_equal
from dimsehub.dicom.attributes import text
from dimsehub_storage.corrections.rules import IN_FORCE, Correction, patient_key
from dimsehub_storage.tables import corrected_uids, corrections


def merged_into(
    db: sa.Connection, patient: PatientIdentifier, but_not: Sequence[PatientIdentifier] = ()
) -> PatientIdentifier | None:
    """None if they have not been merged away, or if the chain leads to one of `but_not`."""
    chain = [patient]
    while (survivor := _next(db, chain[-1])) and survivor not in chain:
        if any(may_be_equal(survivor, each) for each in but_not):
            return None
        chain.append(survivor)
    return chain[-1] if chain[1:] else None


def _next(db: sa.Connection, patient: PatientIdentifier) -> PatientIdentifier | None:
    """The latest correction that names the ID decides: it may have come back into use."""
    naming = corrections.select().join(
        corrected_uids, corrected_uids.c.correction == corrections.c.id
    )
    naming = naming.where(corrected_uids.c.uid == patient_key(patient.id), IN_FORCE)
    if not (row := db.execute(naming.order_by(corrections.c.time.desc()).limit(1)).first()):
        return None
    correction = Correction.model_validate_json(row.content)
    new_id, new_issuer = (
        str(correction.changes.get(k) or "") for k in ("PatientID", "IssuerOfPatientID")
    )
    issuers = (
        text(each.before, "IssuerOfPatientID") if "IssuerOfPatientID" in each.before else new_issuer
        for each in correction.affected
        if each.patient_id == patient.id
    )
    was_theirs = any(may_be_equal(patient, PatientIdentifier(patient.id, each)) for each in issuers)
    return PatientIdentifier(new_id, new_issuer) if was_theirs and new_id != patient.id else None
