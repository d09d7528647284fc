"""Whose instances are under a Study Instance UID, which several patients may share."""

import asyncio
from collections.abc import Sequence

import sqlalchemy as sa

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.narrowing import first_value
from dimsehub.platform.audit import Subject
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import Tables, among
from dimsehub_storage.corrections.rules import corrected_attributes, in_force_for
from dimsehub_storage.custody.status import InstanceStatus
from dimsehub_storage.index.headers import read_header
from dimsehub_storage.tables import doses, studies


async def group_by_patient_id(
    tables: Tables, blobs: BlobStore, statuses: Sequence[InstanceStatus]
) -> dict[str | None, list[InstanceStatus]]:
    """The instances of each Patient ID. A rejected instance has it only in its file.

    If that cannot be read, it is the only patient's, or else it is listed under None.
    """
    each_study = sa.select(*studies.c["id", "attributes"])
    row_ids = {each.study for each in statuses if each.study is not None}
    rows = await tables.read(lambda db: among(db, each_study, studies.c.id, row_ids))
    of_rows = {row.id: text(row.attributes, "PatientID") for row in rows}
    found: dict[str | None, list[InstanceStatus]] = {}
    for each in statuses:
        owner = of_rows.get(each.study)
        if owner is None:
            owner = (await patient_in_file(blobs, each)).patient_id
        found.setdefault(owner, []).append(each)
    if None in found and len(found) == 2:
        unreadable = found.pop(None)
        next(iter(found.values())).extend(unreadable)
    return found


async def patient_in_file(blobs: BlobStore, instance: InstanceStatus) -> Subject:
    try:
        header = await asyncio.to_thread(read_header, blobs, instance.blob_key)
    except UnreadableBlob:
        return Subject()
    return Subject.of(header.attributes)


def patient_dose_uids(db: sa.Connection, study_uid: str, patient_id: str) -> list[str]:
    """The UIDs of one patient's dose records. A step's keeps the ID from before a correction."""
    rows = db.execute(sa.select(*doses.c["uid", "patient_id"]).filter_by(study=study_uid)).all()
    study: Attributes = {"StudyInstanceUID": study_uid}
    in_force = in_force_for([study], db) if rows else []
    wanted = first_value({"PatientID": patient_id}, "PatientID")

    def is_theirs(recorded_id: str) -> bool:
        corrected = corrected_attributes(study | {"PatientID": recorded_id}, in_force)
        return wanted in (recorded_id, first_value(corrected, "PatientID"))

    return [row.uid for row in rows if is_theirs(row.patient_id)]
