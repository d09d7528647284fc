"""This module handles the calls that print stored or uploaded images: one print for each study."""

import asyncio
import re
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, closing, suppress
from functools import partial
from itertools import groupby

from dimsehub.contracts.call import Calls, Handlers
from dimsehub.contracts.calls import printing as calls
from dimsehub.contracts.calls.printing import Laid, PrintImages, PrintView
from dimsehub.contracts.calls.storage import FIND, LOCATE, Query
from dimsehub.contracts.calls.storage_client import report_unreadable
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.display import PRESENTATION_CLASS, PresentationState
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.printing.film import SPOOL_FOLDER, PrintJob
from dimsehub.dicom.query.models import Level
from dimsehub.errors import DimsehubError, Unavailable, UsageError
from dimsehub.platform.audit import Entry, Party, Study, record
from dimsehub.platform.ports.blobs import UnreadableBlob, keep_blob, new_blob_key
from dimsehub.settings import Printer
from dimsehub.util.ids import new_id
from dimsehub_print.composition.film_builder import (
    FilmBuilder,
    SourceInstance,
    choose_layout,
    requested_film_attributes,
)
from dimsehub_print.outputs.archive import find_study
from dimsehub_print.rendering.pool import RenderPool
from dimsehub_print.spooler import Print, Spooler, outputs_for
from dimsehub_print.views import read_view

UPLOAD_FOLDER = "uploads"


