"""Handle a STOW-RS request. Like a C-STORE, it needs only the blob store and the event log."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

from prometheus_client import Counter
from starlette.requests import Request
from starlette.responses import Response

from dimsehub.archive.file_intake import Delivery
from dimsehub.archive.part_receiver import PartReceiver
from dimsehub.dicom import uids
from dimsehub.dicom.web import media_types
from dimsehub.dicom.web.media_types import DICOM, MULTIPART_RELATED, MediaType
from dimsehub.dicom.web.multipart_reader import PartEvent, read_parts, read_single_part
from dimsehub.errors import UsageError
from dimsehub.platform.audit import AuditEntry, record
from dimsehub.platform.peers.metrics import peer_label
from dimsehub.platform.ports import Ports
from dimsehub.platform.runtime.http import read_body
from dimsehub.platform.runtime.routes import principal_of
from dimsehub.settings import SettingsSource
from dimsehub_dicomweb import urls
from dimsehub_dicomweb.errors import HttpError
from dimsehub_dicomweb.resources import Resource, accepted_types
from dimsehub_dicomweb.store.responses import store_response
from dimsehub_dicomweb.store.senders import calling_ae_of, reason_to_refuse

INSTANCES = Counter(
    "dimsehub_stow_instances_total", "Instances that came by STOW-RS.", ["peer", "outcome"]
)

_RESPONSE_TYPES = tuple(
    MediaType(name)
    for name in (
        media_types.DICOM_JSON,
        media_types.DICOM_XML,
        "application/json",
        "application/xml",
    )
)
_REQUEST_TYPE = f'{MULTIPART_RELATED}; type="{DICOM}"'
_MAX_PARTS_ON_LOOP = 100  # a longer response is written in a thread


class StoreHandler:
    """Stores the DICOM files of a request, and responds once all of them are durable."""

    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source = source
        self._limits = source.current.limits.for_services()
        self._receiver = PartReceiver(source.current, ports.blobs(), ports.log())

    def resources(self) -> list[Resource]:
        paths = ("/studies", urls.STUDY)
        return [Resource("store", path, self._store, "store", "POST") for path in paths]

    async def _store(self, request: Request) -> Response:
        delivery = self._delivery(request)
        response_type = media_types.choose(accepted_types(request), _RESPONSE_TYPES)
        if not response_type:
            raise HttpError(406, "Accept application/dicom+json or application/dicom+xml.")
        async with aclosing(self._parts(request)) as parts:
            reception = await self._receiver.receive(parts, delivery)
        if not (reception.parts or reception.error):
            raise HttpError(400, "The request has no parts.")
        settings = self._source.current
        peer = peer_label(settings, delivery.calling_ae)
        failed = len(reception.failures)
        INSTANCES.labels(peer, "success").inc(len(reception.parts) - failed)
        INSTANCES.labels(peer, "failure").inc(failed)
        arguments = reception, urls.Urls(request, settings.dicomweb), response_type.name
        if len(reception.parts) > _MAX_PARTS_ON_LOOP:
            return await asyncio.to_thread(store_response, *arguments)
        return store_response(*arguments)

    def _delivery(self, request: Request) -> Delivery:
        """Identify the sender, and check that its peer settings allow the request."""
        settings = self._source.current
        calling_ae = calling_ae_of(principal_of(request.scope), settings)
        peer = settings.caller(calling_ae)
        host = request.client.host if request.client else ""
        if reason := reason_to_refuse(settings.peer_ae_title(calling_ae), peer, host):
            record(AuditEntry(kind="not-allowed", failed=True, detail=reason))
            raise HttpError(403, reason)
        study_uid = request.path_params.get("study")
        if study_uid is not None and not uids.is_usable_uid(study_uid):
            raise HttpError(400, "The study in the URL is not a valid UID.")
        return Delivery(calling_ae, settings.dicom.ae_title, peer, study_uid)

    def _parts(self, request: Request) -> AsyncGenerator[PartEvent]:
        if request.headers.get("content-encoding", "identity").lower() != "identity":
            message = "The hub accepts no Content-Encoding. Send the request uncompressed."
            raise HttpError(415, message, {"Accept-Encoding": "identity"})
        given = media_types.parse_media_type(request.headers.get("content-type", ""))
        if given and given.name == MULTIPART_RELATED and given.part_type in (DICOM, ""):
            return read_parts(self._body(request), given.parameters.get("boundary", ""))
        if given and given.name == DICOM:
            return read_single_part(self._body(request), DICOM)
        message = f"Send DICOM files with the Content-Type {_REQUEST_TYPE}."
        raise HttpError(415, message, {"Accept": f"{_REQUEST_TYPE}, {DICOM}"})

    async def _body(self, request: Request) -> AsyncIterator[bytes]:
        """Yield the body. Only the time spent waiting for the sender counts against its rate."""
        allowance = self._source.current.dicom.timeouts.network
        asked_at = time.monotonic()
        async for piece in read_body(request, self._limits, "upload_size"):
            allowance += len(piece) / self._limits.slowest_rate - (time.monotonic() - asked_at)
            if allowance < 0:
                raise UsageError("The request is slower than `limits.slowest_rate`.")
            yield piece
            asked_at = time.monotonic()
