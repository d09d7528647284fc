"""Find the patient and study that the sources of a trip have now.

A result belongs to its sources, wherever corrections have taken them since they were sent. The
package's docstring defines these terms: trip, source and result.
"""

from collections.abc import Collection
from dataclasses import dataclass

import sqlalchemy as sa

from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_storage.corrections.merge_chains import merged_into
from dimsehub_storage.corrections.rules import corrected_attributes, in_force_for
from dimsehub_storage.index.identity import conflict_cause
from dimsehub_storage.round_trips.tables import identities, sources
from dimsehub_storage.tables import conflicts, instances, series, studies, versions

WITH_STUDIES = (
    sources.outerjoin(instances, instances.c.uid == sources.c.sop_instance_uid)
    .outerjoin(series)
    .outerjoin(studies)
)
# False once the copy that was sent is deleted or hidden. Its UID may then be another patient's.
IS_SAME_IMAGE = sa.and_(
    sa.exists().where(
        versions.c.blob_key == sources.c.uncorrected_key,
        versions.c.sop_instance_uid == sources.c.sop_instance_uid,
        versions.c.discarded_at.is_(None),
    ),
    ~sa.exists().where(conflicts.c.blob_key == sources.c.uncorrected_key),
)


class SourcesChanged(Exception):
    """The sources no longer give one patient and study. The message says why."""


@dataclass(frozen=True)
class Owner:
    """The patient and study of a trip's sources."""

    attributes: Attributes  # as they are now, or as they were when the sources were deleted
    uncorrected_key: str | None  # the file of one source before corrections; None if all are gone


def owner_of(db: sa.Connection, trip_id: str, referenced: Collection[str]) -> Owner:
    """Return the owner of the referenced sources, or of all sources if none is referenced.

    `referenced` may have any original UIDs. Raise `SourcesChanged` if there is no single owner.
    """
    query = sa.select(
        sources.c.identity,
        studies.c.id.label("study"),
        sa.func.coalesce(instances.c.uncorrected_key, instances.c.blob_key).label("key"),
        IS_SAME_IMAGE.label("is_same_image"),
    )
    query = query.select_from(WITH_STUDIES).where(sources.c.trip == trip_id)
    named = select_in_batches(db, query, sources.c.sop_instance_uid, referenced)
    # All sources that agree in these facts have the same owner, so one of each kind is enough.
    kinds = {
        (row.identity, row.study, bool(row.key), bool(row.is_same_image)): row
        for row in named or db.execute(query)
    }
    owners = []
    for row in kinds.values():
        is_rejected = row.study is None if row.key else not row.identity
        if is_rejected and named:
            raise SourcesChanged("The result refers to an image that was rejected or replaced.")
        if is_rejected:
            continue
        if not row.key:
            owners.append(Owner(_deleted_owner(db, trip_id, row.identity), None))
            continue
        current = db.execute(sa.select(studies.c.attributes).filter_by(id=row.study)).scalar_one()
        if not row.is_same_image and has_other_owner(db, trip_id, row.identity, current):
            raise SourcesChanged("An image's UID now belongs to another patient or study.")
        owners.append(Owner(current, row.key))
    if not owners:
        raise SourcesChanged("All the images that were sent have been rejected or replaced.")
    if any(conflict_cause(owners[0].attributes, each.attributes) for each in owners):
        raise SourcesChanged("The images now belong to several patients or studies.")
    return next((each for each in owners if each.uncorrected_key), owners[0])


def has_other_owner(db: sa.Connection, trip_id: str, identity_id: str, current: Attributes) -> bool:
    """Return whether `current` is another patient or study than a source is known to have."""
    return bool(conflict_cause(current, _last_known(db, trip_id, identity_id)))


def with_corrections(db: sa.Connection, attributes: Attributes) -> Attributes:
    """Return the attributes as the corrections in force will change them."""
    return corrected_attributes(attributes, in_force_for([attributes], db))


def _last_known(db: sa.Connection, trip_id: str, identity_id: str) -> Attributes:
    query = sa.select(identities.c.attributes).filter_by(trip=trip_id, id=identity_id)
    return with_corrections(db, db.scalar(query) or {})


def _deleted_owner(db: sa.Connection, trip_id: str, identity_id: str) -> Attributes:
    attributes = _last_known(db, trip_id, identity_id)
    # A merge changes only the studies that the hub still has, so it has missed this one.
    if merged_into(db, PatientIdentity.of(attributes).primary):
        raise SourcesChanged(
            "The study has been deleted here, and its Patient ID has been merged or changed. "
            "Retrieve the study from the archive, and assign the result to it."
        )
    return attributes
