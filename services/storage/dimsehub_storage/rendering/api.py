"""A stored instance as a picture, a header, a report or a PDF."""

import asyncio
import io
import os
from collections.abc import (
    AsyncGenerator,
    AsyncIterator,
    Awaitable,
    Callable,
    Generator,
    Iterator,
    Sequence,
)
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from functools import partial
from typing import IO

import sqlalchemy as sa
from PIL import Image
from pydicom.uid import EncapsulatedPDFStorage

from dimsehub.contracts.call import Chunk, Handlers
from dimsehub.contracts.calls import viewing as calls
from dimsehub.contracts.calls.printing import Window
from dimsehub.contracts.calls.viewing import OfFrame, OfHeader, OfInstance, OfStudy
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom import display
from dimsehub.dicom.attributes import text, to_attributes
from dimsehub.dicom.codecs.transcode import inflated
from dimsehub.dicom.elements import MalformedDataSet, Span, tag_of
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.writer import length_of, read_value
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.audit import Entry, Study, record
from dimsehub.platform.ports.blobs import BlobStore, disk_errors
from dimsehub.platform.ports.tables import Tables
from dimsehub.util.threads import Threads
from dimsehub_storage.rendering.header_dump import HeaderPage, header_nodes, report_node
from dimsehub_storage.tables import instances, series, stored_version_of, studies, versions

_DOCUMENT, _LENGTH = tag_of("EncapsulatedDocument"), tag_of("EncapsulatedDocumentLength")


def _held() -> sa.Join:
    return (
        studies.join(series)
        .join(instances)
        .join(versions, versions.c.blob_key == instances.c.blob_key)
    )


