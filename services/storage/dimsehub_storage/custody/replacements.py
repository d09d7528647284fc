"""The UIDs under which a peer gets instances after a rejection note has withdrawn their old ones.

They are given on the way out: the hub keeps the UIDs by which its devices know the instances.
"""

import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import IO, Any

import sqlalchemy as sa

from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom.attributes import text
from dimsehub.dicom.codecs.transcode import transcode
from dimsehub.dicom.coercion import coerce
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.outgoing import Outgoing
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.rules import text_of
from dimsehub.dicom.uids import derived_uid
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import among
from dimsehub_storage.custody.withdrawals import patient_digest
from dimsehub_storage.index.headers import check_blob
from dimsehub_storage.tables import instances, joined_to_level, series, studies, withdrawals

_OWN_UIDS = ("SOPInstanceUID", "SeriesInstanceUID", "StudyInstanceUID")
_UNTOUCHED = frozenset(map(tag_of, (*_OWN_UIDS, "OriginalAttributesSequence")))


@dataclass(frozen=True)
class Replacement:
    """The UIDs of one instance at the peer."""

    sop_instance_uid: str
    series_uid: str
    study_uid: str
    references: Mapping[str, str]  # the peer's UID for each of its study's that has changed

    def outgoing(self, copy: Copy, blobs: BlobStore) -> Outgoing:
        opened = partial(self._opened, copy, blobs)
        return Outgoing(
            copy.sop_class_uid, self.sop_instance_uid, copy.transfer_syntax_uid, opened, 0
        )

    def _opened(self, copy: Copy, blobs: BlobStore) -> IO[bytes]:
        check_blob(blobs, copy.blob_key)
        made = tempfile.SpooledTemporaryFile(8 << 20)  # noqa: SIM115  the sender closes it
        with blobs.open(copy.blob_key) as file:
            file.seek(copy.data_offset)
            transcode(
                file, copy.transfer_syntax_uid, made, copy.transfer_syntax_uid, edit=self._edit
            )
        made.seek(0)
        return made

    def _edit(self, elements: Elements) -> None:
        for tag in elements.keys() - _UNTOUCHED:
            elements[tag] = self._with_new_references(elements[tag])
        new = zip(_OWN_UIDS, (self.sop_instance_uid, self.series_uid, self.study_uid), strict=True)
        changes = {keyword: uid for keyword, uid in new if text_of(elements, keyword) != uid}
        coerce(elements, changes, datetime.now().astimezone(), "CORRECT")

    def _with_new_references(self, element: Element) -> Element:
        if isinstance(element.value, list):
            for item in element.value:
                item.update({tag: self._with_new_references(each) for tag, each in item.items()})
        elif element.vr == "UI" and isinstance(element.value, bytes):
            old = element.value.rstrip(b"\0 ").decode("latin-1").split("\\")
            if any(uid in self.references for uid in old):
                new = "\\".join(self.references.get(uid, uid) for uid in old).encode("latin-1")
                return element._replace(value=new + b"\0" * (len(new) % 2))
        return element


def replacements_for(peer: str, uids: Sequence[str], db: sa.Connection) -> dict[str, Replacement]:
    """For these instances, as far as their studies have had anything withdrawn from the peer."""
    theirs = withdrawals.select().filter_by(peer=peer)
    if not db.execute(theirs.limit(1)).first():
        return {}
    of_instances = sa.select(series.c.study).join(instances).distinct()
    study_rows = {row.study for row in among(db, of_instances, instances.c.uid, uids)}
    found: dict[str, Replacement] = {}
    for study in among(db, studies.select(), studies.c.id, study_rows):
        found |= _replacements_in(db, peer, study)
    return found


def _replacements_in(db: sa.Connection, peer: str, study: Any) -> dict[str, Replacement]:
    theirs = withdrawals.select().filter_by(peer=peer)
    held = sa.select(instances.c.uid, series.c.uid.label("series")).select_from(
        joined_to_level(Level.IMAGE)
    )
    members = db.execute(held.where(studies.c.id == study.id)).all()
    withdrawn = among(db, theirs, withdrawals.c.sop_instance_uid, (row.uid for row in members))
    times = Counter(row.sop_instance_uid for row in withdrawn)
    # The peer has this Study Instance UID under another patient, and the note itself is in there.
    is_anothers = withdrawals.c.patient_digest != patient_digest(study.attributes)
    study_uid = study.uid
    if db.execute(theirs.filter_by(sent_study_uid=study.uid).where(is_anothers).limit(1)).first():
        study_uid = derived_uid(study.uid, text(study.attributes, "PatientID"))
    elif not times:
        return {}
    references, found = {study.uid: study_uid}, {}
    for row in members:
        uid, series_uid = row.uid, row.series
        if times[uid] or study_uid != study.uid:
            series_uid = references[row.series] = derived_uid(row.series, study_uid)
        if times[uid]:
            uid = references[row.uid] = derived_uid(row.uid, peer, str(times[row.uid]))
        if series_uid != row.series:
            found[row.uid] = Replacement(uid, series_uid, study_uid, references)
    return found
