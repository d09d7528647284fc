"""Store what is on a medium as a C-STORE does: write, check, flush, announce, and then answer."""

import asyncio
import tempfile
from collections.abc import AsyncGenerator, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import IO

from dimsehub.archive.intake import Arrivals, Intake
from dimsehub.contracts.calls.media import Import, Imported
from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.codecs.transcode import transcode
from dimsehub.dicom.coercion import coerce
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.part10 import identify
from dimsehub.errors import DimsehubError, Unavailable, UsageError, describe
from dimsehub.events import InstanceReceived
from dimsehub.platform.audit.dimse import record_arrival
from dimsehub.platform.ports.blobs import BlobStore, disk_errors
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.settings import SettingsSource
from dimsehub_media.carriers.reading import Unreadable, file_entries
from dimsehub_media.filesets.survey import Found, Survey, survey

CALLER = "MEDIA"

_IN_MEMORY, _PIECE = 16 << 20, 1 << 20


class Importer:
    def __init__(self, source: SettingsSource, blobs: BlobStore, log: EventLog) -> None:
        self._source, self._blobs, self._log, self._arrivals = source, blobs, log, Arrivals()

        self._limits = source.current.limits.for_services()

    async def take(self, question: Import) -> AsyncGenerator[Imported]:
        if question.issuer and not question.patient_id:
            raise UsageError("An issuer goes with a patient ID.")
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as upload:
            async for piece in question.content:
                with disk_errors():
                    upload.write(piece)
            found = await asyncio.to_thread(self._survey, upload, question)
            for problem in found.problems:
                yield Imported(file=_printable(problem.path), reason=problem.reason)
            for each in found.instances:
                yield await self._import(each, question)

    def _survey(self, upload: IO[bytes], question: Import) -> Survey:
        try:
            entries = file_entries(upload, "The upload", self._source.current.media.unpack_limit)
        except Unreadable as error:
            raise UsageError(str(error)) from None
        found = survey(entries, limits=self._limits).of_studies(question.studies)
        if not (found.instances or found.problems):
            raise UsageError("The upload is no DICOM instance, and no ZIP or ISO image with one.")
        if question.patient_id:
            found.check_one_patient()
        return found

    async def _import(self, found: Found, question: Import) -> Imported:
        name = _printable(found.entry.path)
        try:
            event = await asyncio.to_thread(self._store, found, question, self._arrivals.now())
        except Unavailable:
            raise
        except DimsehubError as error:
            return Imported(file=name, reason=describe(error))
        await self._log.append([event.to_record()])
        record_arrival("import", event)
        return Imported(file=name, sop_instance_uid=event.instance.sop_instance_uid)

    def _store(self, found: Found, question: Import, now: datetime) -> InstanceReceived:
        with found.entry.open() as file:
            meta, _ = identify(file, to_its_end=False, limits=self._limits)
            if not uids.is_storage_class(meta.sop_class_uid):
                raise Unreadable(
                    f"{uids.name_of(meta.sop_class_uid)} is not a class that is stored"
                )
            if meta.transfer_syntax not in uids.TRANSFER_SYNTAXES:
                raise Unreadable(
                    f"The hub does not know the transfer syntax {meta.transfer_syntax}"
                )
            meta = replace(
                meta, sending_ae=CALLER, receiving_ae=self._source.current.dicom.ae_title
            )
            with closing(Intake(self._blobs, meta, now, limits=self._limits)) as intake:
                for piece in _data_set(
                    file, meta.transfer_syntax, _changes(found.header, question), now, self._limits
                ):
                    intake.write(piece)
                return intake.finish(b"")


def _changes(header: Attributes, question: Import) -> dict[str, str | None]:
    """The old issuer goes too, since it did not issue the new ID."""
    local = {"PatientID": question.patient_id, "IssuerOfPatientID": question.issuer}
    is_same = all(text(header, keyword) == (value or "") for keyword, value in local.items())
    if is_same or not (question.patient_id and header.get("StudyInstanceUID")):
        return {}
    return local | {"IssuerOfPatientIDQualifiersSequence": None}


def _data_set(
    file: IO[bytes], syntax: str, changes: dict[str, str | None], now: datetime, limits: Limits
) -> Iterator[bytes]:
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as changed:
        if changes:
            with disk_errors():
                edit = partial(coerce, values=changes, when=now.astimezone())
                transcode(file, syntax, changed, syntax, edit=edit, limits=limits)
            changed.seek(0)
        yield from iter(partial((changed if changes else file).read, _PIECE), b"")


def _printable(path: str) -> str:
    return path.encode(errors="replace").decode()
