"""Lay stored or uploaded images out on films: one print for each study."""

import asyncio
import re
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import groupby

from dimsehub.audit import Entry, Party, Study, record
from dimsehub.calls import printing as calls
from dimsehub.calls.printing import Laid, PrintImages
from dimsehub.calls.storage import LOCATE, Query
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text, to_attributes
from dimsehub.dicom.display import NotDisplayable, Window, shown_frames
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.part10 import syntax_of_file
from dimsehub.dicom.printing.film import (
    SPOOL_FOLDER,
    Film,
    ImageBox,
    Picture,
    PrintJob,
)
from dimsehub.dicom.printing.formats import display_format, film_size_id
from dimsehub.dicom.printing.layout import Layout
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.reader import read_data_set
from dimsehub.errors import DimsehubError, Unavailable, UsageError
from dimsehub.ids import new_id
from dimsehub.ports.blobs import Draft, disk_errors, new_blob_key
from dimsehub.ports.calls import Calls, Handlers
from dimsehub_print.captioning import CAPTION_KEYWORDS, GREY_BITS, captions, picture_for
from dimsehub_print.darkroom import Darkroom
from dimsehub_print.outputs.archive import study_of
from dimsehub_print.overseeing import view_of
from dimsehub_print.rendering.marks import Pixels
from dimsehub_print.spooler import Print, Spooler, outputs_of

UPLOAD_FOLDER = "uploads"

_KEYWORDS = (
    CHARACTER_SET,
    "SOPInstanceUID",
    "StudyInstanceUID",
    "SeriesInstanceUID",
    "Rows",
    *CAPTION_KEYWORDS,
)
_TAGS = frozenset(map(tag_of, _KEYWORDS))
_GRIDS = (
    (1, 1),
    (1, 2),
    (2, 2),
    (2, 3),
    (3, 3),
    (3, 4),
    (4, 4),
    (4, 5),
)  # columns and rows, upright
_MOST_FILMS = 200


