"""Look up instances by unique keys (PS3.4 C.4.2.1.4.1), and studies by accession number."""

import sqlalchemy as sa

from dimsehub.archive.identity import has_patient_id
from dimsehub.archive.index_columns import Condition, first_value
from dimsehub.contracts.calls.cohorts import FoundStudy, StudiesByValueRequest
from dimsehub.contracts.calls.storage import FindRequest, StudyContents, StudyContentsRequest
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import Attributes, first_item, text
from dimsehub.dicom.query.matching import has_wildcard, is_universal, values_of
from dimsehub.dicom.query.models import Level
from dimsehub.errors import UsageError
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_storage.query.sql_filters import UID_COLUMNS
from dimsehub_storage.tables import (
    instances,
    patients,
    series,
    stored_version_of,
    studies,
    versions,
)

_ACCESSION = "AccessionNumber"
_ISSUER = "IssuerOfAccessionNumberSequence"
# Outer joins, so that an object with no patient can be retrieved by its own UID.
_CURRENT_VERSIONS = (
    instances.join(versions, versions.c.blob_key == instances.c.blob_key)
    .outerjoin(series)
    .outerjoin(studies)
)


def check_retrieve(query: FindRequest) -> None:
    """Raise `UsageError` unless the identifier names exactly what is to be retrieved."""
    keyword = _ACCESSION if _is_by_accession(query) else query.level.unique_key
    key = text(query.keys, keyword)
    if is_universal(key) or has_wildcard(key):
        raise UsageError(f"{keyword} needs a value without wildcards")


def locate(query: FindRequest, db: sa.Connection) -> list[StoredVersion]:
    """Return the current versions that a C-MOVE or C-GET identifier names, series by series."""
    *above, level = query.level.lineage
    given_levels = [
        parent for parent in above if not is_universal(text(query.keys, parent.unique_key))
    ]
    parent_conditions = [_unique_key_condition(db, parent, query.keys) for parent in given_levels]
    selection = (
        sa.select(versions, instances.c.id, instances.c.series, series.c.study)
        .select_from(_CURRENT_VERSIONS)
        .where(instances.c.rejected_from.is_(None), *parent_conditions)
    )
    if level is Level.PATIENT:
        rows = list(db.execute(selection.where(_unique_key_condition(db, level, query.keys))))
    elif _is_by_accession(query):
        rows = select_in_batches(
            db, selection, studies.c.id, _studies_by_accession(db, query.keys, parent_conditions)
        )
    else:
        uids = values_of(level.unique_key, text(query.keys, level.unique_key))
        rows = select_in_batches(db, selection, UID_COLUMNS[level.unique_key], uids)
    if query.patient_id is not None:
        each_study = sa.select(*studies.c["id", "attributes"])
        found = select_in_batches(
            db, each_study, studies.c.id, {row.study for row in rows} - {None}
        )
        patients_studies = {
            row.id for row in found if has_patient_id(row.attributes, query.patient_id)
        }
        rows = [row for row in rows if row.study in patients_studies]
    return [
        stored_version_of(row) for row in sorted(rows, key=lambda row: (row.series or 0, row.id))
    ]


def study_contents(request: StudyContentsRequest, db: sa.Connection) -> list[StudyContents]:
    """Return the studies that have the given UIDs or instances, with all their instance UIDs."""
    of_instances = sa.select(series.c.study).join(instances).distinct()
    rows = select_in_batches(db, of_instances, instances.c.uid, request.instances)
    rows += select_in_batches(db, sa.select(studies.c.id), studies.c.uid, request.studies)
    ids = [row[0] for row in rows]
    found = {
        row.id: StudyContents(study=row.attributes, instances=[])
        for row in select_in_batches(
            db, sa.select(*studies.c["id", "attributes"]), studies.c.id, ids
        )
    }
    members = sa.select(series.c.study, instances.c.uid).join_from(series, instances)
    for study, uid in select_in_batches(db, members, series.c.study, found):
        found[study].instances.append(uid)
    return list(found.values())


def studies_by_value(request: StudiesByValueRequest, db: sa.Connection) -> list[FoundStudy]:
    """Return the studies whose UID, accession number or Patient ID is exactly one of the values."""
    column = {
        "StudyInstanceUID": studies.c.uid,
        "AccessionNumber": studies.c.accession_number,
        "PatientID": patients.c.patient_id,
    }[request.keyword]
    values = {value for value in request.values if value and "\0" not in value}
    query = sa.select(*studies.c["id", "attributes"]).join_from(studies, patients)
    rows = sorted(select_in_batches(db, query, column, values), key=lambda row: row.id)
    return [
        FoundStudy(attributes=row.attributes)
        for row in rows
        if text(row.attributes, request.keyword) in values
    ]


def _is_by_accession(query: FindRequest) -> bool:
    has_uid = bool(text(query.keys, "StudyInstanceUID"))
    return query.level is Level.STUDY and not has_uid and bool(text(query.keys, _ACCESSION))


def _studies_by_accession(
    db: sa.Connection, keys: Attributes, parent_conditions: list[Condition]
) -> list[int]:
    """Return the row IDs of the studies with the accession number.

    An accession number is unique only within its issuer, so two patients might share it. Raise
    `UsageError` if the studies belong to several patients.
    """
    has_number = studies.c.accession_number == first_value(keys, _ACCESSION)
    query = sa.select(*studies.c["id", "patient", "attributes"]).where(
        has_number, *parent_conditions
    )
    issuer = first_item(keys, _ISSUER)
    found = [
        row
        for row in db.execute(query)
        if text(row.attributes, _ACCESSION) == text(keys, _ACCESSION)
        and all(
            value in ("", first_item(row.attributes, _ISSUER).get(k)) for k, value in issuer.items()
        )
    ]
    if len({row.patient for row in found}) > 1:
        raise UsageError("Several patients have this AccessionNumber; add PatientID")
    return [row.id for row in found]


def study_row_ids(db: sa.Connection, study_uid: str, patient_id: str | None) -> list[int]:
    """Return the row IDs of a study UID: one for each patient, unless `patient_id` selects one."""
    found = db.execute(sa.select(*studies.c["id", "attributes"]).filter_by(uid=study_uid))
    return [row.id for row in found if has_patient_id(row.attributes, patient_id)]


def _unique_key_condition(db: sa.Connection, level: Level, keys: Attributes) -> Condition:
    if level is not Level.PATIENT:
        return UID_COLUMNS[level.unique_key].in_(
            values_of(level.unique_key, text(keys, level.unique_key))
        )
    same_id = patients.c.patient_id == first_value(keys, "PatientID")
    patient_rows = [
        row.id
        for row in db.execute(sa.select(patients.c.id, patients.c.attributes).where(same_id))
        if all(
            text(keys, keyword) in ("", text(row.attributes, keyword))
            for keyword in ("PatientID", "IssuerOfPatientID")
        )
    ]
    return studies.c.patient.in_(patient_rows)
