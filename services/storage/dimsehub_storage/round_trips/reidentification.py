"""Give a result the patient, the study and the references of its sources.

The package's docstring defines these terms: trip, source, result and substitute.
"""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial

import sqlalchemy as sa

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.coercion import coerce
from dimsehub.dicom.deidentification.restoration import restore_nested_identity, restore_values
from dimsehub.dicom.elements import Elements, tag_of
from dimsehub.dicom.query.models import Level
from dimsehub.errors import UsageError
from dimsehub.platform.jobs import JobDeferred
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub.settings.deidentification import DeidentificationProfile
from dimsehub_storage.corrections.plans import patient_and_study_changes
from dimsehub_storage.corrections.repository import CorrectionRepository
from dimsehub_storage.corrections.rules import SERIES, STUDY
from dimsehub_storage.index.headers import read_header
from dimsehub_storage.index.identity import conflict_cause
from dimsehub_storage.index.notes import Assignment, Decisions, Hold, MustBeHeld
from dimsehub_storage.query.lookup import study_row_ids
from dimsehub_storage.round_trips.matching import FoundTrip, Result, find_trip, originals_in
from dimsehub_storage.round_trips.records import RoundTripRecorder
from dimsehub_storage.round_trips.sources import Owner, with_corrections
from dimsehub_storage.tables import instances, joined_to_level, stored_version_of, studies, versions

# These say that the instance is de-identified, which is no longer true (PS3.3 C.7.1.1, C.12.1).
_DEIDENTIFICATION_KEYWORDS = (
    "PatientIdentityRemoved",
    "DeidentificationMethod",
    "DeidentificationMethodCodeSequence",
    "LongitudinalTemporalInformationModified",
)
# A person may assign a result from any sender. This profile has every kind of substitute.
_FULL_PROFILE = DeidentificationProfile(retain=["shifted-dates"])
_CORRECTION_WAIT = 0.2


@dataclass(frozen=True)
class Match:
    """All that is needed to re-identify one result."""

    trip_id: str
    result: Result
    study: Attributes  # the patient and study attributes that the result gets
    originals: dict[str, str]

    def restore(self, elements: Elements, when: datetime) -> bool:
        """Re-identify the result in place, and record its received values in it."""
        changes = patient_and_study_changes(self.study) | dict.fromkeys(_DEIDENTIFICATION_KEYWORDS)
        received = {tag: elements.pop(tag) for tag in map(tag_of, changes) if tag in elements}
        study_uids = {self.result.study_uid: text(self.study, STUDY)}
        restore_values(elements, self.originals | study_uids)
        elements |= received
        coerce(elements, changes, when)
        restore_nested_identity(elements, self.result.patient_id, self.study)
        return True


class Reidentifier:
    """Matches results with their trips."""

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        blobs: BlobStore,
        corrections: CorrectionRepository,
    ) -> None:
        self._source = source
        self._tables = tables
        self._blobs = blobs
        self._corrections = corrections
        self._recorder = RoundTripRecorder(source, tables, blobs)

    async def match(self, result: Result, calling_ae: str, decisions: Decisions) -> Match:
        """Return how to re-identify a result, or raise `MustBeHeld`."""
        # In the middle of a correction, the sources seem to belong to two patients.
        is_correcting, _ = await self._tables.read(self._corrections.unfinished)
        if is_correcting:
            raise JobDeferred(_CORRECTION_WAIT, "The job waits for a correction to finish.")
        settings = self._source.current
        if decisions.assignment:
            found = await self._tables.read(partial(_assigned_trip, result, decisions.assignment))
        else:
            # The peer's earlier trips do not count once its `reidentify` has been turned off.
            is_trusted = settings.caller(calling_ae).reidentify
            peer = settings.peer_ae_title(calling_ae) if is_trusted else ""
            found = await self._tables.read(partial(find_trip, result, peer))
        study = await self._values_to_write(found.owner)
        return Match(found.trip_id, result, study, found.originals)

    async def assignment(self, calling_ae: str, study_uid: str, patient_id: str) -> Assignment:
        """Record a trip for the study that a person has named, so that references are restored."""
        settings = self._source.current
        stored = await self._tables.read(partial(_current_versions, study_uid, patient_id))
        profile = settings.caller(calling_ae).deidentify or _FULL_PROFILE
        trip_ids = await self._recorder.record(settings.peer_ae_title(calling_ae), profile, stored)
        if not trip_ids:
            raise UsageError(
                f"The hub has no readable study {study_uid} with that Patient ID. Check both. If "
                "retention has deleted the study, retrieve it from the archive first."
            )
        return Assignment(study_uid=study_uid, patient_id=patient_id, round_trips=trip_ids)

    async def _values_to_write(self, owner: Owner) -> Attributes:
        """Return the values that the corrections in force turn into those of the sources.

        The sources' uncorrected values are best, because the result then also follows an undo.
        """
        if not owner.uncorrected_key:
            return owner.attributes
        candidates = [owner.attributes]
        limits = self._source.current.limits.for_services()
        with suppress(UnreadableBlob):
            header = await asyncio.to_thread(
                read_header, self._blobs, owner.uncorrected_key, limits
            )
            # Corrections of the source's own series or instance will not apply to the result.
            own_uids = (SERIES, "SOPInstanceUID")
            candidates.insert(0, {k: v for k, v in header.attributes.items() if k not in own_uids})
        for values in candidates:
            corrected = await self._tables.read(partial(with_corrections, attributes=values))
            if not conflict_cause(corrected, owner.attributes):
                return values
        details = "A correction would move the result away from its images."
        study_uid = text(owner.attributes, STUDY)
        raise MustBeHeld(Hold(cause="source changed", details=details, study_uid=study_uid))


def _instances_of(db: sa.Connection, study_uid: str, patient_id: str) -> sa.ColumnElement[bool]:
    return studies.c.id.in_(study_row_ids(db, study_uid, patient_id))


def _current_versions(study_uid: str, patient_id: str, db: sa.Connection) -> list[StoredVersion]:
    joined = joined_to_level(Level.IMAGE).join(
        versions, versions.c.blob_key == instances.c.blob_key
    )
    query = sa.select(versions).select_from(joined).where(_instances_of(db, study_uid, patient_id))
    return [stored_version_of(row) for row in db.execute(query)]


def _assigned_trip(result: Result, assignment: Assignment, db: sa.Connection) -> FoundTrip:
    key = sa.func.coalesce(instances.c.uncorrected_key, instances.c.blob_key)
    query = sa.select(studies.c.attributes, key.label("key"), *instances.c["uid", "corrections"])
    query = query.select_from(joined_to_level(Level.IMAGE))
    is_in_study = _instances_of(db, assignment.study_uid, assignment.patient_id)
    rows = db.execute(query.where(is_in_study).order_by(instances.c.id)).all()
    if not rows or any(conflict_cause(rows[0].attributes, each.attributes) for each in rows):
        details = "The UID and the Patient ID that it was assigned to do not select one study."
        hold = Hold(cause="source changed", details=details, study_uid=assignment.study_uid)
        raise MustBeHeld(hold)
    originals = originals_in(db, assignment.round_trips, result)
    # After an undo, the result goes where this instance goes. One that the result refers to is
    # best. Next is the least corrected one, since a correction may have moved others in.
    referenced = set(originals.values())
    best = min(
        rows, key=lambda row: (row.uid not in referenced, len((row.corrections or "").split()))
    )
    return FoundTrip(assignment.round_trips[0], Owner(best.attributes, best.key), originals)