class RenderingApi:
    """Answers the calls that show stored instances."""

    def __init__(
        self,
        tables: Tables,
        blobs: BlobStore,
        catch_up: Callable[[], Awaitable[object]],
        check_files: Callable[[Sequence[str]], Awaitable[None]],
    ) -> None:
        self._tables, self._blobs, self._catch_up = tables, blobs, catch_up
        self._check_files = check_files
        # Few, so that a page of thumbnails does not hold up the index.
        self._threads = Threads(min(os.cpu_count() or 1, 4), "viewing")

    def handlers(self) -> Handlers:
        return (
            calls.PICTURE.handled_by(self._frame)
            | calls.PRESENTATIONS.handled_by(self._presentations)
            | calls.DESCRIBE.handled_by(self._describe)
            | calls.DOCUMENT.handled_by(self._document)
        )

    async def _frame(self, wanted: OfFrame) -> AsyncGenerator[calls.Picture]:
        named = wanted.presentation
        state = await self._copy(OfInstance(instance=named)) if named else None
        async with self._reading(wanted) as copy:
            picture = await self._threads.run(partial(self._picture, copy, state, wanted))
        yield picture

    async def _describe(self, wanted: OfHeader) -> AsyncGenerator[calls.Description]:
        async with self._reading(wanted) as copy:
            description = await self._threads.run(partial(self._description, copy, wanted))
        yield description

    async def _presentations(self, wanted: OfStudy) -> AsyncGenerator[calls.Presentation]:
        query = sa.select(versions).select_from(_held()).where(studies.c.uid == wanted.study)
        query = query.where(instances.c.sop_class_uid == display.PRESENTATION_CLASS)
        await self._catch_up()
        rows = await self._tables.read(lambda db: db.execute(query).all())
        for each in await self._threads.run(partial(self._listed, [*map(stored_version_of, rows)])):
            yield each

    async def _document(self, request: OfInstance) -> AsyncGenerator[Chunk]:
        async with self._reading(request) as copy:
            with closing(self._pdf(copy)) as pieces:
                while piece := await asyncio.to_thread(next, pieces, None):
                    yield Chunk(data=piece, kind="application/pdf")

    @asynccontextmanager
    async def _reading(self, wanted: OfInstance) -> AsyncIterator[Copy]:
        """If the instance cannot be shown, its file is checked."""
        copy = await self._copy(wanted)
        try:
            yield copy
        except Exception as error:
            if not isinstance(error, Unavailable):
                await self._check_files([copy.blob_key])
            raise

    async def _copy(self, request: OfInstance) -> Copy:
        query = sa.select(versions, studies.c.uid).where(instances.c.uid == request.instance)
        query = query.select_from(_held())
        find = partial(self._tables.read, lambda db: db.execute(query).first())
        if not (row := await find()):  # only then, or a backlog would hold up each frame of a cine
            await self._catch_up()
        if not (row := row or await find()):
            raise UsageError(f"The hub has no instance {request.instance}.")
        study = Study(members={row.sop_instance_uid: row.sop_class_uid})
        record(Entry(kind="viewed", studies={row.uid: study}))
        return stored_version_of(row)

    @contextmanager
    def _opened(self, copy: Copy) -> Iterator[tuple[IO[bytes], str]]:
        with disk_errors(), self._blobs.open(copy.blob_key) as file:
            file.seek(copy.data_offset)
            with inflated(file, copy.transfer_syntax_uid) as plain:
                yield plain

    def _state(self, copy: Copy) -> display.PresentationState:
        with self._opened(copy) as (file, syntax):
            return display.PresentationState.read(file, syntax)

    def _listed(self, held: list[Copy]) -> list[calls.Presentation]:
        found = {}
        for copy in held:
            with suppress(MalformedDataSet):  # the images are still shown without it
                state = self._state(copy)
                found[state.created, state.uid] = calls.Presentation(
                    uid=state.uid, label=state.label, instances=[*state.frames]
                )
        return [found[key] for key in sorted(found, reverse=True)]

    def _picture(self, copy: Copy, state: Copy | None, wanted: OfFrame) -> calls.Picture:
        window = display.Window(**dict(wanted.window)) if wanted.window else None
        try:
            states = [self._state(state)] if state else []
            if states and copy.sop_instance_uid not in states[0].frames:
                raise UsageError("That is no presentation state of this image.")
            view = display.View(window, wanted.side, wanted.subtract, wanted.overlays, states)
            with self._opened(copy) as (file, syntax):
                (shown,) = display.shown_frames(file, syntax, [wanted.frame - 1], view)
        except (display.NotDisplayable, MalformedDataSet) as error:
            raise UsageError(f"It cannot be shown: {error}.") from None
        image = shown.picture()
        image.thumbnail((wanted.side, wanted.side), Image.Resampling.BICUBIC)
        image.save(encoded := io.BytesIO(), wanted.form, compress_level=1, quality=90)
        used = shown.window and Window(center=shown.window.center, width=shown.window.width)
        return calls.Picture(
            data=encoded.getvalue(),
            aspect=shown.aspect,
            window=used,
            is_grey=shown.levels.ndim == 2 or bool(used),
            span=shown.span,
            frame_time=shown.frame_time,
            is_subtracted=shown.is_subtracted,
        )

    def _description(self, copy: Copy, wanted: OfHeader) -> calls.Description:
        page = HeaderPage.of(wanted.sequence, wanted.start)
        with self._opened(copy) as (file, syntax):
            try:
                elements = read_data_set(file, syntax, wants_item=page.reads)
            except MalformedDataSet as error:
                raise UsageError(f"It cannot be described. {error}.") from None
        return calls.Description(
            header=header_nodes(elements, syntax, page),
            report=None if page.sequence else report_node(elements, syntax),
            is_pdf=copy.sop_class_uid == EncapsulatedPDFStorage and _DOCUMENT in elements,
        )

    def _pdf(self, copy: Copy) -> Generator[bytes]:
        with self._opened(copy) as (file, syntax):
            found = read_data_set(file, syntax, wanted=frozenset({_DOCUMENT, _LENGTH}))
            value = found[_DOCUMENT].value if _DOCUMENT in found else None
            if copy.sop_class_uid != EncapsulatedPDFStorage or not isinstance(value, bytes | Span):
                raise UsageError("This instance holds no PDF.")
            stated = text(to_attributes(found, syntax), "EncapsulatedDocumentLength")
            left = int(stated) if stated.isdecimal() and int(stated) else length_of(value)
            for piece in read_value(value, file):
                yield piece[:left]
                left = max(left - len(piece), 0)