@dataclass(frozen=True)
class _Image:
    key: str
    header: Attributes

    def frames(self, every: bool) -> range:
        count = max(_number(self.header, "NumberOfFrames"), 1)
        return range(count) if every else range(count // 2, count // 2 + 1)

    @property
    def study(self) -> tuple[str, str]:
        return text(self.header, "StudyInstanceUID"), text(self.header, "PatientID")

    @property
    def order(self) -> tuple[object, ...]:
        series = _number(self.header, "SeriesNumber"), text(self.header, "SeriesInstanceUID")
        return *self.study, *series, _number(self.header, "InstanceNumber"), self.key


class Compositor:
    def __init__(self, spooler: Spooler, darkroom: Darkroom, storage: Calls) -> None:
        self._spooler = spooler
        self._darkroom = darkroom
        self._storage = storage
        self._blobs = darkroom.blobs

    def handlers(self) -> Handlers:
        return calls.UPLOAD.handled_by(self._upload) | calls.PRINT.handled_by(self._print)

    async def _upload(self, question: calls.Upload) -> AsyncGenerator[calls.Uploaded]:
        def keep() -> str:
            with closing(self._blobs.draft()) as draft:
                draft.write(question.content)
                draft.keep(key := new_blob_key(UPLOAD_FOLDER))
            return key

        yield calls.Uploaded(key=await asyncio.to_thread(keep))

    async def _print(self, question: PrintImages) -> AsyncGenerator[Laid]:
        if not all(re.fullmatch(rf"{UPLOAD_FOLDER}/\d+-\w+", key) for key in question.uploads):
            raise UsageError("`uploads` takes the keys that print/upload gave.")
        try:
            async with aclosing(self._lay_out(question)) as steps:
                async for step in steps:
                    yield step
        finally:
            with suppress(Unavailable):  # or the sweep takes them
                for key in question.uploads:
                    await asyncio.to_thread(self._blobs.delete, key)

    async def _lay_out(self, question: PrintImages) -> AsyncGenerator[Laid]:
        settings, chosen = self._spooler.source.current, _chosen(question)
        outputs_of(settings, destination := question.to or settings.dicom.ae_title)
        images, is_printed = [], False
        for key in dict.fromkeys([*await self._stored(question), *question.uploads]):
            image = await asyncio.to_thread(self._image, key)
            images += [image] if text(image.header, "Rows") else []
            yield Laid(
                left_out=None if text(image.header, "Rows") else _left_out(image, "it is no image")
            )
        for study in {image.study[0] for image in images} if question.archive else ():
            await study_of(self._storage, study)  # before anything is printed
        for (study, patient_id), group in groupby(
            sorted(images, key=lambda i: i.order), key=lambda i: i.study
        ):
            own = list(group)
            count = sum(len(image.frames(question.all_frames)) for image in own)
            blank = _blank(settings.printer(destination).blank_film(chosen), count)
            with closing(await asyncio.to_thread(self._blobs.draft)) as draft:
                sheets = _Sheets(blank, draft, question, self._darkroom)
                for image in own:
                    yield Laid(left_out=await self._darkroom.run(partial(sheets.add, image)))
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
            fresh = Print(new_id().hex[-12:], time.time(), "", destination, study, content)
            await self._spooler.add(fresh, archive=question.archive)
            yield Laid(queued=await self._spooler.tables.read(partial(view_of, print_id=fresh.id)))
            is_printed = True
        if not is_printed:
            raise DimsehubError("There is no image among them that can be printed.")

    async def _stored(self, question: PrintImages) -> list[str]:
        """Series, if it names any, and those within its studies."""
        level, keys = Level.SERIES if question.series else Level.STUDY, []
        for uid in question.series or question.studies:
            wanted: Attributes = {
                "StudyInstanceUID": "\\".join(question.studies),
                level.unique_key: uid,
            }
            pages = [
                page async for page in self._storage.ask(LOCATE, Query(level=level, keys=wanted))
            ]
            if any(page.index_is_behind for page in pages):
                raise Unavailable("The index is behind, so some images might be left out")
            if not (found := [copy.blob_key for page in pages for copy in page.instances]):
                raise UsageError(
                    f"The hub has no {level.lower()} {uid}. `dimsehub find` lists them."
                )
            keys += found
        return keys

    def _image(self, key: str) -> _Image:
        with disk_errors(), self._blobs.open(key) as file, suppress(MalformedDataSet):
            syntax = syntax_of_file(file)
            return _Image(
                key,
                to_attributes(
                    read_data_set(file, syntax, wanted=_TAGS, last_tag=max(_TAGS)), syntax
                ),
            )
        return _Image(key, {})


class _Sheets:
    """Films that fill up box by box, with their pixels going to the spool."""

    def __init__(
        self, blank: Film, spool: Draft, question: PrintImages, darkroom: Darkroom
    ) -> None:
        self._blank, self._spool, self._question, self._darkroom = blank, spool, question, darkroom
        self._boxes, self._offset = Layout(blank).boxes, 0
        self.films: list[Film] = []

    def add(self, image: _Image) -> str | None:
        """Why it was left out, if it was."""
        asked, frames = self._question, image.frames(self._question.all_frames)
        window = Window(asked.window.center, asked.window.width) if asked.window else None
        try:
            with disk_errors(), self._darkroom.blobs.open(image.key) as file:
                for frame, shown in zip(
                    frames, shown_frames(file, syntax_of_file(file), frames, window), strict=True
                ):
                    if not self.films or len(self.films[-1].boxes) == len(self._boxes):
                        self.films.append(self._blank.model_copy(deep=True))
                    film = self.films[-1]
                    lines = captions(image.header, frame, shown) * asked.captions
                    box = self._boxes[len(film.boxes)]
                    pixels = picture_for(box, film.dpi, shown, lines, self._darkroom.lettering)
                    film.boxes[len(film.boxes) + 1] = ImageBox(picture=self._spooled(pixels))
        except (NotDisplayable, MalformedDataSet) as error:
            return _left_out(image, str(error))
        return None

    def _spooled(self, pixels: Pixels) -> Picture:
        picture = Picture(
            rows=len(pixels),
            columns=pixels.shape[1],
            bits_allocated=8 * pixels.itemsize,
            bits_stored=8 if pixels.ndim == 3 else GREY_BITS,
            photometric="RGB" if pixels.ndim == 3 else "MONOCHROME2",
            offset=self._offset,
        )
        self._spool.write(pixels.tobytes())
        self._offset += picture.length
        return picture


def _chosen(question: PrintImages) -> dict[str, str]:
    chosen = {"FilmOrientation": question.orientation.upper()} if question.orientation else {}
    if question.film_size:
        if not (size := film_size_id(question.film_size)):
            raise UsageError(
                f"{question.film_size!r} is no film size. Write it as 14INX17IN, 24CMX30CM or A4."
            )
        chosen["FilmSizeID"] = size
    if question.layout:
        grid = re.sub(r"^(\d+)\s*[xX×,]\s*(\d+)$", r"STANDARD\\\1,\2", question.layout.strip())
        if not (layout := display_format(grid)):
            raise UsageError(
                f"{question.layout!r} is no layout. Write columns x rows, as 3x4, or ROW/1,2,2."
            )
        chosen["ImageDisplayFormat"] = layout
    return chosen


def _blank(film: Film, images: int) -> Film:
    """With the smallest grid that holds the images, unless a layout was asked for."""
    grid = next((each for each in _GRIDS if each[0] * each[1] >= images), _GRIDS[-1])
    columns, rows = grid[::-1] if film.values["FilmOrientation"] == "LANDSCAPE" else grid
    film.chosen.setdefault("ImageDisplayFormat", f"STANDARD\\{columns},{rows}")
    if images > 1:  # or nothing would show which caption is whose
        film.chosen.setdefault("Trim", "YES")
    if images > _MOST_FILMS * len(Layout(film).boxes):
        raise UsageError(
            f"{images:,} images would take over {_MOST_FILMS} films. Print a series at a time."
        )
    return film


def _left_out(image: _Image, why: str) -> str:
    return f"{text(image.header, 'SOPInstanceUID') or 'A file'}: {why}"


def _number(header: Attributes, keyword: str) -> int:
    value = text(header, keyword)
    return int(value) if re.fullmatch(r"[+-]?\d{1,10}", value, re.ASCII) else 0
