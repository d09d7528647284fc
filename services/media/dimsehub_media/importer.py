"""This module imports the instances on an uploaded medium.

Each one is handled like a C-STORE: it is written, checked, flushed and published as an event before
the response reports it as imported.
"""

import asyncio
import tempfile
from collections.abc import AsyncGenerator, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import IO

from dimsehub.archive.intake import ArrivalClock, Intake
from dimsehub.contracts.calls.media import ImportedFile, MediaImportRequest
from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.codecs.transcode import transcode
from dimsehub.dicom.coercion import coerce
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.part10 import identify_instance
from dimsehub.errors import DimsehubError, Unavailable, UsageError, describe
from dimsehub.events import InstanceReceived
from dimsehub.platform.audit.dimse import record_arrival
from dimsehub.platform.ports.blobs import BlobStore, disk_errors
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.settings import SettingsSource
from dimsehub_media.containers.entries import UnreadableMedia, file_entries
from dimsehub_media.filesets.scan import FoundInstance, ScanResult, scan_entries

CALLING_AE = "MEDIA"

_MAX_IN_MEMORY = 16 << 20
_READ_SIZE = 1 << 20


class Importer:
    """An Importer handles the `import` call."""

    def __init__(self, source: SettingsSource, blobs: BlobStore, event_log: EventLog) -> None:
        self._source = source
        self._blobs = blobs
        self._limits = source.current.limits.for_services()
        self._event_log = event_log
        self._arrival_clock = ArrivalClock()

    async def import_upload(self, request: MediaImportRequest) -> AsyncGenerator[ImportedFile]:
        """Store the instances in the upload, and yield the result for each file."""
        if request.issuer and not request.patient_id:
            raise UsageError("An issuer can be given only together with a patient ID.")
        with tempfile.SpooledTemporaryFile(_MAX_IN_MEMORY) as upload:
            async for piece in request.content:
                with disk_errors():
                    upload.write(piece)
            found = await asyncio.to_thread(self._scan, upload, request)
            for problem in found.problems:
                yield ImportedFile(file=_printable(problem.path), reason=problem.reason)
            for each in found.instances:
                yield await self._import(each, request)

    def _scan(self, upload: IO[bytes], request: MediaImportRequest) -> ScanResult:
        try:
            entries = file_entries(upload, "The upload", self._source.current.media.unpack_limit)
        except UnreadableMedia as error:
            raise UsageError(str(error)) from None
        found = scan_entries(entries, limits=self._limits).of_studies(request.studies)
        if not (found.instances or found.problems):
            raise UsageError(
                "The upload is not a DICOM instance, and not a ZIP or ISO image that contains one."
            )
        if request.patient_id:
            found.check_one_patient()
        return found

    async def _import(self, found: FoundInstance, request: MediaImportRequest) -> ImportedFile:
        name = _printable(found.entry.path)
        try:
            event = await asyncio.to_thread(self._store, found, request, self._arrival_clock.now())
        except Unavailable:
            raise
        except DimsehubError as error:
            return ImportedFile(file=name, reason=describe(error))
        await self._event_log.append([event.to_record()])
        record_arrival("import", event)
        return ImportedFile(file=name, sop_instance_uid=event.instance.sop_instance_uid)

    def _store(
        self, found: FoundInstance, request: MediaImportRequest, now: datetime
    ) -> InstanceReceived:
        with found.entry.open() as file:
            meta, _ = identify_instance(file, read_to_end=False, limits=self._limits)
            if not uids.is_storage_class(meta.sop_class_uid):
                raise UnreadableMedia(
                    f"{uids.uid_name(meta.sop_class_uid)} is not a storage SOP class"
                )
            if meta.transfer_syntax not in uids.TRANSFER_SYNTAXES:
                raise UnreadableMedia(
                    f"The hub does not know the transfer syntax {meta.transfer_syntax}"
                )
            meta = replace(
                meta, sending_ae=CALLING_AE, receiving_ae=self._source.current.dicom.ae_title
            )
            changes = _patient_id_changes(found.header, request)
            with closing(Intake(self._blobs, meta, now, limits=self._limits)) as intake:
                for piece in _read_data_set(file, meta.transfer_syntax, changes, now, self._limits):
                    intake.write(piece)
                return intake.finish(b"")


def _patient_id_changes(header: Attributes, request: MediaImportRequest) -> dict[str, str | None]:
    """Return the changes that give an instance the requested patient ID.

    The old issuer is always removed, because it did not issue the new ID.
    """
    local = {"PatientID": request.patient_id, "IssuerOfPatientID": request.issuer}
    is_same = all(text(header, keyword) == (value or "") for keyword, value in local.items())
    if is_same or not (request.patient_id and header.get("StudyInstanceUID")):
        return {}
    return local | {"IssuerOfPatientIDQualifiersSequence": None}


def _read_data_set(
    file: IO[bytes], syntax: str, changes: dict[str, str | None], now: datetime, limits: Limits
) -> Iterator[bytes]:
    """Yield the data set in pieces, with the changes applied."""
    with tempfile.SpooledTemporaryFile(_MAX_IN_MEMORY) as changed:
        if changes:
            with disk_errors():
                edit = partial(coerce, values=changes, when=now.astimezone())
                transcode(file, syntax, changed, syntax, edit=edit, limits=limits)
            changed.seek(0)
        yield from iter(partial((changed if changes else file).read, _READ_SIZE), b"")


def _printable(path: str) -> str:
    return path.encode(errors="replace").decode()
