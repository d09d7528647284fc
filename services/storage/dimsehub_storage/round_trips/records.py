"""Record round trips: what is sent, what has come back, and what became of the sources.

The package's docstring defines these terms: trip, source, result and substitute.
"""

import asyncio
import hashlib
import json
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.codecs.transcode import inflated
from dimsehub.dicom.deidentification import Deidentifier
from dimsehub.dicom.deidentification.restoration import Substitutes
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.reader import read_data_set
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob, disk_errors
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub.settings import Settings, SettingsSource
from dimsehub.settings.deidentification import DeidentificationProfile
from dimsehub_storage.index.headers import read_header
from dimsehub_storage.index.query_keys import STORED_KEYS
from dimsehub_storage.round_trips.sources import IS_SAME_IMAGE, WITH_STUDIES, has_other_owner
from dimsehub_storage.round_trips.tables import identities, results, sources, substitutes, trips
from dimsehub_storage.tables import instances, studies, upsert

_PAGE_SIZE = 200
_IDENTITY_KEYWORDS = STORED_KEYS[Level.PATIENT] | STORED_KEYS[Level.STUDY]


@dataclass(frozen=True)
class _Source:
    """A version that is about to be sent, with what the peer will get."""

    trip_id: str
    version: StoredVersion
    attributes: Attributes
    substitutes: Substitutes


class RoundTripRecorder:
    """Records the sources of trips. That must be done first, as a result may return at once."""

    def __init__(self, source: SettingsSource, tables: Tables, blobs: BlobStore) -> None:
        self._source = source
        self._tables = tables
        self._blobs = blobs
        self._limits = source.current.limits.for_services()

    async def before_sending(self, peer: str, versions: Sequence[StoredVersion]) -> None:
        """Record the versions, if the peer has `reidentify` and they are not recorded yet."""
        settings = self._source.current.caller(peer)
        if settings.reidentify and settings.deidentify:
            recorded = await self._tables.read(partial(_recorded_keys, peer, versions))
            new = [version for version in versions if version.blob_key not in recorded]
            await self.record(peer, settings.deidentify, new)

    def after_sending(self, db: sa.Connection, peer: str, sent_keys: Mapping[str, str]) -> None:
        """Start the wait for a result. `sent_keys` has the delivered versions, by their UIDs."""
        if not self._source.current.caller(peer).reidentify:
            return
        query = sa.select(*sources.c["trip", "sent_key"]).join(trips).where(trips.c.peer == peer)
        rows = select_in_batches(db, query, sources.c.sop_instance_uid, sent_keys)
        keys = set(sent_keys.values())
        now = time.time()
        for trip_id in sorted({row.trip for row in rows if row.sent_key in keys}):
            db.execute(trips.update().filter_by(id=trip_id), {"sent_at": now, "changed_at": now})

    async def record(
        self, peer: str, profile: DeidentificationProfile, versions: Sequence[StoredVersion]
    ) -> list[str]:
        """Record the versions as sources, and return the IDs of their trips."""
        site = self._source.current.deidentification
        deidentifier = Deidentifier(profile, site, limits=self._limits)
        trip_ids = set()
        for start in range(0, len(versions), _PAGE_SIZE):
            page = versions[start : start + _PAGE_SIZE]
            found = await asyncio.to_thread(self._read, peer, deidentifier, page)
            await self._tables.write(partial(self._write, peer, found))
            trip_ids |= {each.trip_id for each in found}
        return sorted(trip_ids)

    def _read(
        self, peer: str, deidentifier: Deidentifier, versions: Sequence[StoredVersion]
    ) -> list[_Source]:
        found = []
        for version in versions:
            try:
                attributes = read_header(self._blobs, version.blob_key, self._limits).attributes
                replaced = self._substitutes(deidentifier, version)
            except (UnreadableBlob, MalformedDataSet):
                continue  # such a file cannot be sent either, and the send job reports it
            if replaced.study_uid:
                trip_id = _digest([peer, replaced.study_uid, replaced.patient_id])
                found.append(_Source(trip_id, version, attributes, replaced))
        return found

    def _substitutes(self, deidentifier: Deidentifier, version: StoredVersion) -> Substitutes:
        limits = self._limits
        with disk_errors(), self._blobs.open(version.blob_key) as file:
            file.seek(version.data_offset)
            with inflated(file, version.transfer_syntax_uid, limits=limits) as (plain, syntax):
                return deidentifier.substitutes(read_data_set(plain, syntax, limits=limits))

    def _write(self, peer: str, found: Sequence[_Source], db: sa.Connection) -> None:
        for trip_id in sorted({each.trip_id for each in found}):
            of_trip = [each for each in found if each.trip_id == trip_id]
            self._write_trip(db, peer, of_trip[-1])
            originals = {k: v for each in of_trip for k, v in each.substitutes.originals.items()}
            db.execute(
                self._tables.insert(substitutes).on_conflict_do_nothing(),
                [{"trip": trip_id, "substitute": k, "original": v} for k, v in originals.items()],
            )
            uncorrected_keys = _uncorrected_keys(db, [each.version for each in of_trip])
            identity_ids = _save_identities(
                db, self._tables, trip_id, [each.attributes for each in of_trip]
            )
            rows = [
                {
                    "trip": trip_id,
                    "sop_instance_uid": each.version.sop_instance_uid,
                    "sent_key": each.version.blob_key,
                    "uncorrected_key": uncorrected_keys.get(
                        arrival_prefix(each.version.blob_key), each.version.blob_key
                    ),
                    "identity": identity_id,
                }
                for each, identity_id in zip(of_trip, identity_ids, strict=True)
            ]
            upsert(db, self._tables, sources, rows)

    def _write_trip(self, db: sa.Connection, peer: str, source: _Source) -> None:
        values = {
            "patient_id": _storable(text(source.attributes, "PatientID")),
            "patient_name": _storable(text(source.attributes, "PatientName")),
            "changed_at": time.time(),
        }
        insert = self._tables.insert(trips).values(
            id=source.trip_id,
            peer=peer,
            study_uid=text(source.attributes, "StudyInstanceUID"),
            sent_study_uid=source.substitutes.study_uid,
            pseudonym=_storable(source.substitutes.patient_id),
            is_awaited=True,
            **values,
        )
        db.execute(insert.on_conflict_do_update(index_elements=["id"], set_=values))


