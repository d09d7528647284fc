"""Look up the files of a study, a series or an instance, as a DICOMweb URL names them."""

from functools import cache
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.identity import has_patient_id
from dimsehub.contracts.calls.storage import PatientStudyFiles, StudyFilesRequest
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.platform.audit import AuditSubject
from dimsehub_storage.tables import instances, series, studies, versions

_VERSION_FIELDS = tuple(StoredVersion.model_fields)
STUDIES_WITH_UID = sa.select(*studies.c["id", "attributes"]).where(
    studies.c.uid == sa.bindparam("uid")
)
# A rejected instance has no series, so the join leaves it out.
_CURRENT_FILES = series.join(instances).join(versions, versions.c.blob_key == instances.c.blob_key)
_INSTANCE = (
    sa.select(studies.c.attributes, series.c.uid, *versions.c[_VERSION_FIELDS])
    .select_from(_CURRENT_FILES.join(studies, studies.c.id == series.c.study))
    .where(studies.c.uid == sa.bindparam("study"), instances.c.uid == sa.bindparam("instance"))
)


def study_files(request: StudyFilesRequest, db: sa.Connection) -> list[PatientStudyFiles]:
    """Return the selected current versions, for each patient who has some under the study's UID."""
    if request.instance is not None:
        return _instance_file(request, db)
    query = _files_query(request.series is not None)
    found = []
    for study in db.execute(STUDIES_WITH_UID, {"uid": request.study}).all():
        if not has_patient_id(study.attributes, request.patient_id):
            continue
        parameters = {"study": study.id, "series": request.series}
        by_series: dict[str, list[StoredVersion]] = {}
        for series_uid, *values in db.execute(query, parameters).all():
            by_series.setdefault(series_uid, []).append(_version_of(values))
        if by_series:
            subject = AuditSubject.of(study.attributes)
            found.append(PatientStudyFiles(subject=subject, series=by_series))
    return found


def _instance_file(request: StudyFilesRequest, db: sa.Connection) -> list[PatientStudyFiles]:
    """Look up one instance with one statement, because a viewer does this for every frame."""
    found = []
    parameters = {"study": request.study, "instance": request.instance}
    for attributes, series_uid, *values in db.execute(_INSTANCE, parameters).all():
        if request.series in (None, series_uid) and has_patient_id(attributes, request.patient_id):
            by_series = {series_uid: [_version_of(values)]}
            found.append(PatientStudyFiles(subject=AuditSubject.of(attributes), series=by_series))
    return found


def _version_of(values: list[Any]) -> StoredVersion:
    return StoredVersion(**dict(zip(_VERSION_FIELDS, values, strict=True)))


@cache  # Building a statement takes longer than running it for a short series.
def _files_query(has_series: bool) -> sa.Select[*tuple[Any, ...]]:
    query = sa.select(series.c.uid, *versions.c[_VERSION_FIELDS]).select_from(_CURRENT_FILES)
    query = query.where(series.c.study == sa.bindparam("study"))
    if has_series:
        query = query.where(series.c.uid == sa.bindparam("series"))
    return query.order_by(series.c.id, instances.c.id)
