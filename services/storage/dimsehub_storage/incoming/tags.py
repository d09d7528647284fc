"""Store and list the tags that hooks give to instances.

The rebuild notes have the tags. The table is a copy that can be searched.
"""

from collections.abc import AsyncGenerator, Iterable

import sqlalchemy as sa

from dimsehub.contracts.calls.tags import TagFilter, TaggedStudy
from dimsehub.dicom.attributes import text
from dimsehub.dicom.query.models import Level
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.incoming.tables import tags
from dimsehub_storage.index.records import Version, preparations_of
from dimsehub_storage.tables import instances, joined_to_level, studies, versions


def write_tags(db: sa.Connection, changed_versions: Iterable[Version]) -> None:
    """Copy the tags from the notes of these versions, whose rows must have been written."""
    found = {
        version.stored.blob_key: preparation.tags
        for version in changed_versions
        if version.note
        for preparation in preparations_of([version]).values()
    }
    if found:
        db.execute(tags.delete().where(tags.c.blob_key.in_(found)))
    if rows := [{"blob_key": key, "tag": tag} for key, names in found.items() for tag in names]:
        db.execute(tags.insert(), rows)


async def tagged_studies(tables: Tables, request: TagFilter) -> AsyncGenerator[TaggedStudy]:
    """Yield each tag of each study. Only the current copy of an instance counts."""
    current_key = sa.func.coalesce(instances.c.uncorrected_key, instances.c.blob_key)
    joined = joined_to_level(Level.IMAGE).join(
        versions,
        (versions.c.sop_instance_uid == instances.c.uid) & (versions.c.blob_key == current_key),
    )
    counts = sa.select(studies.c.id, tags.c.tag, sa.func.count().label("instances"))
    counts = counts.select_from(joined.join(tags)).group_by(studies.c.id, tags.c.tag)
    if request.tag is not None:
        counts = counts.where(tags.c.tag == request.tag)
    if request.study:
        counts = counts.where(studies.c.uid == request.study)
    groups = counts.subquery()
    query = sa.select(groups, studies.c.attributes).join(studies, studies.c.id == groups.c.id)
    page = query.order_by(groups.c.id.desc(), groups.c.tag)
    page = page.limit(request.limit).offset(request.offset)
    for row in await tables.read(lambda db: db.execute(page).all()):
        yield TaggedStudy(
            tag=row.tag,
            instances=row.instances,
            study=text(row.attributes, "StudyInstanceUID"),
            patient_id=text(row.attributes, "PatientID"),
            patient_name=text(row.attributes, "PatientName"),
        )
