"""Find which patient each instance of a study belongs to. Patients can share a study UID."""

import asyncio
from collections.abc import Sequence

import sqlalchemy as sa

from dimsehub.archive.index_columns import first_value
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.limits import Limits
from dimsehub.platform.audit import AuditSubject
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub_storage.corrections.rules import corrected_attributes, in_force_for
from dimsehub_storage.custody.status import InstanceStatus
from dimsehub_storage.index.headers import read_header
from dimsehub_storage.tables import doses, studies


async def group_by_patient_id(
    tables: Tables, blobs: BlobStore, statuses: Sequence[InstanceStatus], limits: Limits
) -> dict[str | None, list[InstanceStatus]]:
    """Group a study's instances by Patient ID.

    A rejected instance has its Patient ID only in its file. If that file is unreadable, the
    instance goes to the study's only patient. If there is not exactly one, it is listed under None.
    """
    query = sa.select(*studies.c["id", "attributes"])
    row_ids = {each.study for each in statuses if each.study is not None}
    rows = await tables.read(lambda db: select_in_batches(db, query, studies.c.id, row_ids))
    patient_id_by_row = {row.id: text(row.attributes, "PatientID") for row in rows}
    groups: dict[str | None, list[InstanceStatus]] = {}
    for each in statuses:
        patient_id = patient_id_by_row.get(each.study)
        if patient_id is None:
            patient_id = (await patient_in_file(blobs, each, limits)).patient_id
        groups.setdefault(patient_id, []).append(each)
    if None in groups and len(groups) == 2:
        unreadable = groups.pop(None)
        next(iter(groups.values())).extend(unreadable)
    return groups


async def patient_in_file(
    blobs: BlobStore, instance: InstanceStatus, limits: Limits
) -> AuditSubject:
    try:
        header = await asyncio.to_thread(read_header, blobs, instance.blob_key, limits)
    except UnreadableBlob:
        return AuditSubject()
    return AuditSubject.of(header.attributes)


def patient_dose_uids(db: sa.Connection, study_uid: str, patient_id: str) -> list[str]:
    """Return the UIDs of one patient's dose records in a study.

    The record of an MPPS keeps its Patient ID from before a correction, so corrections are applied.
    """
    rows = db.execute(sa.select(*doses.c["uid", "patient_id"]).filter_by(study=study_uid)).all()
    study: Attributes = {"StudyInstanceUID": study_uid}
    in_force = in_force_for([study], db) if rows else []
    target_id = first_value({"PatientID": patient_id}, "PatientID")

    def is_this_patient(recorded_id: str) -> bool:
        corrected = corrected_attributes(study | {"PatientID": recorded_id}, in_force)
        return target_id in (recorded_id, first_value(corrected, "PatientID"))

    return [row.uid for row in rows if is_this_patient(row.patient_id)]
