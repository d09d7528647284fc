"""The calls that render a stored instance as an image, a header dump, a report or a PDF."""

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

from dimsehub.archive.frame_index_cache import FrameIndexCache
from dimsehub.contracts.call import FileChunk, Handlers
from dimsehub.contracts.calls import rendering as calls
from dimsehub.contracts.calls.printing import Window
from dimsehub.contracts.calls.rendering import (
    FrameRequest,
    HeaderRequest,
    InstanceRequest,
    PresentationStatesRequest,
)
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom import display
from dimsehub.dicom.attributes import text, to_attributes
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.codecs.transcode import inflated
from dimsehub.dicom.elements import FileSpan, MalformedDataSet, tag_of
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.writer import length_of, read_value
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.audit import AuditedStudy, AuditEntry, record
from dimsehub.platform.ports.blobs import BlobStore, disk_errors
from dimsehub.platform.ports.tables import Tables
from dimsehub.util.threads import WorkerThreads
from dimsehub_storage.rendering.header_dump import HeaderPage, header_nodes, report_node
from dimsehub_storage.tables import instances, series, stored_version_of, studies, versions

_DOCUMENT = tag_of("EncapsulatedDocument")
_LENGTH = tag_of("EncapsulatedDocumentLength")


def _current_versions() -> sa.Join:
    return (
        studies.join(series)
        .join(instances)
        .join(versions, versions.c.blob_key == instances.c.blob_key)
    )


