"""The calls that make prints of stored or uploaded images: one for each study."""

import asyncio
import re
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, closing, suppress
from functools import partial
from itertools import groupby

from dimsehub.contracts.call import Calls, Handlers
from dimsehub.contracts.calls import printing as calls
from dimsehub.contracts.calls.printing import Laid, PrintImages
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
from dimsehub.util.ids import new_id
from dimsehub_print.darkroom import Darkroom
from dimsehub_print.outputs.archive import study_of
from dimsehub_print.overseeing import view_of
from dimsehub_print.sheets import Image, Sheets, chosen_values, left_out, with_layout
from dimsehub_print.spooler import Print, Spooler, outputs_of

UPLOAD_FOLDER = "uploads"


class Compositor:
    def __init__(self, spooler: Spooler, darkroom: Darkroom, storage: Calls) -> None:
        self._spooler = spooler
        self._darkroom = darkroom
        self._storage = storage
        self._blobs = darkroom.blobs

    def handlers(self) -> Handlers:
        return calls.UPLOAD.handled_by(self._upload) | calls.PRINT.handled_by(self._print)

    async def _upload(self, question: calls.Upload) -> AsyncGenerator[calls.Uploaded]:
        key = new_blob_key(UPLOAD_FOLDER)
        await asyncio.to_thread(keep_blob, self._blobs, key, question.content)
        yield calls.Uploaded(key=key)

    async def _print(self, question: PrintImages) -> AsyncGenerator[Laid]:
        if not all(re.fullmatch(rf"{UPLOAD_FOLDER}/\d+-\w+", key) for key in question.uploads):
            raise UsageError("`uploads` takes the keys that print/upload gave.")
        try:
            async with aclosing(self._lay_out(question)) as steps:
                async for step in steps:
                    yield step
        except UnreadableBlob as error:
            await report_unreadable(self._storage, [error.blob_key])
            raise
        finally:
            with suppress(Unavailable):  # or the sweep takes them
                for key in question.uploads:
                    await asyncio.to_thread(self._blobs.delete, key)

    async def _lay_out(self, question: PrintImages) -> AsyncGenerator[Laid]:
        settings, chosen = self._spooler.source.current, chosen_values(question)
        outputs_of(settings, destination := question.to or settings.dicom.ae_title)
        images, states, is_printed = [], list[PresentationState](), False
        keys = [*await self._stored(question), *question.uploads, *await self._states(question)]
        for key in dict.fromkeys(keys):
            image, problem = (
                await asyncio.to_thread(Image.read, self._blobs, key, self._darkroom.limits),
                None,
            )
            if text(image.header, "Rows"):
                images.append(image)
            elif not image.is_presentation_state:
                problem = left_out(image, "it is no image")
            elif question.presentation_states:
                try:
                    states.append(
                        await asyncio.to_thread(
                            image.as_presentation_state, self._blobs, self._darkroom.limits
                        )
                    )
                except MalformedDataSet as error:
                    problem = left_out(image, str(error))
            await report_unreadable(self._storage, [] if image.header else [key])
            yield Laid(left_out=problem)
        for study, patient_id in {image.study for image in images} if question.archive else ():
            await study_of(self._storage, study, patient_id)  # before anything is printed
        for (study, patient_id), group in groupby(
            sorted(images, key=lambda i: i.order), key=lambda i: i.study
        ):
            own = list(group)
            count = sum(len(image.frames(question.all_frames)) for image in own)
            blank = with_layout(settings.printer(destination).blank_film(chosen), count)
            with closing(await asyncio.to_thread(self._blobs.draft)) as draft:
                sheets = Sheets(blank, draft, question, self._darkroom)
                for image in own:
                    if why_not := await self._darkroom.run(partial(sheets.add, image, states)):
                        await report_unreadable(self._storage, [image.key])
                    yield Laid(left_out=why_not)
                if not sheets.films:
                    continue
                await asyncio.to_thread(draft.keep, key := new_blob_key(SPOOL_FOLDER))
            session = {
                "NumberOfCopies": str(question.copies),
                "PrintPriority": question.priority.upper(),
            }
            session |= {
                k: v
                for k, v in settings.printer(destination).values(only_set=True).items()
                if k == "MediumType"
            }
            content = PrintJob(session=session, films=sheets.films, spool=key)
            whose = Study(patient_id=patient_id, patient_name=text(own[0].header, "PatientName"))
            printer = Party(name=destination)
            record(Entry(kind="export", peer=printer, studies={study: whose}, detail="Film"))
            fresh = Print(
                new_id().hex[-12:],
                time.time(),
                "",
                destination,
                study,
                content,
                patient_id,
                whose.patient_name,
            )
            await self._spooler.add(fresh, archive=question.archive)
            yield Laid(queued=await self._spooler.tables.read(partial(view_of, print_id=fresh.id)))
            is_printed = True
        if not is_printed:
            raise DimsehubError("There is no image among them that can be printed.")

    async def _states(self, question: PrintImages) -> list[str]:
        """The presentation states for chosen series, which lie in other series of their studies."""
        if not (question.series and question.presentation_states):
            return []
        keys: Attributes = {"SeriesInstanceUID": "\\".join(question.series), "StudyInstanceUID": ""}
        found = self._storage.ask(FIND, Query(level=Level.SERIES, keys=keys))
        studies = {text(each, "StudyInstanceUID") async for page in found for each in page.matches}
        wanted = Query(level=Level.STUDY, keys={"StudyInstanceUID": "\\".join(sorted(studies))})
        return [
            copy.blob_key
            async for page in self._storage.ask(LOCATE, wanted)
            for copy in page.instances
            if copy.sop_class_uid == PRESENTATION_CLASS
        ]

    async def _stored(self, question: PrintImages) -> list[str]:
        """Series, if it names any, and those within its studies."""
        level, keys = Level.SERIES if question.series else Level.STUDY, []
        for uid in question.series or question.studies:
            wanted: Attributes = {
                "StudyInstanceUID": "\\".join(question.studies),
                level.unique_key: uid,
            }
            query = Query(level=level, keys=wanted, patient_id=question.patient_id)
            pages = [page async for page in self._storage.ask(LOCATE, query)]
            if any(page.index_is_behind for page in pages):
                raise Unavailable("The index is behind, so some images might be left out")
            if not (found := [copy.blob_key for page in pages for copy in page.instances]):
                who = "The hub" if question.patient_id is None else "That patient"
                raise UsageError(f"{who} has no {level.lower()} {uid}. `dimsehub find` lists them.")
            keys += found
        return keys
