"""This module handles the exports of researchers, who must never learn who a patient is.

A researcher chooses only the studies. The reasons for a failure or an omission may quote original
values, so they stay in the media order, where an administrator can read them.
"""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from dimsehub.contracts.call import Calls, FileChunk, Handlers
from dimsehub.contracts.calls import research as calls
from dimsehub.contracts.calls.media import DownloadRequest, ExportRequest, VolumeRequest
from dimsehub.contracts.permissions import HUB_PRINCIPAL
from dimsehub.errors import NotFound, UsageError
from dimsehub.platform.ports.tables import Tables
from dimsehub.platform.principal import current_principal
from dimsehub.settings import SettingsSource
from dimsehub_media import orders
from dimsehub_media.api import MediaApi
from dimsehub_media.selection import check_selection


class ResearchApi:
    """The ResearchApi holds the handlers of the calls `media/research-…`."""

    def __init__(
        self, source: SettingsSource, tables: Tables, media: MediaApi, storage: Calls
    ) -> None:
        self._source = source
        self._tables = tables
        self._media = media
        self._storage = storage

    def handlers(self) -> Handlers:
        return (
            calls.EXPORT.handled_by(self._export)
            | calls.EXPORTS.handled_by(self._list)
            | calls.DOWNLOAD.handled_by(self._download)
        )

    async def _export(
        self, request: calls.ResearchExportRequest
    ) -> AsyncGenerator[calls.ResearchExportView]:
        studies = list(dict.fromkeys(request.studies))
        profile = self._source.current.deidentification.research
        export = ExportRequest(studies=studies, deidentify=profile)
        try:
            order = await self._media.create_order(export, owner=_caller_id())
        except UsageError:
            await self._name_unusable_study(studies)
            raise
        (row,) = await self._own_orders(calls.ResearchExportFilter(id=order.id))
        yield _view_of(row)

    async def _name_unusable_study(self, studies: list[str]) -> None:
        """Raise an error for the first study that cannot be exported, in a researcher's terms."""
        for study in studies:
            try:
                await check_selection(self._storage, ExportRequest(studies=[study]))
            except UsageError:
                raise NotFound(
                    f"The hub has no study {study}, or several patients share that UID. "
                    "Check the UID, or leave it out and ask an administrator."
                ) from None

    async def _list(
        self, request: calls.ResearchExportFilter
    ) -> AsyncGenerator[calls.ResearchExportView]:
        for row in await self._own_orders(request):
            yield _view_of(row)

    async def _download(self, request: VolumeRequest) -> AsyncGenerator[FileChunk]:
        owner = _caller_id()
        if not await self._tables.read(lambda db: orders.load_owned(db, owner, request.id)):
            raise NotFound(
                f"You have no export {request.id}. `media/research-exports` lists yours."
            )
        download = DownloadRequest(id=request.id, volume=request.volume, form="zip")
        async with aclosing(self._media.download(download)) as chunks:
            async for chunk in chunks:
                yield chunk

    async def _own_orders(self, request: calls.ResearchExportFilter) -> list[orders.OrderRow]:
        owner = _caller_id()
        return await self._tables.read(
            lambda db: orders.load_owned(db, owner, request.id, request.limit, request.offset)
        )


def _caller_id() -> str:
    return (current_principal.get() or HUB_PRINCIPAL).id


def _view_of(row: orders.OrderRow) -> calls.ResearchExportView:
    order = orders.view_of(row)
    return calls.ResearchExportView(
        id=order.id,
        created=order.created,
        study_count=len(row.wish["studies"]),
        state=order.state,
        percent=order.percent,
        volumes=order.volumes,
        left_out=len(order.left_out),
    )
