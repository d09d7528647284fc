"""Route each print request to its association's film session, and make an N-ACTION durable."""

import asyncio
from contextlib import suppress

import structlog

from dimsehub.archive.intake import MIN_FLUSH_RATE
from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    Attributes,
    encode_attributes,
    keyword_of,
    sop_reference_item,
    text,
    to_attributes,
)
from dimsehub.dicom.elements import Elements, Encoding, MalformedDataSet
from dimsehub.dicom.net.association import Association, DimseRequest
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.printing import classes
from dimsehub.dicom.printing.film import PrintJob
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.status import DimseFailure
from dimsehub.errors import Unavailable
from dimsehub.events import PrintRequested
from dimsehub.platform.ports import Ports
from dimsehub.settings import Settings, SettingsSource
from dimsehub.util.ids import new_id
from dimsehub_gateway.durable_messages import publish_with_attachment
from dimsehub_gateway.printing.images import read_image, read_lut
from dimsehub_gateway.printing.printer_status import StatusReporter
from dimsehub_gateway.printing.session import FilmBox, FilmSession, PrintResponse, fit_status
from dimsehub_gateway.printing.spool import ScratchFile

log = structlog.get_logger()

_IMAGE_BOXES = (classes.GREY_BOX, classes.COLOUR_BOX)


class PrintProvider:
    """Handles the requests of all print SOP classes, with separate state for each association."""

    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source = source
        self._ports = ports
        self._associations: dict[Association, tuple[_PrintAssociation, asyncio.Task[None]]] = {}

    async def __call__(self, request: DimseRequest) -> None:
        association = request.association
        if association not in self._associations:
            state = _PrintAssociation(association, self._source.current, self._ports)
            task = asyncio.create_task(state.run())
            task.add_done_callback(lambda _: self._associations.pop(association))
            self._associations[association] = state, task
        await self._associations[association][0].respond(request)


