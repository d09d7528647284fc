"""The Patient IDs that ADT messages have merged away, so that a late merge can follow the chain."""

import sqlalchemy as sa

from dimsehub.archive.identity import is_unlike
from dimsehub.contracts.calls.corrections import PatientNews
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity, may_be_equal
from dimsehub.platform.ports.tables import Tables
from dimsehub_worklist.tables import merged_patients


def with_final_survivor(db: sa.Connection, news: PatientNews) -> PatientNews:
    """X into Y, when Y has been merged into Z already, is X into Z."""
    seen = list(news.prior)
    while news.merged and (values := _survivor_of(db, news.patient)):
        survivor = PatientIdentity.of({**values})
        # The message reverses that merge, or its Patient ID has been given to somebody else since.
        if any(may_be_equal(survivor.primary, each) for each in seen) or is_unlike(
            news.patient, survivor
        ):
            break
        seen.append(news.patient.primary)
        news = news.model_copy(update={"values": values, "identifiers": []})
    return news


def record_merge(db: sa.Connection, tables: Tables, news: PatientNews) -> None:
    survivor = news.patient.primary
    for row in db.execute(merged_patients.select().filter_by(patient_id=survivor.id)).all():
        if may_be_equal(survivor, PatientIdentifier(row.patient_id, row.issuer)):  # in use again
            db.execute(
                merged_patients.delete().filter_by(patient_id=row.patient_id, issuer=row.issuer)
            )
    insert = tables.insert(merged_patients)
    latest = insert.on_conflict_do_update(
        index_elements=["patient_id", "issuer"], set_={"survivor": insert.excluded.survivor}
    )
    for prior in (each for each in news.prior if not may_be_equal(each, survivor)):
        db.execute(
            latest, {"patient_id": prior.id, "issuer": prior.issuer, "survivor": news.values}
        )


def _survivor_of(db: sa.Connection, patient: PatientIdentity) -> dict[str, str] | None:
    own = {"patient_id": patient.primary.id, "issuer": patient.primary.issuer}
    values: dict[str, str] | None = db.scalar(
        sa.select(merged_patients.c.survivor).filter_by(**own)
    )
    return values
