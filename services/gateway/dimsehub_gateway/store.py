"""C-STORE: write, check, flush, announce, and only then answer (PS3.4 Annex B)."""

import asyncio
import hashlib
import io
import threading
import time
from datetime import UTC, datetime, timedelta
from functools import partial

import structlog
from prometheus_client import Counter

from dimsehub import archive
from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, text, to_attributes
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.net.association import Request
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.status import Refusal
from dimsehub.errors import OutOfSpace, Unavailable
from dimsehub.events import InstanceReceived
from dimsehub.ports.blobs import BlobStore, Draft, disk_errors
from dimsehub.ports.log import EventLog
from dimsehub.threads import Threads

log = structlog.get_logger()

RECEIVED_BYTES = Counter("dimsehub_received_bytes_total", "Bytes of acknowledged instances.")

_OWN_UIDS = ("SOPClassUID", "SOPInstanceUID")
_ALL_UIDS = (*_OWN_UIDS, "StudyInstanceUID", "SeriesInstanceUID")
_UID_TAGS = frozenset(map(tag_of, _ALL_UIDS))
SLOWEST_RATE = 5 << 20  # bytes a second: a long instance gets this much more time to be kept


class StoreProvider:
    def __init__(self, blobs: BlobStore, event_log: EventLog) -> None:
        self._blobs, self._log = blobs, event_log
        self._threads = Threads(64, "store")  # they mostly wait for flushes, side by side
        self._latest = 0

    async def __call__(self, request: Request) -> None:
        intake = _Intake(self._blobs, _file_meta(request), self._now())
        patience = request.association.timeouts.store
        try:
            event = await intake.receive(request, self._threads, patience)
            async with asyncio.timeout(patience):
                await self._log.append([event.to_record()])
        except OutOfSpace as error:
            raise Refusal(status.OUT_OF_RESOURCES, str(error)) from error
        except (Unavailable, TimeoutError) as error:
            log.error("cannot store", reason=str(error) or f"no answer in {patience:g} s")
            raise Refusal(
                status.OUT_OF_RESOURCES, "Storage is unavailable; send again later"
            ) from error
        RECEIVED_BYTES.inc(event.instance.size)
        log.debug(
            "instance stored",
            correlation_id=event.correlation_id,
            sop_instance_uid=event.instance.sop_instance_uid,
        )
        await request.respond(status.SUCCESS)

    def _now(self) -> datetime:
        """Never the same twice, and never backwards: the order of copies rests on it."""
        self._latest = max(time.time_ns() // 1000, self._latest + 1)
        return datetime.fromtimestamp(0, UTC) + timedelta(microseconds=self._latest)


class _Intake:
    """One instance on its way into the blob store. Most take one trip to a thread."""

    def __init__(self, blobs: BlobStore, meta: FileMeta, received_at: datetime) -> None:
        self._blobs, self._meta, self._received_at = blobs, meta, received_at
        self._prefix = meta.encode()
        self._digest = hashlib.sha256()
        self._size = 0
        self._draft: Draft | None = None
        self._in_use = threading.Lock()  # a write that has timed out may still be running

    async def receive(
        self, request: Request, threads: Threads, patience: float
    ) -> InstanceReceived:
        try:
            async for piece, last in request.data.pieces():
                if last:
                    break
                async with asyncio.timeout(patience):
                    await threads.run(partial(self._write, piece))
            async with asyncio.timeout(patience + self._size / SLOWEST_RATE):
                return await threads.run(partial(self._finish, piece))
        except BaseException:
            threads.run(self._close)
            raise

    def _write(self, piece: bytes) -> Draft:
        with self._in_use:
            if self._draft is None:
                self._draft, piece = self._blobs.draft(), self._prefix + piece
            self._draft.write(piece)
            self._digest.update(piece)
            self._size += len(piece)
            return self._draft

    def _finish(self, piece: bytes) -> InstanceReceived:
        is_whole, meta = self._draft is None, self._meta
        draft = self._write(piece)
        with self._in_use, disk_errors():
            file = io.BytesIO(piece) if is_whole else draft.file
            file.seek(0 if is_whole else len(self._prefix))
            elements = read_data_set(file, meta.transfer_syntax, wanted=_UID_TAGS)
            exam = _check_uids(to_attributes(elements, meta.transfer_syntax), meta)
            key = archive.blob_key(archive.key_prefix(self._received_at), self._digest.hexdigest())
            draft.keep(key)
            draft.close()
        copy = archive.Copy(
            sop_class_uid=meta.sop_class_uid,
            sop_instance_uid=meta.sop_instance_uid,
            transfer_syntax_uid=meta.transfer_syntax,
            blob_key=key,
            sha256=self._digest.hexdigest(),
            size=self._size,
            data_offset=len(self._prefix),
        )
        return InstanceReceived(
            correlation_id=exam,
            instance=copy,
            calling_ae=meta.sending_ae,
            called_ae=meta.receiving_ae,
        )

    def _close(self) -> None:
        with self._in_use:
            if self._draft:
                self._draft.close()


def _file_meta(request: Request) -> FileMeta:
    command, agreement = request.command, request.association.agreement
    if command.sop_class_uid != request.context.abstract_syntax:
        raise Refusal(status.SOP_CLASS_NOT_SUPPORTED, "SOP class is not that of its context")
    if not uids.is_usable(command.sop_instance_uid or ""):
        raise _no_uid("AffectedSOPInstanceUID")
    return FileMeta(
        request.context.abstract_syntax,
        command.sop_instance_uid or "",
        request.context.transfer_syntax,
        agreement.calling_ae,
        agreement.called_ae,
    )


def _check_uids(found: Attributes, meta: FileMeta) -> str:
    """Return the UID that names the exam."""
    has_patient = meta.sop_class_uid not in uids.NON_PATIENT_CLASSES
    for keyword in _ALL_UIDS if has_patient else _OWN_UIDS:
        if not uids.is_usable(text(found, keyword)):
            raise _no_uid(keyword)
    for keyword, announced in zip(
        _OWN_UIDS, (meta.sop_class_uid, meta.sop_instance_uid), strict=True
    ):
        if text(found, keyword) != announced:
            comment = f"{keyword} differs from the one in the command"
            raise Refusal(status.DOES_NOT_MATCH_SOP_CLASS, comment, [tag_of(keyword)])
    return text(found, "StudyInstanceUID") if has_patient else meta.sop_instance_uid


def _no_uid(keyword: str) -> Refusal:
    comment = f"{keyword} is missing or is no UID"
    return Refusal(status.DOES_NOT_MATCH_SOP_CLASS, comment, [tag_of(keyword)])