class _PrintAssociation:
    """The print state of one association: its film session, its pixels and its print jobs."""

    def __init__(self, association: Association, settings: Settings, ports: Ports) -> None:
        negotiated = association.negotiated
        self._association = association
        self._ports = ports
        self._peer = settings.caller(negotiated.calling_ae)
        self._session = FilmSession(settings.printer(negotiated.called_ae), self._peer)
        ae_title = settings.printer_ae_title(negotiated.called_ae)
        self._status = StatusReporter(association, ae_title, ports.calls("print"))
        self._scratch = ScratchFile()
        self._lock = asyncio.Lock()  # with an operations window, requests can overlap
        self._character_set = ""
        self._store_timeout = settings.dicom.timeouts.store

    async def run(self) -> None:
        """Send status events until the association ends, then discard what was not printed."""

        async def report() -> None:
            with suppress(AssociationError):
                await self._status.report_changes()

        reporting = asyncio.create_task(report()) if self._peer.print_events else None
        try:
            await self._association.closed()
        finally:
            self._scratch.clear()
            if reporting:
                reporting.cancel()

    async def respond(self, request: DimseRequest) -> None:
        """Perform one request and send its response. Requests take turns."""
        command = request.command
        uid = command.requested_sop_instance_uid or command.sop_instance_uid or ""
        if command.operation is Operation.N_CREATE:
            uid = uid or uids.new_uid()  # the SCP assigns a missing UID (PS3.7 10.1.5.1.4)
        async with self._lock:
            try:
                code, optional, mandatory = await self._dispatch(request, uid)
            except MalformedDataSet as error:
                raise DimseFailure(status.PROCESSING_FAILURE, str(error)) from None
            attributes = optional | mandatory if self._peer.print_optional_attributes else mandatory
            data = encode_attributes(
                attributes, request.context.transfer_syntax, [self._character_set]
            )
            code = code if self._peer.print_warnings else status.SUCCESS
            await request.respond(code, data if attributes else None, sop_instance_uid=uid)

    async def _dispatch(self, request: DimseRequest, uid: str) -> PrintResponse:
        """Dispatch on the command's SOP class, since devices differ in the context they use."""
        command, session = request.command, self._session
        sop_class = command.requested_sop_class_uid or command.sop_class_uid
        elements, requested = await self._read(request, is_image=sop_class in _IMAGE_BOXES)
        order = Encoding.of(request.context.transfer_syntax).order
        match command.operation, sop_class:
            case Operation.N_GET, classes.PRINTER:
                return _select_attributes(await self._status.printer(uid), request)
            case Operation.N_GET, classes.PRINT_JOB:
                return _select_attributes(await self._status.job(uid), request)
            case Operation.N_CREATE, classes.FILM_SESSION:
                return session.create(uid, requested)
            case Operation.N_CREATE, classes.FILM_BOX:
                return session.create_film_box(uid, requested, self._image_class(request))
            case Operation.N_CREATE, classes.PRESENTATION_LUT:
                return session.create_lut(uid, read_lut(elements, requested, order))
            case Operation.N_SET, classes.FILM_SESSION:
                return session.set(uid, requested)
            case Operation.N_SET, classes.FILM_BOX:
                return session.set_film_box(uid, requested)
            case Operation.N_SET, classes.GREY_BOX | classes.COLOUR_BOX:
                return session.set_image_box(uid, requested, read_image(elements, requested, order))
            case Operation.N_SET, classes.ANNOTATION_BOX:
                return session.set_annotation(uid, requested)
            case Operation.N_ACTION, classes.FILM_SESSION:
                return await self._print(request, session.films_of(uid), is_session=True)
            case Operation.N_ACTION, classes.FILM_BOX:
                return await self._print(request, [session.film_box(uid)], is_session=False)
            case Operation.N_DELETE, classes.FILM_SESSION | classes.FILM_BOX:
                is_session = sop_class == classes.FILM_SESSION
                result = session.delete(uid) if is_session else session.delete_film_box(uid)
                if not session.film_boxes:
                    self._scratch.clear()
                return result
            case Operation.N_DELETE, classes.PRESENTATION_LUT:
                return session.delete_lut(uid)
        if sop_class not in classes.PRINT_CLASSES:
            raise DimseFailure(status.NO_SUCH_CLASS, "This is not a print management SOP class")
        raise DimseFailure(
            status.UNRECOGNIZED_OPERATION, "The SOP class does not support this operation"
        )

    async def _read(self, request: DimseRequest, *, is_image: bool) -> tuple[Elements, Attributes]:
        """Read a request's data set. A declared character set also applies to later requests."""
        syntax = request.context.transfer_syntax
        if is_image:
            elements = await self._scratch.receive(request)
        else:
            elements = parse_data_set(
                await request.data.read(), syntax, limits=self._association.limits
            )
        requested = to_attributes(elements, syntax, self._character_set)
        self._character_set = text(requested, CHARACTER_SET) or self._character_set
        return elements, requested

    def _image_class(self, request: DimseRequest) -> str:
        """Return the SOP class for a new film's image boxes.

        The request's meta SOP class decides (PS3.4 H.4.2.2.1.3), or else what was negotiated.
        """
        context_for = self._association.context_for
        has_grey = context_for(classes.GREY_META) or context_for(classes.GREY_BOX)
        has_colour = context_for(classes.COLOUR_META) or context_for(classes.COLOUR_BOX)
        if request.context.abstract_syntax == classes.COLOUR_META or (has_colour and not has_grey):
            return classes.COLOUR_BOX
        return classes.GREY_BOX

    async def _print(
        self, request: DimseRequest, boxes: list[FilmBox], *, is_session: bool
    ) -> PrintResponse:
        """Spool the film boxes that have images, and return the first warning if there is one."""
        if request.command.action_type != 1:
            raise DimseFailure(status.NO_SUCH_ACTION, "The Action Type ID must be 1")
        filled = [box for box in boxes if box.film.boxes]
        codes = [
            fit_status(box.film, position, image)
            for box in filled
            for position, image in box.film.boxes.items()
        ]
        if len(filled) < len(boxes):
            codes.insert(0, classes.SESSION_HAS_EMPTY_PAGE if is_session else classes.EMPTY_PAGE)
        code = next(filter(None, codes), status.SUCCESS)
        if not filled:
            return PrintResponse(code)
        try:
            print_id = await self._spool(filled)
        except (Unavailable, TimeoutError, DimseFailure) as error:
            log.error("cannot spool a film", reason=str(error) or "The operation timed out.")
            full = classes.SESSION_QUEUE_FULL if is_session else classes.FILM_QUEUE_FULL
            raise DimseFailure(full, "Storage is unavailable; print again later") from error
        if not self._association.context_for(classes.PRINT_JOB):
            return PrintResponse(code)
        uid = uids.new_uid()
        self._status.add_job(uid, print_id, self._session.values["PrintPriority"])
        return PrintResponse(
            code, mandatory={classes.PRINT_JOBS: [sop_reference_item(classes.PRINT_JOB, uid)]}
        )

    async def _spool(self, boxes: list[FilmBox]) -> str:
        """Store the films and their pixels, publish the print job, and return its ID."""
        negotiated = self._association.negotiated
        print_id = new_id().hex[-12:]
        size = sum(image.picture.length for box in boxes for image in box.film.boxes.values())
        async with asyncio.timeout(self._store_timeout + size / MIN_FLUSH_RATE):
            key, films = await asyncio.to_thread(self._scratch.spool, self._ports.blobs(), boxes)
        notes = [*self._session.notes, *(note for box in boxes for note in box.notes)]
        job = PrintJob(
            session=self._session.chosen, films=films, spool=key, notes=[*dict.fromkeys(notes)]
        )
        await publish_with_attachment(
            self._ports,
            job,
            lambda attachment: PrintRequested(
                correlation_id=print_id,
                print_id=print_id,
                calling_ae=negotiated.calling_ae,
                called_ae=negotiated.called_ae,
                films=len(films),
                attachment=attachment,
            ),
            timeout=self._store_timeout,
        )
        return print_id


def _select_attributes(attributes: Attributes, request: DimseRequest) -> PrintResponse:
    """Return the attributes that an N-GET lists, or all if it lists none (PS3.7 10.1.2.1.5)."""
    keywords = [keyword_of(tag) for tag in request.command.attribute_tags or ()] or list(attributes)
    selected = {keyword: attributes[keyword] for keyword in keywords if keyword in attributes}
    has_all = {*keywords} - {CHARACTER_SET} <= selected.keys()
    return PrintResponse(
        status.SUCCESS if has_all else status.ATTRIBUTE_LIST_ERROR, mandatory=selected
    )
