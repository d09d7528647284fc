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


def study_files(request: StudyFilesRequest, db: sa.Connection) -> list[PatientStudyFiles]:
    """Return the selected current versions, for each patient who has some under the study's UID."""
    query = _files_query(request.series is not None, request.instance is not None)
    found = []
    for study in db.execute(STUDIES_WITH_UID, {"uid": request.study}).all():
        if not has_patient_id(study.attributes, request.patient_id):
            continue
        parameters = {"study": study.id, "series": request.series, "instance": request.instance}
        by_series: dict[str, list[StoredVersion]] = {}
        for series_uid, *values in db.execute(query, parameters).all():
            version = StoredVersion(**dict(zip(_VERSION_FIELDS, values, strict=True)))
            by_series.setdefault(series_uid, []).append(version)
        if by_series:
            subject = AuditSubject.of(study.attributes)
            found.append(PatientStudyFiles(subject=subject, series=by_series))
    return found


@cache  # Building a statement takes longer than running it for one instance.
def _files_query(has_series: bool, has_instance: bool) -> sa.Select[*tuple[Any, ...]]:
    # A rejected instance has no series, so the join leaves it out.
    rows = series.join(instances).join(versions, versions.c.blob_key == instances.c.blob_key)
    query = sa.select(series.c.uid, *versions.c[_VERSION_FIELDS]).select_from(rows)
    query = query.where(series.c.study == sa.bindparam("study"))
    if has_series:
        query = query.where(series.c.uid == sa.bindparam("series"))
    if has_instance:
        query = query.where(instances.c.uid == sa.bindparam("instance"))
    return query.order_by(series.c.id, instances.c.id)