class CompositionApi:
    """This class handles the calls `upload` and `print`, which `dimsehub print` makes."""

    def __init__(self, spooler: Spooler, render_pool: RenderPool, storage: Calls) -> None:
        self._spooler = spooler
        self._render_pool = render_pool
        self._storage = storage
        self._blobs = render_pool.blobs
        self._limits = render_pool.limits

    def handlers(self) -> Handlers:
        return calls.UPLOAD.handled_by(self._upload) | calls.PRINT.handled_by(self._print)

    async def _upload(self, request: calls.Upload) -> AsyncGenerator[calls.Uploaded]:
        key = new_blob_key(UPLOAD_FOLDER)
        await asyncio.to_thread(keep_blob, self._blobs, key, request.content)
        yield calls.Uploaded(key=key)

    async def _print(self, request: PrintImages) -> AsyncGenerator[Laid]:
        if not all(re.fullmatch(rf"{UPLOAD_FOLDER}/\d+-\w+", key) for key in request.uploads):
            raise UsageError("`uploads` accepts only the keys that the call print/upload returned.")
        try:
            async with aclosing(self._compose(request)) as updates:
                async for update in updates:
                    yield update
        except UnreadableBlob as error:
            await report_unreadable(self._storage, [error.blob_key])
            raise
        finally:
            with suppress(Unavailable):  # Pruning deletes any upload that is left.
                for key in request.uploads:
                    await asyncio.to_thread(self._blobs.delete, key)

    async def _compose(self, request: PrintImages) -> AsyncGenerator[Laid]:
        """Lay out and queue the prints. An update for each instance keeps the call alive."""
        settings = self._spooler.source.current
        film_attributes = requested_film_attributes(request)
        destination = request.to or settings.dicom.ae_title
        outputs_for(settings, destination)  # This raises early for an unknown destination.
        printer = settings.printer(destination)

        keys = await self._locate_instances(request)
        keys += request.uploads
        keys += await self._locate_presentation_states(request)
        images: list[SourceInstance] = []
        states: list[PresentationState] = []
        for key in dict.fromkeys(keys):
            instance = await asyncio.to_thread(SourceInstance.read, self._blobs, key, self._limits)
            skip_message = None
            if instance.is_image:
                images.append(instance)
            elif not instance.is_presentation_state:
                skip_message = instance.skip_message("it is not an image")
            elif request.presentation_states:
                read = partial(instance.read_presentation_state, self._blobs, self._limits)
                try:
                    states.append(await asyncio.to_thread(read))
                except MalformedDataSet as error:
                    skip_message = instance.skip_message(str(error))
            if not instance.header:
                await report_unreadable(self._storage, [key])
            yield Laid(left_out=skip_message)

        if request.archive:  # Fail before anything is printed if the hub lacks one of the studies.
            for study, patient_id in {image.study_and_patient for image in images}:
                await find_study(self._storage, study, patient_id)

        has_queued = False
        images.sort(key=lambda image: image.sort_key)
        for _, group in groupby(images, key=lambda image: image.study_and_patient):
            study_images = list(group)
            frames = sum(len(image.frames_to_print(request.all_frames)) for image in study_images)
            blank_film = printer.blank_film(film_attributes)
            choose_layout(blank_film, frames)
            with closing(await asyncio.to_thread(self._blobs.draft)) as spool:
                builder = FilmBuilder(blank_film, spool, request, self._render_pool)
                for image in study_images:
                    skip_message = await self._render_pool.run(partial(builder.add, image, states))
                    if skip_message:
                        await report_unreadable(self._storage, [image.blob_key])
                    yield Laid(left_out=skip_message)
                if not builder.films:
                    continue
                spool_key = new_blob_key(SPOOL_FOLDER)
                await asyncio.to_thread(spool.keep, spool_key)
            session = _film_session(request, printer)
            content = PrintJob(session=session, films=builder.films, spool=spool_key)
            view = await self._queue(content, study_images[0], destination, archive=request.archive)
            yield Laid(queued=view)
            has_queued = True
        if not has_queued:
            raise DimsehubError("None of the instances is an image that can be printed.")

    async def _queue(
        self, content: PrintJob, first_image: SourceInstance, destination: str, *, archive: bool
    ) -> PrintView:
        """Record the export in the audit trail, and give the print to the spooler."""
        study, patient_id = first_image.study_and_patient
        patient_name = text(first_image.header, "PatientName")
        studies = {study: Study(patient_id=patient_id, patient_name=patient_name)}
        record(Entry(kind="export", peer=Party(name=destination), studies=studies, detail="Film"))
        print_ = Print(
            id=new_id().hex[-12:],
            created_at=time.time(),
            peer="",
            printer=destination,
            study=study,
            content=content,
            patient_id=patient_id,
            patient_name=patient_name,
        )
        await self._spooler.add(print_, archive=archive)
        return await self._spooler.tables.read(partial(read_view, print_id=print_.id))

    async def _locate_instances(self, request: PrintImages) -> list[str]:
        """Return the blob keys of the requested series or, if there are none, of the studies."""
        level = Level.SERIES if request.series else Level.STUDY
        blob_keys = []
        for uid in request.series or request.studies:
            identifier: Attributes = {"StudyInstanceUID": "\\".join(request.studies)}
            identifier[level.unique_key] = uid
            query = Query(level=level, keys=identifier, patient_id=request.patient_id)
            pages = [page async for page in self._storage.ask(LOCATE, query)]
            if any(page.index_is_behind for page in pages):
                raise Unavailable("The index is behind, so some images might be left out")
            located = [instance.blob_key for page in pages for instance in page.instances]
            if not located:
                owner = "The hub" if request.patient_id is None else "That patient"
                raise UsageError(
                    f"{owner} has no {level.lower()} {uid}. `dimsehub find` lists the UIDs."
                )
            blob_keys += located
        return blob_keys

    async def _locate_presentation_states(self, request: PrintImages) -> list[str]:
        """Return the blob keys of the presentation states in the studies of the requested series.

        A presentation state is in a series of its own, so a request for a series misses it.
        """
        if not (request.series and request.presentation_states):
            return []
        identifier: Attributes = {
            "SeriesInstanceUID": "\\".join(request.series),
            "StudyInstanceUID": "",
        }
        studies: set[str] = set()
        async for page in self._storage.ask(FIND, Query(level=Level.SERIES, keys=identifier)):
            studies.update(text(match, "StudyInstanceUID") for match in page.matches)
        query = Query(level=Level.STUDY, keys={"StudyInstanceUID": "\\".join(sorted(studies))})
        return [
            instance.blob_key
            async for page in self._storage.ask(LOCATE, query)
            for instance in page.instances
            if instance.sop_class_uid == PRESENTATION_CLASS
        ]


def _film_session(request: PrintImages, printer: Printer) -> dict[str, str]:
    session = {"NumberOfCopies": str(request.copies), "PrintPriority": request.priority.upper()}
    configured = printer.values(only_set=True)
    if "MediumType" in configured:
        session["MediumType"] = configured["MediumType"]
    return session
