"""Replacements: the new UIDs under which a peer gets instances after a rejection note.

A peer refuses a withdrawn UID for ever. The new UIDs are set only while sending, so the hub keeps
the UIDs by which its devices know the instances.

The package's docstring defines these terms: replacement and withdrawal.
"""

import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import IO, NamedTuple

import sqlalchemy as sa

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.codecs.transcode import transcode
from dimsehub.dicom.coercion import coerce
from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.uids import derived_uid
from dimsehub.platform.peers.outgoing import OutgoingInstance
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_storage.custody.withdrawals import patient_digest
from dimsehub_storage.index.headers import check_blob
from dimsehub_storage.tables import instances, joined_to_level, series, studies, withdrawals

_OWN_UIDS = ("SOPInstanceUID", "SeriesInstanceUID", "StudyInstanceUID")
_UNTOUCHED = frozenset(map(tag_of, (*_OWN_UIDS, "OriginalAttributesSequence")))


class _Study(NamedTuple):
    id: int
    uid: str
    attributes: Attributes


@dataclass(frozen=True)
class Replacement:
    """The UIDs that one instance has at the peer."""

    sop_instance_uid: str
    series_uid: str
    study_uid: str
    references: Mapping[str, str]  # each changed UID in the study, with its new value

    def outgoing(
        self, version: StoredVersion, blobs: BlobStore, limits: Limits
    ) -> OutgoingInstance:
        open_edited = partial(self._open_edited, version, blobs, limits)
        return OutgoingInstance(
            version.sop_class_uid,
            self.sop_instance_uid,
            version.transfer_syntax_uid,
            open_edited,
            0,
        )

    def _open_edited(self, version: StoredVersion, blobs: BlobStore, limits: Limits) -> IO[bytes]:
        check_blob(blobs, version.blob_key)
        output = tempfile.SpooledTemporaryFile(8 << 20)  # noqa: SIM115  the sender closes it
        with blobs.open(version.blob_key) as file:
            file.seek(version.data_offset)
            transcode(
                file,
                version.transfer_syntax_uid,
                output,
                version.transfer_syntax_uid,
                edit=self._edit,
                limits=limits,
            )
        output.seek(0)
        return output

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
    """Return the replacements in these instances' studies, by the hub's SOP Instance UID.

    A study has replacements only if some of its instances were withdrawn at the peer.
    """
    at_peer = withdrawals.select().filter_by(peer=peer)
    if not db.execute(at_peer.limit(1)).first():
        return {}
    of_instances = sa.select(series.c.study).join(instances).distinct()
    study_rows = {row.study for row in select_in_batches(db, of_instances, instances.c.uid, uids)}
    found: dict[str, Replacement] = {}
    query = sa.select(*studies.c["id", "uid", "attributes"])
    for row in select_in_batches(db, query, studies.c.id, study_rows):
        found |= _replacements_in(db, peer, _Study._make(row))
    return found


def _replacements_in(db: sa.Connection, peer: str, study: _Study) -> dict[str, Replacement]:
    at_peer = withdrawals.select().filter_by(peer=peer)
    query = sa.select(instances.c.uid, series.c.uid.label("series")).select_from(
        joined_to_level(Level.IMAGE)
    )
    members = db.execute(query.where(studies.c.id == study.id)).all()
    withdrawal_rows = select_in_batches(
        db, at_peer, withdrawals.c.sop_instance_uid, (row.uid for row in members)
    )
    times_withdrawn = Counter(row.sop_instance_uid for row in withdrawal_rows)
    # If the peer has this study UID under another patient, the study needs a new UID. The old study
    # remains at the peer, because the rejection note itself is stored in it.
    has_other_patient = withdrawals.c.patient_digest != patient_digest(study.attributes)
    study_uid = study.uid
    if db.execute(
        at_peer.filter_by(sent_study_uid=study.uid).where(has_other_patient).limit(1)
    ).first():
        study_uid = derived_uid(study.uid, text(study.attributes, "PatientID"))
    elif not times_withdrawn:
        return {}
    references = {study.uid: study_uid}
    found = {}
    for row in members:
        uid = row.uid
        series_uid = row.series
        if times_withdrawn[uid] or study_uid != study.uid:
            series_uid = references[row.series] = derived_uid(row.series, study_uid)
        if times_withdrawn[uid]:
            uid = references[row.uid] = derived_uid(row.uid, peer, str(times_withdrawn[row.uid]))
        if series_uid != row.series:
            found[row.uid] = Replacement(uid, series_uid, study_uid, references)
    return found
