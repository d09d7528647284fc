"""Writing an incoming instance to the blob store, from a C-STORE, a medium or DICOMweb."""

import hashlib
import io
import threading
import time
from datetime import UTC, datetime, timedelta

from prometheus_client import Counter

from dimsehub.archive import blob_names
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, text, to_attributes
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.status import DimseFailure
from dimsehub.events import InstanceReceived
from dimsehub.platform.ports.blobs import BlobDraft, BlobStore, disk_errors

RECEIVED_BYTES = Counter("dimsehub_received_bytes_total", "Bytes of acknowledged instances.")

# Bytes per second. The timeout for flushing an instance grows by its size divided by this.
MIN_FLUSH_RATE = 5 << 20

_SOP_UIDS = ("SOPClassUID", "SOPInstanceUID")
_ALL_UIDS = (*_SOP_UIDS, "StudyInstanceUID", "SeriesInstanceUID")
_UID_TAGS = frozenset(map(tag_of, _ALL_UIDS))


class ArrivalClock:
    """The clock that gives each instance its time of arrival, which is part of its blob key."""

    def __init__(self) -> None:
        self._latest = 0

    def now(self) -> datetime:
        """Return the current time, but always a later one than the previous call returned."""
        self._latest = max(time.time_ns() // 1000, self._latest + 1)
        return datetime.fromtimestamp(0, UTC) + timedelta(microseconds=self._latest)


class Intake:
    """Writes one instance to the blob store, piece by piece. Every method does blocking I/O."""

    def __init__(
        self,
        blobs: BlobStore,
        meta: FileMeta,
        received_at: datetime,
        limits: Limits = DEFAULT_LIMITS,
        study_uid: str | None = None,
    ) -> None:
        """With a `study_uid`, an instance of any other study is refused."""
        self._study_uid = study_uid
        self.header: Attributes = {}  # the instance's UIDs, once `finish` has read them
        self._limits = limits
        self._blobs = blobs
        self._meta = meta
        self._received_at = received_at
        self._prefix = meta.encode()
        self._digest = hashlib.sha256()
        self.size = 0
        self._draft: BlobDraft | None = None
        self._lock = threading.Lock()  # a write that has timed out may still be running

    def write(self, piece: bytes) -> BlobDraft:
        """Append a piece of the data set. The first call also writes the file meta information."""
        if self.size + len(piece) > self._limits.instance_size:
            raise DimseFailure(
                status.CANNOT_UNDERSTAND, "The instance is larger than `limits.instance_size`"
            )
        with self._lock:
            if self._draft is None:
                self._draft = self._blobs.draft()
                piece = self._prefix + piece
            self._draft.write(piece)
            self._digest.update(piece)
            self.size += len(piece)
            return self._draft

    def finish(self, piece: bytes) -> InstanceReceived:
        """Write the last piece, check the UIDs and make the blob durable.

        The caller must append the returned event to the event log before it acknowledges the
        instance.
        """
        meta = self._meta
        is_single_piece = self._draft is None  # then it is parsed from memory, which saves a read
        draft = self.write(piece)
        with self._lock, disk_errors():
            file = io.BytesIO(piece) if is_single_piece else draft.file
            file.seek(0 if is_single_piece else len(self._prefix))
            elements = read_data_set(
                file, meta.transfer_syntax, wanted=_UID_TAGS, limits=self._limits
            )
            self.header = to_attributes(elements, meta.transfer_syntax)
            correlation_id = _check_uids(self.header, meta)
            if self._study_uid not in (None, text(self.header, "StudyInstanceUID")):
                raise DimseFailure(status.WRONG_STUDY, "The instance belongs to another study")
            key = blob_names.blob_key(
                blob_names.key_prefix(self._received_at), self._digest.hexdigest()
            )
            draft.keep(key)
            draft.close()
        version = StoredVersion(
            sop_class_uid=meta.sop_class_uid,
            sop_instance_uid=meta.sop_instance_uid,
            transfer_syntax_uid=meta.transfer_syntax,
            blob_key=key,
            sha256=self._digest.hexdigest(),
            size=self.size,
            data_offset=len(self._prefix),
        )
        return InstanceReceived(
            correlation_id=correlation_id,
            instance=version,
            calling_ae=meta.sending_ae,
            called_ae=meta.receiving_ae,
        )

    def close(self) -> None:
        """Release the draft. Unless `finish` has succeeded, what was written is discarded."""
        with self._lock:
            if self._draft:
                self._draft.close()


def _check_uids(attributes: Attributes, meta: FileMeta) -> str:
    """Raise `DimseFailure` if a UID is missing or differs from the command.

    Returns the correlation ID: the Study Instance UID, or the SOP Instance UID of an object that
    belongs to no patient.
    """
    has_patient = meta.sop_class_uid not in uids.NON_PATIENT_CLASSES
    for keyword in _ALL_UIDS if has_patient else _SOP_UIDS:
        if not uids.is_usable_uid(text(attributes, keyword)):
            raise invalid_uid_refusal(keyword)
    in_command = {"SOPClassUID": meta.sop_class_uid, "SOPInstanceUID": meta.sop_instance_uid}
    for keyword, announced in in_command.items():
        if text(attributes, keyword) != announced:
            comment = f"{keyword} differs from the one in the command"
            raise DimseFailure(status.DOES_NOT_MATCH_SOP_CLASS, comment, [tag_of(keyword)])
    return text(attributes, "StudyInstanceUID") if has_patient else meta.sop_instance_uid


def invalid_uid_refusal(keyword: str) -> DimseFailure:
    comment = f"{keyword} is missing or is not a UID"
    return DimseFailure(status.DOES_NOT_MATCH_SOP_CLASS, comment, [tag_of(keyword)])
