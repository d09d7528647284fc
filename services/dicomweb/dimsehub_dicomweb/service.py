"""Build the DICOMweb service from its parts."""

import asyncio
from functools import partial

from starlette.routing import BaseRoute
from starlette.types import ASGIApp

from dimsehub.contracts.call import Handlers
from dimsehub.platform.audit.access import AccessRecorder
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import ReadinessCheck
from dimsehub.settings import SettingsSource
from dimsehub_dicomweb.http_layer import HttpLayer, create_counters
from dimsehub_dicomweb.lookup import InstanceLookup
from dimsehub_dicomweb.metadata.api import MetadataApi
from dimsehub_dicomweb.metadata.reader import MetadataReader
from dimsehub_dicomweb.resources import Resource
from dimsehub_dicomweb.retrieve.api import RetrieveApi
from dimsehub_dicomweb.retrieve.stored_files import StoredFiles
from dimsehub_dicomweb.search.api import SearchApi
from dimsehub_dicomweb.store.handler import StoreHandler


class DicomWeb:
    """The DICOMweb service. It has no tables: it reads blobs, and calls the storage service."""

    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        settings = source.current
        blobs = ports.blobs()
        storage = ports.calls("storage")
        lookup = InstanceLookup(storage)
        access = AccessRecorder()
        files = StoredFiles(blobs, storage, settings.limits.for_services())
        self._cors_origins = settings.dicomweb.cors_origins
        self._retrieve = RetrieveApi(lookup, access, files)
        self._metadata = MetadataReader(blobs, settings)

        resources: list[Resource] = [
            *self._retrieve.resources(),
            *StoreHandler(source, ports).resources(),
            *MetadataApi(lookup, self._metadata, storage, access, settings.dicomweb).resources(),
            *SearchApi(storage, access, settings.dicomweb).resources(),
        ]
        create_counters({resource.transaction for resource in resources})
        self.routes: list[BaseRoute] = [resource.route() for resource in resources]
        self.handlers: Handlers = {}
        # Readiness does not depend on the storage service, because STOW-RS works without it.
        self.checks: dict[str, ReadinessCheck] = {
            "blobs": partial(asyncio.to_thread, blobs.check),
            "disk space": partial(asyncio.to_thread, blobs.check_space),
            "log": ports.log().check,
        }

    def wrap(self, app: ASGIApp) -> ASGIApp:
        return HttpLayer(app, self._cors_origins)

    async def start(self) -> None:
        self._retrieve.start()

    async def stop(self) -> None:
        await self._retrieve.stop()
        await self._metadata.close()
