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
from contextlib import asynccontextmanager, closing, contextmanager
from functools import partial
from typing import IO, TypeVar

import numpy as np
import sqlalchemy as sa
from PIL import Image
from pydicom.uid import EncapsulatedPDFStorage

from dimsehub.archive import Copy
from dimsehub.audit import Entry, Study, record
from dimsehub.calls import viewing as calls
from dimsehub.calls.printing import Window
from dimsehub.calls.viewing import OfFrame, OfInstance
from dimsehub.dicom import display
from dimsehub.dicom.attributes import text, to_attributes
from dimsehub.dicom.codecs.transcode import inflated
from dimsehub.dicom.elements import Span, tag_of
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.writer import length_of, read_value
from dimsehub.errors import Unavailable, UsageError
from dimsehub.ports.blobs import BlobStore, disk_errors
from dimsehub.ports.calls import Chunk, Handlers
from dimsehub.ports.tables import Tables
from dimsehub.threads import Threads
from dimsehub_storage.outlining import header_nodes, report_node
from dimsehub_storage.tables import copy_of, instances, series, studies, versions

T = TypeVar("T")

_DOCUMENT, _LENGTH = tag_of("EncapsulatedDocument"), tag_of("EncapsulatedDocumentLength")


class Viewer:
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
            calls.PICTURE.handled_by(partial(self._shown, self._picture))
            | calls.DESCRIBE.handled_by(partial(self._shown, self._description))
            | calls.DOCUMENT.handled_by(self._document)
        )

    async def _shown(self, show: Callable[..., T], question: OfInstance) -> AsyncGenerator[T]:
        async with self._reading(question) as copy:
            shown = await self._threads.run(partial(show, copy, question))
        yield shown

    async def _document(self, question: OfInstance) -> AsyncGenerator[Chunk]:
        async with self._reading(question) as copy:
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

    async def _copy(self, question: OfInstance) -> Copy:
        held = studies.join(series).join(instances)
        query = sa.select(versions, studies.c.uid).where(instances.c.uid == question.instance)
        query = query.select_from(held.join(versions, versions.c.blob_key == instances.c.blob_key))
        find = partial(self._tables.read, lambda db: db.execute(query).first())
        if not (row := await find()):  # only then, or a backlog would hold up each frame of a cine
            await self._catch_up()
        if not (row := row or await find()):
            raise UsageError(f"The hub has no instance {question.instance}.")
        study = Study(members={row.sop_instance_uid: row.sop_class_uid})
        record(Entry(kind="viewed", studies={row.uid: study}))
        return copy_of(row)

    @contextmanager
    def _opened(self, copy: Copy) -> Iterator[tuple[IO[bytes], str]]:
        with disk_errors(), self._blobs.open(copy.blob_key) as file:
            file.seek(copy.data_offset)
            with inflated(file, copy.transfer_syntax_uid) as plain:
                yield plain

    def _picture(self, copy: Copy, wanted: OfFrame) -> calls.Picture:
        window = display.Window(**dict(wanted.window)) if wanted.window else None
        try:
            with self._opened(copy) as (file, syntax):
                (shown,) = display.shown_frames(file, syntax, [wanted.frame - 1], window)
        except display.NotDisplayable as error:
            raise UsageError(f"It cannot be shown: {error}.") from None
        image = Image.fromarray(np.rint(np.nan_to_num(shown.levels) * 0xFF).astype("u1"))
        image.thumbnail((wanted.side, wanted.side), Image.Resampling.BICUBIC)
        image.save(encoded := io.BytesIO(), wanted.form, compress_level=1, quality=90)
        used = shown.window and Window(center=shown.window.center, width=shown.window.width)
        return calls.Picture(
            data=encoded.getvalue(),
            aspect=shown.aspect,
            window=used,
            is_grey=shown.levels.ndim == 2,
            span=shown.span,
            frame_time=shown.frame_time,
        )

    def _description(self, copy: Copy, _: OfInstance) -> calls.Description:
        with self._opened(copy) as (file, syntax):
            elements = read_data_set(file, syntax)
        attributes = to_attributes(elements, syntax)
        return calls.Description(
            header=header_nodes(elements, syntax),
            report=report_node(attributes) if text(attributes, "ValueType") else None,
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
