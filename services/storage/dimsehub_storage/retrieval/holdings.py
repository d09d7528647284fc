"""Compare the source's listing of a study with what the hub has.

The packages `index` and `custody` define these terms: current version, arrival, receipt, conflict,
custody record and replacement.
"""

from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.dicom.attributes import Attributes
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.settings import Settings
from dimsehub_storage.custody.records import AT_PEER, records_of_instances
from dimsehub_storage.index.identity import conflict_cause
from dimsehub_storage.retrieval.source_instances import Listing
from dimsehub_storage.tables import (
    conflicts,
    custody,
    instances,
    receipts,
    series,
    studies,
    versions,
)

_INSTANCES = sa.select(
    *instances.c["uid", "blob_key", "corrections", "rejected_from"],
    series.c.uid.label("series_uid"),
    series.c.study,
    versions.c.size,
).select_from(
    instances.join(versions, versions.c.blob_key == instances.c.blob_key)
    .outerjoin(series)
    .outerjoin(studies)
)
# The condition is literal text, so that SQLite uses the partial index on these rows.
_IS_REPLACEMENT = sa.text("sent_series_uid <> ''")


@dataclass
class Holdings:
    """How one study differs. The source's instances are named by the source's UIDs."""

    shared: dict[str, int] = field(default_factory=dict)  # with the size of the hub's file
    missing: list[str] = field(default_factory=list)  # only the source has them
    conflicting: list[str] = field(default_factory=list)  # hidden until a person decides
    rejected: list[str] = field(default_factory=list)
    extra: dict[str, str] = field(default_factory=dict)  # only the hub has them; with the blob key
    unlisted: int = 0  # how many more the source has counted but not listed


def hub_instances(study_uid: str, db: sa.Connection) -> dict[str, str]:
    """Return the series UID of each instance that queries find in a study."""
    rows = db.execute(_INSTANCES.where(studies.c.uid == study_uid))
    return {row.uid: row.series_uid for row in rows}


def read_holdings(settings: Settings, peer: str, listing: Listing, db: sa.Connection) -> Holdings:
    """Find each listed instance in the hub, wherever a correction has moved it."""
    listed = listing.series_by_instance
    in_study = db.execute(_INSTANCES.where(studies.c.uid == listing.study_uid)).all()
    own_uids = _own_uids(db, peer, listing, [row.uid for row in in_study])
    wanted = [own_uids.get(uid, uid) for uid in listed]
    rows = {row.uid: row for row in select_in_batches(db, _INSTANCES, instances.c.uid, wanted)}
    exchanged = _exchanged_arrivals(db, settings, peer, list(rows))
    hidden = select_in_batches(db, conflicts.select(), conflicts.c.sop_instance_uid, wanted)
    hidden_uids = {
        row.sop_instance_uid for row in hidden if settings.peer_ae_title(row.calling_ae) == peer
    }
    same_studies = _same_studies(db, listing, {row.study for row in rows.values() if row.study})

    peer_settings = settings.caller(peer)
    is_edited = peer_settings.rules_in or peer_settings.rules_out or settings.hooks_for("instance")

    def is_same_image(row: sa.Row[Any]) -> bool:
        """An equal UID is not enough. Another patient's image must become a conflict."""
        if row.study in same_studies:
            return True
        return bool(is_edited or row.corrections) and arrival_prefix(row.blob_key) in exchanged

    holdings = Holdings(unlisted=listing.count - len(listed))
    for uid, own_uid in zip(listed, wanted, strict=True):
        row = rows.get(own_uid)
        if own_uid in hidden_uids:
            holdings.conflicting.append(uid)
        elif row and row.rejected_from:
            holdings.rejected.append(uid)
        elif row and is_same_image(row):
            holdings.shared[uid] = row.size
        else:
            holdings.missing.append(uid)
    known = set(wanted)
    holdings.extra = {row.uid: row.blob_key for row in in_study if row.uid not in known}
    return holdings


def _own_uids(db: sa.Connection, peer: str, listing: Listing, uids: list[str]) -> dict[str, str]:
    """Return the hub's UID for each wrapper and replacement, which have other UIDs at the peer."""
    replacements = custody.select().filter_by(peer=peer).where(_IS_REPLACEMENT)
    records: list[Any] = select_in_batches(
        db, replacements, custody.c.sent_instance_uid, listing.series_by_instance
    )
    records += [each for each in records_of_instances(db, uids) if each.peer == peer]
    return {each.sent_instance_uid: each.sop_instance_uid for each in records if not each.is_lossy}


def _exchanged_arrivals(
    db: sa.Connection, settings: Settings, peer: str, uids: list[str]
) -> set[str]:
    """Return the copies that came from the peer or were sent to it.

    Header rules and corrections may have given them another patient or study on one side.
    """
    received = select_in_batches(db, receipts.select(), receipts.c.sop_instance_uid, uids)
    return {row.arrival for row in received if settings.peer_ae_title(row.calling_ae) == peer} | {
        arrival_prefix(record.blob_key)
        for record in records_of_instances(db, uids)
        if record.peer == peer and record.state in AT_PEER
    }


def _same_studies(db: sa.Connection, listing: Listing, row_ids: set[int]) -> set[int]:
    """Return those of the hub's study rows that have the listing's study UID and patient."""
    query = sa.select(*studies.c["id", "attributes"])
    study: Attributes = {"StudyInstanceUID": listing.study_uid}
    return {
        row.id
        for row in select_in_batches(db, query, studies.c.id, row_ids)
        if any(not conflict_cause(row.attributes, each | study) for each in listing.studies)
    }
