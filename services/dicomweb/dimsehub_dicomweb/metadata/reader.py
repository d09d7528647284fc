"""Read the headers of stored files as JSON or XML, and keep the JSON of recent ones in memory.

A stored file never changes, and the index says for each request which files are current. The cache
therefore never serves an instance that has been corrected or deleted. Nothing is written to disk.
"""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Sequence
from functools import partial

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.elements import Elements, MalformedDataSet
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.web.metadata import MetadataBuilder
from dimsehub.dicom.web.native_xml import encode_xml
from dimsehub.dicom.web.series_json import SeriesEncoder
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob, disk_errors
from dimsehub.settings import Settings
from dimsehub.util.caches import SizedCache
from dimsehub.util.threads import WorkerThreads
from dimsehub_dicomweb.lookup import Selection, StoredInstance
from dimsehub_dicomweb.urls import Urls

# Threads help only while they wait for the blob store. More of them would slow down C-STORE, which
# needs the same interpreter lock in an embedded hub.
_THREADS = 4
_BATCH_SIZE = 50
_ENTRY_OVERHEAD = 400  # the bytes that a cache entry needs besides its JSON
# JSON escapes the quotation marks in a value, so no value can contain this.
_URI_START = b'"BulkDataURI":"'


class MetadataReader:
    """Encodes the metadata of instances. One reader serves all requests of a process."""

    def __init__(self, blobs: BlobStore, settings: Settings) -> None:
        self._blobs = blobs
        self._limits = settings.limits.for_services()
        self._cache = SizedCache[bytes](settings.dicomweb.metadata_cache)
        self._threads = WorkerThreads(_THREADS, "metadata")

    async def close(self) -> None:
        await self._threads.close()

    async def batches(
        self, selection: Selection, urls: Urls, *, as_xml: bool
    ) -> AsyncGenerator[list[bytes]]:
        """Yield the encoded data sets in the order of the selection. Raises `UnreadableBlob`."""
        encode = partial(self._as_xml if as_xml else self._as_json, selection.study_uid, urls)
        pending: deque[asyncio.Future[list[bytes]]] = deque()
        try:
            for start in range(0, len(selection.instances), _BATCH_SIZE):
                batch = selection.instances[start : start + _BATCH_SIZE]
                pending.append(self._threads.run(partial(encode, batch)))
                if len(pending) == _THREADS:
                    yield await pending.popleft()
            while pending:
                yield await pending.popleft()
        finally:
            for future in pending:
                if not future.cancel():
                    future.exception()  # so that asyncio does not log it as forgotten

    def _as_json(self, study_uid: str, urls: Urls, batch: Sequence[StoredInstance]) -> list[bytes]:
        encoder = SeriesEncoder(MetadataBuilder(limits=self._limits))
        data_sets = []
        for series_uid, version in batch:
            encoded = self._cache.get(version.blob_key)
            if encoded is None:
                encoded = encoder.encode(self._read(version), version.transfer_syntax_uid)
                self._cache.put(version.blob_key, encoded, len(encoded) + _ENTRY_OVERHEAD)
            # The cached URIs are relative, because clients may reach the hub by different names.
            url = urls.bulk_data(study_uid, series_uid, version.sop_instance_uid)
            data_sets.append(encoded.replace(_URI_START, _URI_START + url.encode()))
        return data_sets

    def _as_xml(self, study_uid: str, urls: Urls, batch: Sequence[StoredInstance]) -> list[bytes]:
        data_sets = []
        for series_uid, version in batch:
            url = urls.bulk_data(study_uid, series_uid, version.sop_instance_uid)
            builder = MetadataBuilder(url, numbers_as_text=True, limits=self._limits)
            model = builder.build(self._read(version), version.transfer_syntax_uid)
            data_sets.append(encode_xml(model))
        return data_sets

    def _read(self, version: StoredVersion) -> Elements:
        key, syntax = version.blob_key, version.transfer_syntax_uid
        try:
            with disk_errors(), self._blobs.open(key) as file:
                file.seek(version.data_offset)
                elements = read_data_set(file, syntax, limits=self._limits)
        except MalformedDataSet as error:
            raise UnreadableBlob(key, f"The file {key} cannot be read. {error}.") from None
        if not elements:
            raise UnreadableBlob(
                key, f"The file {key} is empty. Restore it, or have it sent again."
            )
        return elements
