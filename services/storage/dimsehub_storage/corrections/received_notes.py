"""Hide what the rejection notes of permitted peers name (IHE IOCM)."""

import asyncio
from datetime import datetime
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.identity import Match, compare
from dimsehub.contracts.calls.corrections import Affected
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.rejection_notes import (
    EVIDENCE,
    KEY_OBJECT_SELECTION,
    PATIENT_AND_STUDY,
    TITLES,
    RejectionReason,
    instances_named_in,
    reason_of,
)
from dimsehub.errors import DimsehubError
from dimsehub.events import InstanceIndexed
from dimsehub.platform.audit import Party, acting
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import Tables, among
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
_IS_REPLACEMENT = sa.text("sent_series_uid <> ''")  # as the index on these rows has it


class RejectionNoteHandler:
    """Each note becomes a rejection, which a person can undo like any other."""

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        blobs: BlobStore,
        corrections: CorrectionService,
    ) -> None:
        self._source, self._tables, self._blobs = source, tables, blobs
        self._corrections = corrections

    async def take(self, events: list[InstanceIndexed]) -> None:
        settings = self._source.current
        for event in events:
            is_new = not (event.is_rebuilt or event.is_corrected)
            if event.instance.sop_class_uid == KEY_OBJECT_SELECTION and is_new:
                peer = settings.caller(event.calling_ae)
                if peer.rejection_notes if peer.may_reject is None else peer.may_reject:
                    await self._take(event, settings.title_of(event.calling_ae))

    async def _take(self, event: InstanceIndexed, peer: str) -> None:
        note = await self._read(event)
        if note and (reason := reason_of(note)):
            acting.set(Party(name=peer))
            correction_id = event.instance.sha256[:12]  # so that the note has this effect once
            build = partial(_rejection, correction_id, peer, reason, note)
            async for _ in self._corrections.make_from(build, correction_id):
                pass

    async def _read(self, event: InstanceIndexed) -> Attributes | None:
        """As the corrections in force make it, like the instances. None if it has been deleted."""
        current = versions.select().join(instances, instances.c.blob_key == versions.c.blob_key)
        current = current.where(instances.c.uid == event.instance.sop_instance_uid)
        if not (row := await self._tables.read(lambda db: db.execute(current).first())):
            return None
        return await asyncio.to_thread(read_attributes, self._blobs, stored_version_of(row), _TAGS)


def _rejection(
    correction_id: str, peer: str, reason: RejectionReason, note: Attributes, db: sa.Connection
) -> Correction:
    """It also covers instances that arrive later, as a note may come ahead of them."""
    named = instances_named_in(note)
    replaced = sa.select(custody).filter_by(peer=peer).where(_IS_REPLACEMENT)
    ours = {
        r.sent_instance_uid: r.sop_instance_uid
        for r in among(db, replaced, custody.c.sent_instance_uid, named)
    }
    uids = {ours.get(uid, uid) for uid in named}
    held = sa.select(instances.c.uid, studies.c.attributes).select_from(
        joined_to_level(Level.IMAGE)
    )
    studies_of = dict.fromkeys(uids, note) | {
        row.uid: row.attributes for row in among(db, held, instances.c.uid, uids)
    }
    if not studies_of:
        raise DimsehubError(f"A rejection note from {peer} names no instance.")
    patient, affected = PatientIdentity.of(note), dict[str, Affected]()
    for study in studies_of.values():
        uid = text(study, "StudyInstanceUID")
        is_same_study = uid == text(note, "StudyInstanceUID") and not text(study, "PatientID")
        if not is_same_study and compare(patient, PatientIdentity.of(study)) is not Match.SAME:
            raise DimsehubError(
                f"A rejection note from {peer} names instances of study {uid}, which is another "
                "patient's than the note. Nothing was hidden. Reject them by hand if that is right."
            )
        patient_id, name = text(study, "PatientID"), text(study, "PatientName")
        new = Affected(study=uid, patient_id=patient_id, patient_name=name, instances=0, before={})
        affected.setdefault(uid, new).instances += 1
    return Correction(
        id=correction_id,
        time=datetime.now().astimezone(),
        kind="reject",
        by=peer,
        reason=f"Rejection note: {TITLES[reason][1]}",
        resend=False,
        targets=sorted((uid, text(study, "PatientID")) for uid, study in studies_of.items()),
        changes={},
        affected=list(affected.values()),
        peers=[],
        rejection_code=reason,
        from_peer=peer,
    )
