"""Remember the Patient IDs that were merged, so that a late merge finds the final survivor."""

import sqlalchemy as sa

from dimsehub.archive.identity import name_and_birth_date_differ
from dimsehub.contracts.calls.corrections import PatientUpdate
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity, may_be_equal
from dimsehub.platform.ports.tables import Tables
from dimsehub_worklist.tables import merged_patients


def with_final_survivor(db: sa.Connection, update: PatientUpdate) -> PatientUpdate:
    """Follow earlier merges: if Y was merged into Z, a merge of X into Y becomes X into Z."""
    seen = list(update.prior)
    while update.merged and (values := _survivor_of(db, update.patient)):
        survivor = PatientIdentity.of({**values})
        reverses_merge = any(may_be_equal(survivor.primary, each) for each in seen)
        # An unlike patient means that the Patient ID has since been given to somebody else.
        if reverses_merge or name_and_birth_date_differ(update.patient, survivor):
            break
        seen.append(update.patient.primary)
        update = update.model_copy(update={"values": values, "identifiers": []})
    return update


def record_merge(db: sa.Connection, tables: Tables, update: PatientUpdate) -> None:
    """Record the survivor of each prior ID. The survivor's own ID no longer counts as merged."""
    survivor = update.patient.primary
    for row in db.execute(merged_patients.select().filter_by(patient_id=survivor.id)).all():
        if may_be_equal(survivor, PatientIdentifier(row.patient_id, row.issuer)):
            db.execute(
                merged_patients.delete().filter_by(patient_id=row.patient_id, issuer=row.issuer)
            )
    insert = tables.insert(merged_patients)
    upsert = insert.on_conflict_do_update(
        index_elements=["patient_id", "issuer"], set_={"survivor": insert.excluded.survivor}
    )
    for prior in (each for each in update.prior if not may_be_equal(each, survivor)):
        db.execute(
            upsert, {"patient_id": prior.id, "issuer": prior.issuer, "survivor": update.values}
        )


def former_ids(db: sa.Connection, patient: PatientIdentifier) -> list[PatientIdentifier]:
    """Return the Patient IDs that were merged into the patient, directly or through others."""
    found = [patient]
    survivor_id = merged_patients.c.survivor["PatientID"].as_string()
    for survivor in found:  # the list grows, so that a chain of merges is followed
        for row in db.execute(merged_patients.select().where(survivor_id == survivor.id)).all():
            former = PatientIdentifier(row.patient_id, row.issuer)
            if former not in found and may_be_equal(PatientIdentifier.of(row.survivor), survivor):
                found.append(former)
    return found[1:]


def _survivor_of(db: sa.Connection, patient: PatientIdentity) -> dict[str, str] | None:
    """Return the values of the patient into whom this one was merged, if there is one."""
    key = {"patient_id": patient.primary.id, "issuer": patient.primary.issuer}
    values: dict[str, str] | None = db.scalar(
        sa.select(merged_patients.c.survivor).filter_by(**key)
    )
    return values