def record_result(
    db: sa.Connection, tables: Tables, trip_id: str, sop_instance_uid: str, received_at: float
) -> None:
    """Count a result, unless its trip has been deleted meanwhile."""
    if db.execute(trips.update().filter_by(id=trip_id), {"is_awaited": False}).rowcount:
        row = {"trip": trip_id, "sop_instance_uid": sop_instance_uid, "received_at": received_at}
        upsert(db, tables, results, [row])


def before_deletion(
    db: sa.Connection, tables: Tables, uids: Collection[str], *, is_by_hand: bool
) -> None:
    """Adapt the trips of instances that are about to be deleted.

    A deletion by hand ends the trips, so that their results are held. Retention leaves a trip with
    the patient and study that its sources had last. A source gets none if it was rejected, or if
    its UID now belongs to another patient or study.
    """
    query = sa.select(
        *sources.c["trip", "sop_instance_uid", "identity"],
        studies.c.attributes,
        IS_SAME_IMAGE.label("is_same_image"),
    ).select_from(WITH_STUDIES)
    for_trip: dict[str, dict[str, Attributes | None]] = {}
    for row in select_in_batches(db, query, sources.c.sop_instance_uid, uids):
        is_replaced = (
            row.attributes
            and not row.is_same_image
            and has_other_owner(db, row.trip, row.identity, row.attributes)
        )
        attributes = None if is_replaced else row.attributes
        for_trip.setdefault(row.trip, {})[row.sop_instance_uid] = attributes
    for trip_id, attributes_by_uid in sorted(for_trip.items()):
        if is_by_hand:
            db.execute(trips.delete().filter_by(id=trip_id))
            continue
        visible = {uid: each for uid, each in attributes_by_uid.items() if each}
        identity_ids = _save_identities(db, tables, trip_id, list(visible.values()))
        id_by_uid = dict(zip(visible, identity_ids, strict=True))
        db.execute(
            sources.update().filter_by(trip=trip_id, sop_instance_uid=sa.bindparam("uid")),
            [{"uid": uid, "identity": id_by_uid.get(uid, "")} for uid in attributes_by_uid],
        )


def prune_trips(settings: Settings, db: sa.Connection) -> None:
    """Delete the trips that are older than their peer's `reidentify_days`."""
    for peer in db.scalars(sa.select(trips.c.peer).distinct()).all():
        cutoff = time.time() - settings.caller(peer).reidentify_days * 86400
        db.execute(trips.delete().where(trips.c.peer == peer, trips.c.changed_at < cutoff))


def _recorded_keys(peer: str, versions: Sequence[StoredVersion], db: sa.Connection) -> set[str]:
    query = sa.select(sources.c.sent_key).join(trips).where(trips.c.peer == peer)
    uids = (version.sop_instance_uid for version in versions)
    return {row.sent_key for row in select_in_batches(db, query, sources.c.sop_instance_uid, uids)}


def _uncorrected_keys(db: sa.Connection, versions: Sequence[StoredVersion]) -> dict[str, str]:
    """Return the keys from which the instances' current versions were made, by arrival."""
    query = sa.select(sa.func.coalesce(instances.c.uncorrected_key, instances.c.blob_key))
    uids = (version.sop_instance_uid for version in versions)
    keys = (row[0] for row in select_in_batches(db, query, instances.c.uid, uids))
    return {arrival_prefix(key): key for key in keys}


def _save_identities(
    db: sa.Connection, tables: Tables, trip_id: str, headers: Sequence[Attributes]
) -> list[str]:
    """Store the patient and study of each header, and return the ID of each."""
    found = [{k: each[k] for k in each.keys() & _IDENTITY_KEYWORDS} for each in headers]
    ids = [_digest(each) for each in found]
    distinct = dict(zip(ids, found, strict=True))
    rows = [{"trip": trip_id, "id": key, "attributes": each} for key, each in distinct.items()]
    upsert(db, tables, identities, rows)
    return ids


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _storable(value: str) -> str:
    return value.replace("\0", "")  # PostgreSQL cannot store NUL
