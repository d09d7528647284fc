"""Instances by their unique keys (PS3.4 C.4.2.1.4.1), and studies by their accession number."""

import sqlalchemy as sa

from dimsehub.archive.identity import has_patient_id
from dimsehub.contracts.calls.storage import Holding, Query, Wanted
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom.attributes import Attributes, first, text
from dimsehub.dicom.query.matching import has_wildcard, is_universal, values_of
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.query.narrowing import Condition, first_value
from dimsehub.errors import UsageError
from dimsehub.platform.ports.tables import among
from dimsehub_storage.query.sql_filters import UID_COLUMNS
from dimsehub_storage.tables import (
    instances,
    patients,
    series,
    stored_version_of,
    studies,
    versions,
)

_ACCESSION, _ISSUER = "AccessionNumber", "IssuerOfAccessionNumberSequence"
# Outer joins, so that an object with no patient can be had by its own UID.
_ROWS = (
    instances.join(versions, versions.c.blob_key == instances.c.blob_key)
    .outerjoin(series)
    .outerjoin(studies)
)


def check_retrieve(query: Query) -> None:
    keyword = _ACCESSION if _is_by_accession(query) else query.level.unique_key
    key = text(query.keys, keyword)
    if is_universal(key) or has_wildcard(key):
        raise UsageError(f"{keyword} needs a value without wildcards")


def locate(query: Query, db: sa.Connection) -> list[Copy]:
    *above, own = query.level.lineage
    named = [level for level in above if not is_universal(text(query.keys, level.unique_key))]
    within = [_condition(db, level, query.keys) for level in named]
    selection = (
        sa.select(versions, instances.c.id, instances.c.series, series.c.study)
        .select_from(_ROWS)
        .where(instances.c.rejected_from.is_(None), *within)
    )
    if own is Level.PATIENT:
        rows = list(db.execute(selection.where(_condition(db, own, query.keys))))
    elif _is_by_accession(query):
        rows = among(db, selection, studies.c.id, _studies_by_accession(db, query.keys, within))
    else:
        uids = values_of(own.unique_key, text(query.keys, own.unique_key))
        rows = among(db, selection, UID_COLUMNS[own.unique_key], uids)
    if query.patient_id is not None:
        each_study = sa.select(*studies.c["id", "attributes"])
        found = among(db, each_study, studies.c.id, {row.study for row in rows} - {None})
        theirs = {row.id for row in found if has_patient_id(row.attributes, query.patient_id)}
        rows = [row for row in rows if row.study in theirs]
    return [
        stored_version_of(row) for row in sorted(rows, key=lambda row: (row.series or 0, row.id))
    ]


def study_contents(wanted: Wanted, db: sa.Connection) -> list[Holding]:
    of_instances = sa.select(series.c.study).join(instances).distinct()
    rows = among(db, of_instances, instances.c.uid, wanted.instances)
    rows += among(db, sa.select(studies.c.id), studies.c.uid, wanted.studies)
    ids = [row[0] for row in rows]
    found = {
        row.id: Holding(study=row.attributes, instances=[])
        for row in among(db, sa.select(*studies.c["id", "attributes"]), studies.c.id, ids)
    }
    held = sa.select(series.c.study, instances.c.uid).join_from(series, instances)
    for study, uid in among(db, held, series.c.study, found):
        found[study].instances.append(uid)
    return list(found.values())


def _is_by_accession(query: Query) -> bool:
    has_uid = bool(text(query.keys, "StudyInstanceUID"))
    return query.level is Level.STUDY and not has_uid and bool(text(query.keys, _ACCESSION))


def _studies_by_accession(
    db: sa.Connection, keys: Attributes, within: list[Condition]
) -> list[int]:
    """An accession number is unique only at its issuer, so it may name two patients' studies."""
    same = studies.c.accession_number == first_value(keys, _ACCESSION)
    named = sa.select(*studies.c["id", "patient", "attributes"]).where(same, *within)
    issuer = first(keys, _ISSUER)
    found = [
        row
        for row in db.execute(named)
        if text(row.attributes, _ACCESSION) == text(keys, _ACCESSION)
        and all(value in ("", first(row.attributes, _ISSUER).get(k)) for k, value in issuer.items())
    ]
    if len({row.patient for row in found}) > 1:
        raise UsageError("Several patients have this AccessionNumber; add PatientID")
    return [row.id for row in found]


def study_row_ids(db: sa.Connection, study_uid: str, patient_id: str | None) -> list[int]:
    """There is one for each patient who has the UID, unless the Patient ID picks one."""
    found = db.execute(sa.select(*studies.c["id", "attributes"]).filter_by(uid=study_uid))
    return [row.id for row in found if has_patient_id(row.attributes, patient_id)]


def _condition(db: sa.Connection, level: Level, keys: Attributes) -> Condition:
    if level is not Level.PATIENT:
        return UID_COLUMNS[level.unique_key].in_(
            values_of(level.unique_key, text(keys, level.unique_key))
        )
    same_id = patients.c.patient_id == first_value(keys, "PatientID")
    people = [
        row.id
        for row in db.execute(sa.select(patients.c.id, patients.c.attributes).where(same_id))
        if all(
            text(keys, keyword) in ("", text(row.attributes, keyword))
            for keyword in ("PatientID", "IssuerOfPatientID")
        )
    ]
    return studies.c.patient.in_(people)
