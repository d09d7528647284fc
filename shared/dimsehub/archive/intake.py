"""An instance on its way into the blob store, from a C-STORE or from a medium."""

import hashlib
import io
import threading
import time
from datetime import UTC, datetime, timedelta

from dimsehub.archive import blob_names
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, text, to_attributes
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.status import Refusal
from dimsehub.events import InstanceReceived
from dimsehub.platform.ports.blobs import BlobStore, Draft, disk_errors

_OWN_UIDS = ("SOPClassUID", "SOPInstanceUID")
_ALL_UIDS = (*_OWN_UIDS, "StudyInstanceUID", "SeriesInstanceUID")
_UID_TAGS = frozenset(map(tag_of, _ALL_UIDS))


class Arrivals:
    def __init__(self) -> None:
        self._latest = 0

    def now(self) -> datetime:
        """Never the same twice, and never backwards: it keeps the names of files apart."""
        self._latest = max(time.time_ns() // 1000, self._latest + 1)
        return datetime.fromtimestamp(0, UTC) + timedelta(microseconds=self._latest)


class Intake:
    """Every method blocks."""

    def __init__(
        self,
        blobs: BlobStore,
        meta: FileMeta,
        received_at: datetime,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        self._limits = limits
        self._blobs, self._meta, self._received_at = blobs, meta, received_at
        self._prefix = meta.encode()
        self._digest = hashlib.sha256()
        self.size = 0
        self._draft: Draft | None = None
        self._in_use = threading.Lock()  # a write that has timed out may still be running

    def write(self, piece: bytes) -> Draft:
        if self.size + len(piece) > self._limits.instance_size:
            raise Refusal(status.CANNOT_UNDERSTAND, "It is larger than `limits.instance_size`")
        with self._in_use:
            if self._draft is None:
                self._draft, piece = self._blobs.draft(), self._prefix + piece
            self._draft.write(piece)
            self._digest.update(piece)
            self.size += len(piece)
            return self._draft

    def finish(self, piece: bytes) -> InstanceReceived:
        """Write the last piece, check the whole and flush it. The event is still to be logged."""
        is_whole, meta = self._draft is None, self._meta
        draft = self.write(piece)
        with self._in_use, disk_errors():
            file = io.BytesIO(piece) if is_whole else draft.file
            file.seek(0 if is_whole else len(self._prefix))
            elements = read_data_set(
                file, meta.transfer_syntax, wanted=_UID_TAGS, limits=self._limits
            )
            exam = _check_uids(to_attributes(elements, meta.transfer_syntax), meta)
            key = blob_names.blob_key(
                blob_names.key_prefix(self._received_at), self._digest.hexdigest()
            )
            draft.keep(key)
            draft.close()
        copy = Copy(
            sop_class_uid=meta.sop_class_uid,
            sop_instance_uid=meta.sop_instance_uid,
            transfer_syntax_uid=meta.transfer_syntax,
            blob_key=key,
            sha256=self._digest.hexdigest(),
            size=self.size,
            data_offset=len(self._prefix),
        )
        return InstanceReceived(
            correlation_id=exam,
            instance=copy,
            calling_ae=meta.sending_ae,
            called_ae=meta.receiving_ae,
        )

    def close(self) -> None:
        with self._in_use:
            if self._draft:
                self._draft.close()


def _check_uids(found: Attributes, meta: FileMeta) -> str:
    """Return the UID that names the exam."""
    has_patient = meta.sop_class_uid not in uids.NON_PATIENT_CLASSES
    for keyword in _ALL_UIDS if has_patient else _OWN_UIDS:
        if not uids.is_usable(text(found, keyword)):
            raise no_uid(keyword)
    for keyword, announced in zip(
        _OWN_UIDS, (meta.sop_class_uid, meta.sop_instance_uid), strict=True
    ):
        if text(found, keyword) != announced:
            comment = f"{keyword} differs from the one in the command"
            raise Refusal(status.DOES_NOT_MATCH_SOP_CLASS, comment, [tag_of(keyword)])
    return text(found, "StudyInstanceUID") if has_patient else meta.sop_instance_uid


def no_uid(keyword: str) -> Refusal:
    comment = f"{keyword} is missing or is no UID"
    return Refusal(status.DOES_NOT_MATCH_SOP_CLASS, comment, [tag_of(keyword)])