class RenderingApi:
    """Handles the viewer's calls, and records each viewed instance in the audit trail.

    `catch_up` waits for the index. `check_files` checks the files that could not be rendered.
    """

    def __init__(
        self,
        tables: Tables,
        blobs: BlobStore,
        catch_up: Callable[[], Awaitable[object]],
        check_files: Callable[[Sequence[str]], Awaitable[None]],
        limits: Limits,
    ) -> None:
        self._tables = tables
        self._blobs = blobs
        self._catch_up = catch_up
        self._limits = limits
        self._check_files = check_files
        self._indexes = FrameIndexCache(limits)
        # Only a few threads, so that a page of thumbnails does not slow down the indexer.
        self._threads = WorkerThreads(min(os.cpu_count() or 1, 4), "viewing")

    def handlers(self) -> Handlers:
        return (
            calls.PICTURE.handled_by(self._frame)
            | calls.PRESENTATIONS.handled_by(self._list_presentation_states)
            | calls.DESCRIBE.handled_by(self._describe)
            | calls.DOCUMENT.handled_by(self._document)
        )

    async def _frame(self, request: FrameRequest) -> AsyncGenerator[calls.RenderedFrame]:
        state_uid = request.presentation
        state = await self._find_version(InstanceRequest(instance=state_uid)) if state_uid else None
        async with self._checked_on_failure(request) as version:
            picture = await self._threads.run(partial(self._render, version, state, request))
        yield picture

    async def _describe(self, request: HeaderRequest) -> AsyncGenerator[calls.InstanceDescription]:
        async with self._checked_on_failure(request) as version:
            description = await self._threads.run(partial(self._description, version, request))
        yield description

    async def _list_presentation_states(
        self, request: PresentationStatesRequest
    ) -> AsyncGenerator[calls.PresentationStateView]:
        query = (
            sa.select(versions)
            .select_from(_current_versions())
            .where(studies.c.uid == request.study)
        )
        query = query.where(instances.c.sop_class_uid == display.PRESENTATION_CLASS)
        await self._catch_up()
        rows = await self._tables.read(lambda db: db.execute(query).all())
        for each in await self._threads.run(
            partial(self._presentation_states, [*map(stored_version_of, rows)])
        ):
            yield each

    async def _document(self, request: InstanceRequest) -> AsyncGenerator[FileChunk]:
        async with self._checked_on_failure(request) as version:
            with closing(self._pdf_chunks(version)) as pieces:
                while piece := await asyncio.to_thread(next, pieces, None):
                    yield FileChunk(data=piece, kind="application/pdf")

    @asynccontextmanager
    async def _checked_on_failure(self, request: InstanceRequest) -> AsyncIterator[StoredVersion]:
        """Provide the instance's current version, and check its file if using it fails."""
        version = await self._find_version(request)
        try:
            yield version
        except Exception as error:
            if not isinstance(error, Unavailable):
                self._indexes.forget(version.blob_key)
                await self._check_files([version.blob_key])
            raise

    async def _find_version(self, request: InstanceRequest) -> StoredVersion:
        query = sa.select(versions, studies.c.uid).where(instances.c.uid == request.instance)
        query = query.select_from(_current_versions())
        find = partial(self._tables.read, lambda db: db.execute(query).first())
        row = await find()
        if not row:
            # Wait only for an unknown instance, or a backlog would delay every frame of a cine.
            await self._catch_up()
            row = await find()
        if not row:
            raise UsageError(f"The hub has no instance {request.instance}.")
        study = AuditedStudy(members={row.sop_instance_uid: row.sop_class_uid})
        record(AuditEntry(kind="viewed", studies={row.uid: study}))
        return stored_version_of(row)

    @contextmanager
    def _open_data_set(self, version: StoredVersion) -> Iterator[tuple[IO[bytes], str]]:
        with disk_errors(), self._blobs.open(version.blob_key) as file:
            file.seek(version.data_offset)
            with inflated(file, version.transfer_syntax_uid, limits=self._limits) as data_set:
                yield data_set

    def _read_presentation_state(self, version: StoredVersion) -> display.PresentationState:
        with self._open_data_set(version) as (file, syntax):
            return display.PresentationState.read(file, syntax, limits=self._limits)

    def _presentation_states(
        self, state_versions: list[StoredVersion]
    ) -> list[calls.PresentationStateView]:
        """Return the presentation states that can be read, the newest first."""
        found = {}
        for version in state_versions:
            with suppress(MalformedDataSet):  # the images can still be shown without this state
                state = self._read_presentation_state(version)
                found[state.created, state.uid] = calls.PresentationStateView(
                    uid=state.uid, label=state.label, instances=[*state.frames]
                )
        return [found[key] for key in sorted(found, reverse=True)]

    def _render(
        self, version: StoredVersion, state: StoredVersion | None, request: FrameRequest
    ) -> calls.RenderedFrame:
        window = display.Window(**dict(request.window)) if request.window else None
        try:
            states = [self._read_presentation_state(state)] if state else []
            if states and version.sop_instance_uid not in states[0].frames:
                raise UsageError("This presentation state does not apply to this image.")
            view = display.RenderOptions(
                window, request.side, request.subtract, request.overlays, states
            )
            with self._open_data_set(version) as (file, syntax):
                index = self._indexes.get(version.blob_key, file, syntax)
                (rendered,) = display.render_indexed_frames(index, file, [request.frame - 1], view)
        except (display.NotDisplayable, CannotTranscode, MalformedDataSet) as error:
            raise UsageError(f"The image cannot be shown: {error}.") from None
        image = rendered.picture()
        image.thumbnail((request.side, request.side), Image.Resampling.BICUBIC)
        encoded = io.BytesIO()
        image.save(encoded, request.form, compress_level=1, quality=90)
        applied_window = None
        if rendered.window:
            applied_window = Window(center=rendered.window.center, width=rendered.window.width)
        return calls.RenderedFrame(
            data=encoded.getvalue(),
            aspect=rendered.aspect,
            window=applied_window,
            is_grey=rendered.levels.ndim == 2 or bool(applied_window),
            span=rendered.span,
            frame_time=rendered.frame_time,
            is_subtracted=rendered.is_subtracted,
        )

    def _description(
        self, version: StoredVersion, request: HeaderRequest
    ) -> calls.InstanceDescription:
        page = HeaderPage.of(request.sequence, request.start)
        with self._open_data_set(version) as (file, syntax):
            try:
                elements = read_data_set(
                    file, syntax, keep_item=page.needs_item, limits=self._limits
                )
            except MalformedDataSet as error:
                raise UsageError(f"The instance's header cannot be read. {error}.") from None
        return calls.InstanceDescription(
            header=header_nodes(elements, syntax, page),
            report=None if page.sequence else report_node(elements, syntax),
            is_pdf=version.sop_class_uid == EncapsulatedPDFStorage and _DOCUMENT in elements,
        )

    def _pdf_chunks(self, version: StoredVersion) -> Generator[bytes]:
        """Yield the encapsulated PDF, without the padding after its stated length."""
        with self._open_data_set(version) as (file, syntax):
            found = read_data_set(
                file, syntax, wanted=frozenset({_DOCUMENT, _LENGTH}), limits=self._limits
            )
            value = found[_DOCUMENT].value if _DOCUMENT in found else None
            if version.sop_class_uid != EncapsulatedPDFStorage or not isinstance(
                value, bytes | FileSpan
            ):
                raise UsageError("This instance does not contain a PDF.")
            stated = text(to_attributes(found, syntax), "EncapsulatedDocumentLength")
            remaining = int(stated) if stated.isdecimal() and int(stated) else length_of(value)
            for piece in read_value(value, file):
                yield piece[:remaining]
                remaining = max(remaining - len(piece), 0)
