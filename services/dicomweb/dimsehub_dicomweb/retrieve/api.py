"""The retrieve resources: look up what a URL names, audit the access, and start the response."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from starlette.requests import Request
from starlette.responses import Response

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.display import PRESENTATION_CLASS, NotDisplayable, PresentationState
from dimsehub.dicom.web.element_paths import parse_path
from dimsehub.dicom.web.media_types import DICOM, MediaType, choose
from dimsehub.dicom.web.transfer_syntaxes import is_video, media_type_of
from dimsehub.platform.audit.access import AccessRecorder
from dimsehub.util.tasks import BackgroundTasks
from dimsehub.util.text_images import TextRenderer
from dimsehub.util.threads import WorkerThreads
from dimsehub_dicomweb import urls
from dimsehub_dicomweb.errors import HttpError
from dimsehub_dicomweb.etags import entity_tag, is_unchanged, not_modified
from dimsehub_dicomweb.lookup import InstanceLookup, Selection, chosen_patient
from dimsehub_dicomweb.resources import Resource, accepted_types
from dimsehub_dicomweb.retrieve.bulk_data import ValueRequest, bulk_data_payload, document_type
from dimsehub_dicomweb.retrieve.frames import frames_payload, parse_frame_list
from dimsehub_dicomweb.retrieve.instances import instances_payload
from dimsehub_dicomweb.retrieve.picture_options import rendered_options, thumbnail_options
from dimsehub_dicomweb.retrieve.pictures import PICTURE_TYPES
from dimsehub_dicomweb.retrieve.rendered import Renderer, RenderRequest, is_image, is_report
from dimsehub_dicomweb.retrieve.reports import REPORT_TYPES
from dimsehub_dicomweb.retrieve.responses import Payload, respond
from dimsehub_dicomweb.retrieve.stored_files import StoredFiles
from dimsehub_dicomweb.retrieve.uri import UriRequest

_FRAMES = urls.INSTANCE + "/frames/{frames}"
_READING_THREADS = 16


class RetrieveApi:
    """Handles WADO-RS and WADO-URI."""

    def __init__(self, lookup: InstanceLookup, access: AccessRecorder, files: StoredFiles) -> None:
        self._lookup = lookup
        self._access = access
        self._files = files
        self._renderer = Renderer(files, TextRenderer(None))
        self._tasks = BackgroundTasks()
        self._reading = WorkerThreads(_READING_THREADS, "retrieve")
        # Rendering has its own few threads, so that a page of thumbnails does not delay frames.
        self._rendering = WorkerThreads(min(os.cpu_count() or 1, 4), "rendering")

    def resources(self) -> list[Resource]:
        levels = (urls.STUDY, urls.SERIES, urls.INSTANCE, _FRAMES)
        return [
            Resource("frames", _FRAMES, self._frames, "view"),
            Resource("retrieve", urls.INSTANCE, self._instances, "view"),
            Resource("retrieve", urls.SERIES, self._instances, "retrieve"),
            Resource("retrieve", urls.STUDY, self._instances, "retrieve"),
            Resource("bulkdata", urls.BULK_DATA, self._bulk_data, "view"),
            *(Resource("rendered", f"{path}/rendered", self._rendered, "view") for path in levels),
            *(
                Resource("thumbnail", f"{path}/thumbnail", self._thumbnail, "view")
                for path in levels
            ),
            # Viewers are often given one address for all services, so the root is WADO-URI too.
            *(Resource("wado-uri", path, self._uri, "view") for path in ("/wado", "", "/")),
        ]

    def start(self) -> None:
        self._tasks.repeat("damage reports", self._files.report_suspects, 0.5)

    async def stop(self) -> None:
        await self._tasks.stop()
        self._files.close()
        await self._reading.close()
        await self._rendering.close()

    async def _instances(self, request: Request) -> Response:
        selection = await self._lookup.for_request(request)
        is_instance = "instance" in request.path_params
        accepted = accepted_types(request)
        payload = instances_payload(self._files, selection, accepted, is_instance=is_instance)
        return await self._send(request, selection, payload)

    async def _frames(self, request: Request) -> Response:
        indexes = parse_frame_list(request.path_params["frames"])
        selection = await self._lookup.for_request(request)
        payload = frames_payload(self._files, _only(selection), indexes, accepted_types(request))
        return await self._show(request, selection, payload, self._reading)

    async def _bulk_data(self, request: Request) -> Response:
        if not (path := parse_path(request.path_params["element"])):
            raise HttpError(404, "There is no such bulk data. Use a BulkDataURI from the metadata.")
        selection = await self._lookup.for_request(request)
        value_request = ValueRequest(accepted_types(request), _byte_range(request))
        payload = bulk_data_payload(self._files, _only(selection), path, value_request)
        return await self._show(request, selection, payload, self._reading)

    async def _rendered(self, request: Request) -> Response:
        wanted = RenderRequest(
            accepted_types(request),
            rendered_options(request.query_params),
            _listed_frames(request),
            byte_range=_byte_range(request),
        )
        selection = await self._lookup.for_request(request)
        if "instance" not in request.path_params:
            versions = [each.version for each in selection.instances]
            payload = self._renderer.images(versions, wanted, [*selection.headers.values()])
        elif _only(selection).sop_class_uid == PRESENTATION_CLASS and not wanted.frames:
            payload = await self._presented_images(selection, wanted)
            return await self._show(request, selection, payload, self._rendering, has_etag=False)
        else:
            payload = self._renderer.instance(_only(selection), wanted)
        return await self._show(request, selection, payload, self._rendering)

    async def _presented_images(self, selection: Selection, wanted: RenderRequest) -> Payload:
        """Render the images of the patient's study to which a presentation state applies."""
        state = await self._read_state(selection)
        patient_id = selection.subject.patient_id
        study = await self._lookup.select(selection.study_uid, patient_id=patient_id)
        images = [
            each.version
            for each in study.instances
            if each.version.sop_instance_uid in state.frames
        ]
        if len(images) < len(state.frames) or not images:
            raise HttpError(409, "The study lacks images to which this presentation state refers.")
        wanted = replace(wanted, states=[state])
        if len(images) == 1:
            return self._renderer.instance(images[0], wanted)
        return self._renderer.images(images, wanted, [])

    async def _thumbnail(self, request: Request) -> Response:
        options = thumbnail_options(request.query_params)
        wanted = RenderRequest(accepted_types(request), options, _listed_frames(request))
        selection = await self._lookup.for_request(request)
        payload = self._renderer.thumbnail(selection, wanted)
        return await self._show(request, selection, payload, self._rendering)

    async def _uri(self, request: Request) -> Response:
        query = UriRequest.parse(request.query_params, accepted_types(request))
        patient_id = chosen_patient(request)
        selection = await self._lookup.select(query.study, query.series, query.instance, patient_id)
        version = _only(selection)
        offers = await self._uri_offers(version, query)
        if not (chosen := choose(query.accepted, [*map(MediaType, offers)])):
            raise HttpError(406, f"This instance is available only as {', '.join(offers)}.")
        if chosen.name == DICOM:
            payload = instances_payload(self._files, selection, query.as_dicom, is_instance=True)
            return await self._send(request, selection, payload)
        if query.frames and query.frames[0] >= await self._count_frames(version):
            raise HttpError(400, "The instance has no frame with this frameNumber.")
        states = await self._uri_states(selection, query)
        wanted = RenderRequest([chosen], query.options, query.frames, states, _byte_range(request))
        payload = self._renderer.instance(version, wanted)
        return await self._show(request, selection, payload, self._rendering, has_etag=not states)

    async def _uri_offers(self, version: StoredVersion, query: UriRequest) -> list[str]:
        """Return the media types of an instance, with the default one first."""
        if is_report(version):
            return [*REPORT_TYPES, DICOM]
        if own_type := document_type(version.sop_class_uid):
            return [own_type, DICOM]
        if is_video(version.transfer_syntax_uid):
            return [DICOM, media_type_of(version.transfer_syntax_uid)]
        leaves_choice = any(each.name == "*/*" for each in query.accepted[:1])
        is_picture = query.asks_for_rendering or (
            leaves_choice and is_image(version) and await self._count_frames(version) == 1
        )
        return [*PICTURE_TYPES, DICOM] if is_picture else [DICOM, *PICTURE_TYPES]

    async def _uri_states(self, image: Selection, query: UriRequest) -> list[PresentationState]:
        if not query.presentation:
            return []
        found = await self._lookup.select(
            query.study, *query.presentation, image.subject.patient_id
        )
        is_state = _only(found).sop_class_uid == PRESENTATION_CLASS
        state = await self._read_state(found) if is_state else None
        if not state or query.instance not in state.frames:
            raise HttpError(400, "The presentationUID names no presentation state of this image.")
        return [state]

    async def _read_state(self, selection: Selection) -> PresentationState:
        return await self._reading.run(partial(self._renderer.presentation_state, _only(selection)))

    async def _count_frames(self, version: StoredVersion) -> int:
        return await self._reading.run(partial(self._renderer.count_frames, version))

    async def _send(self, request: Request, selection: Selection, payload: Payload) -> Response:
        """Start a response with whole instances. Its payload audits those that it sends."""
        etag = _etag(request, selection)
        if is_unchanged(request, etag):
            self._access.record("viewed", urls.ROOT, [selection.subject])
            return not_modified(etag)
        return await respond(self._reading, payload, etag)

    async def _show(
        self,
        request: Request,
        selection: Selection,
        payload: Payload,
        threads: WorkerThreads,
        *,
        has_etag: bool = True,
    ) -> Response:
        """Start a response that shows a part of a study, and record that the caller has seen it.

        A picture with a presentation state has no tag, since it depends on several instances.
        """
        etag = _etag(request, selection) if has_etag else ""
        try:
            is_known = etag and is_unchanged(request, etag)
            response = not_modified(etag) if is_known else await respond(threads, payload, etag)
        except (CannotTranscode, NotDisplayable) as error:
            message = f"The pixel data cannot be returned in this form: {error}."
            raise HttpError(406, message) from None
        self._access.record("viewed", urls.ROOT, [selection.subject])
        return response


def _etag(request: Request, selection: Selection) -> str:
    return entity_tag(selection, request.scope["query_string"], request.headers.getlist("accept"))


def _only(selection: Selection) -> StoredVersion:
    return selection.instances[0].version


def _listed_frames(request: Request) -> Sequence[int]:
    path = request.path_params
    return parse_frame_list(path["frames"]) if "frames" in path else ()


def _byte_range(request: Request) -> str:
    """Return the Range header. These responses have no validator that If-Range could match."""
    return "" if "if-range" in request.headers else request.headers.get("range", "")
