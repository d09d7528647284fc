"""The three metadata resources."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from starlette.requests import Request
from starlette.responses import Response

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage_client import report_unreadable
from dimsehub.platform.audit.access import AccessRecorder
from dimsehub.platform.ports.blobs import UnreadableBlob
from dimsehub.settings.dicomweb import DicomWebSettings
from dimsehub_dicomweb.compression import response_of_pieces
from dimsehub_dicomweb.data_set_lists import ListFormat, negotiate_format
from dimsehub_dicomweb.etags import cache_headers, entity_tag, is_unchanged, not_modified
from dimsehub_dicomweb.lookup import InstanceLookup, Selection
from dimsehub_dicomweb.metadata.reader import MetadataReader
from dimsehub_dicomweb.resources import Resource
from dimsehub_dicomweb.urls import INSTANCE, SERIES, STUDY, Urls

_AUDIT_DETAIL = "WADO-RS metadata"


class MetadataApi:
    """Responds with the metadata of all selected instances, or fails. It never leaves one out."""

    def __init__(
        self,
        lookup: InstanceLookup,
        reader: MetadataReader,
        storage: Calls,
        access: AccessRecorder,
        settings: DicomWebSettings,
    ) -> None:
        self._lookup = lookup
        self._reader = reader
        self._storage = storage
        self._access = access
        self._settings = settings

    def resources(self) -> list[Resource]:
        return [
            Resource("metadata", f"{path}/metadata", self._metadata, "view")
            for path in (STUDY, SERIES, INSTANCE)
        ]

    async def _metadata(self, request: Request) -> Response:
        selection = await self._lookup.for_request(request)
        try:
            return await self._respond(request, selection)
        except UnreadableBlob:
            # A correction or a new copy may have replaced the file since it was looked up.
            current = await self._lookup.for_request(request)
            if current.instances == selection.instances:
                raise
            return await self._respond(request, current)

    async def _respond(self, request: Request, selection: Selection) -> Response:
        list_format = negotiate_format(request)
        urls = Urls(request, self._settings)
        self._access.record("viewed", _AUDIT_DETAIL, [selection.subject])
        etag = entity_tag(selection, list_format.is_xml, urls.root, selection.index_is_behind)
        if is_unchanged(request, etag):
            response = not_modified(etag)
            response.headers.update(selection.headers)
            return response
        headers = cache_headers(etag) | selection.headers
        headers["Content-Type"] = list_format.content_type
        return await response_of_pieces(request, self._body(selection, urls, list_format), headers)

    async def _body(
        self, selection: Selection, urls: Urls, list_format: ListFormat
    ) -> AsyncGenerator[bytes]:
        batches = self._reader.batches(selection, urls, as_xml=list_format.is_xml)
        try:
            async with aclosing(batches):
                async for batch in batches:
                    yield list_format.join(batch)
        except UnreadableBlob as error:
            await report_unreadable(self._storage, [error.blob_key])
            raise
        yield list_format.end()
