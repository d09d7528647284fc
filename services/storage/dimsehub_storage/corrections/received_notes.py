"""Hide the instances that a permitted peer names in a rejection note (IHE IOCM)."""

import asyncio
from datetime import datetime
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch, compare_patients
from dimsehub.contracts.calls.corrections import AffectedStudy
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.rejection_notes import (
    DOCUMENT_TITLES,
    EVIDENCE,
    KEY_OBJECT_SELECTION,
    PATIENT_AND_STUDY,
    RejectionReason,
    rejected_instance_uids,
    rejection_reason_of,
)
from dimsehub.errors import DimsehubError
from dimsehub.events import InstanceIndexed
from dimsehub.platform.audit import Participant, acting
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub.settings import SettingsSource
from dimsehub_storage.corrections.correction_service import CorrectionService
from dimsehub_storage.corrections.rules import Correction
from dimsehub_storage.index.headers import read_attributes
from dimsehub_storage.tables import (
    custody,
    instances,
    joined_to_level,
    stored_version_of,
    studies,
    versions,
)

_TAGS = frozenset(
    map(tag_of, (CHARACTER_SET, "ConceptNameCodeSequence", EVIDENCE, *PATIENT_AND_STUDY))
)
# The condition is literal text, so that SQLite uses the partial index on these rows.
_IS_REPLACEMENT = sa.text("sent_series_uid <> ''")


class RejectionNoteHandler:
    """Turns each rejection note into a rejection, which a person can undo like any other."""

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        blobs: BlobStore,
        corrections: CorrectionService,
    ) -> None:
        self._source = source
        self._tables = tables
        self._blobs = blobs
        self._corrections = corrections
        self._limits = source.current.limits.for_services()

    async def handle_events(self, events: list[InstanceIndexed]) -> None:
        settings = self._source.current
        for event in events:
            is_new = not (event.is_rebuilt or event.is_corrected)
            if event.instance.sop_class_uid == KEY_OBJECT_SELECTION and is_new:
                peer = settings.caller(event.calling_ae)
                may_reject = peer.rejection_notes if peer.may_reject is None else peer.may_reject
                if may_reject:
                    await self._apply_note(event, settings.peer_ae_title(event.calling_ae))

    async def _apply_note(self, event: InstanceIndexed, peer: str) -> None:
        note = await self._read_note(event)
        if note and (reason := rejection_reason_of(note)):
            acting.set(Participant(name=peer))
            correction_id = event.instance.sha256[:12]  # a repeated note gets the same ID
            build = partial(_build_rejection, correction_id, peer, reason, note)
            async for _ in self._corrections.add_and_follow(build, correction_id):
                pass

    async def _read_note(self, event: InstanceIndexed) -> Attributes | None:
        """Return the note's current version, or None if it has been deleted.

        The corrections in force apply to the note as they do to the instances that it names.
        """
        current = versions.select().join(instances, instances.c.blob_key == versions.c.blob_key)
        current = current.where(instances.c.uid == event.instance.sop_instance_uid)
        if not (row := await self._tables.read(lambda db: db.execute(current).first())):
            return None
        return await asyncio.to_thread(
            read_attributes, self._blobs, stored_version_of(row), _TAGS, self._limits
        )


def _build_rejection(
    correction_id: str, peer: str, reason: RejectionReason, note: Attributes, db: sa.Connection
) -> Correction:
    """Return the rejection for a note, or raise if it names another patient's instances.

    The rejection also covers instances that arrive later, because a note may overtake them.
    """
    named = rejected_instance_uids(note)
    # The peer knows a replacement by the UID under which it was sent, and not by the hub's own.
    replaced = sa.select(custody).filter_by(peer=peer).where(_IS_REPLACEMENT)
    own_uids = {
        row.sent_instance_uid: row.sop_instance_uid
        for row in select_in_batches(db, replaced, custody.c.sent_instance_uid, named)
    }
    uids = {own_uids.get(uid, uid) for uid in named}
    query = sa.select(instances.c.uid, studies.c.attributes).select_from(
        joined_to_level(Level.IMAGE)
    )
    study_by_instance = dict.fromkeys(uids, note) | {
        row.uid: row.attributes for row in select_in_batches(db, query, instances.c.uid, uids)
    }
    if not study_by_instance:
        raise DimsehubError(f"A rejection note from {peer} names no instance.")
    patient = PatientIdentity.of(note)
    affected: dict[str, AffectedStudy] = {}
    for study in study_by_instance.values():
        uid = text(study, "StudyInstanceUID")
        is_same_study = uid == text(note, "StudyInstanceUID") and not text(study, "PatientID")
        if (
            not is_same_study
            and compare_patients(patient, PatientIdentity.of(study)) is not PatientMatch.SAME
        ):
            raise DimsehubError(
                f"A rejection note from {peer} names instances of study {uid}, which belongs to "
                "another patient than the note. Nothing was hidden. If the note is right, reject "
                "the instances by hand."
            )
        patient_id = text(study, "PatientID")
        name = text(study, "PatientName")
        new = AffectedStudy(
            study=uid, patient_id=patient_id, patient_name=name, instances=0, before={}
        )
        affected.setdefault(uid, new).instances += 1
    return Correction(
        id=correction_id,
        time=datetime.now().astimezone(),
        kind="reject",
        by=peer,
        reason=f"Rejection note: {DOCUMENT_TITLES[reason][1]}",
        resend=False,
        targets=sorted((uid, text(study, "PatientID")) for uid, study in study_by_instance.items()),
        changes={},
        affected=list(affected.values()),
        peers=[],
        rejection_code=reason,
        from_peer=peer,
    )
