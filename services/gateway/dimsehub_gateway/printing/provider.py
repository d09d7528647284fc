"""Take each print request to its association's session, and make an N-ACTION durable."""

import asyncio
from contextlib import suppress

import structlog

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    Attributes,
    encode_attributes,
    keyword_of,
    reference,
    text,
    to_attributes,
)
from dimsehub.dicom.elements import Elements, Layout, MalformedDataSet
from dimsehub.dicom.net.association import Association, Request
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.printing import classes
from dimsehub.dicom.printing.film import PrintJob
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.status import Refusal
from dimsehub.errors import Unavailable
from dimsehub.events import PrintRequested
from dimsehub.platform.ports import Ports
from dimsehub.settings import Settings, SettingsSource
from dimsehub.util.ids import new_id
from dimsehub_gateway.announcing import announce
from dimsehub_gateway.printing.reading import read_image, read_lut
from dimsehub_gateway.printing.session import Answer, FilmBox, Session, fit_status
from dimsehub_gateway.printing.spool import Scratch
from dimsehub_gateway.printing.watching import Watch
from dimsehub_gateway.store import SLOWEST_RATE

log = structlog.get_logger()

_IMAGE_BOXES = (classes.GREY_BOX, classes.COLOUR_BOX)


class PrintProvider:
    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source, self._ports = source, ports
        self._conversations: dict[Association, tuple[_Conversation, asyncio.Task[None]]] = {}

    async def __call__(self, request: Request) -> None:
        association = request.association
        if association not in self._conversations:
            fresh = _Conversation(association, self._source.current, self._ports)
            task = asyncio.create_task(fresh.attend())
            task.add_done_callback(lambda _: self._conversations.pop(association))
            self._conversations[association] = fresh, task
        await self._conversations[association][0].answer(request)


class _Conversation:
    def __init__(self, association: Association, settings: Settings, ports: Ports) -> None:
        agreement = association.agreement
        self._association, self._ports = association, ports
        self._peer = settings.caller(agreement.calling_ae)
        self._session = Session(settings.printer(agreement.called_ae), self._peer)
        title = settings.printer_title(agreement.called_ae)
        self._watch, self._scratch = Watch(association, title, ports.calls("print")), Scratch()
        self._turn = asyncio.Lock()  # a device with a window may send its requests in a row
        self._character_set = ""
        self._store_timeout = settings.dicom.timeouts.store

    async def attend(self) -> None:
        """Until the association ends, which is the end of all that was not printed."""

        async def report() -> None:
            with suppress(AssociationError):
                await self._watch.report_changes()

        reporting = asyncio.create_task(report()) if self._peer.print_events else None
        try:
            await self._association.closed()
        finally:
            self._scratch.empty()
            if reporting:
                reporting.cancel()

    async def answer(self, request: Request) -> None:
        command = request.command
        uid = command.requested_sop_instance_uid or command.sop_instance_uid or ""
        if command.operation is Operation.N_CREATE:
            uid = uid or uids.new_uid()  # PS3.7 10.1.5.1.4
        async with self._turn:
            try:
                code, optional, mandatory = await self._perform(request, uid)
            except MalformedDataSet as error:
                raise Refusal(status.PROCESSING_FAILURE, str(error)) from None
            attributes = optional | mandatory if self._peer.print_optional_attributes else mandatory
            data = encode_attributes(
                attributes, request.context.transfer_syntax, [self._character_set]
            )
            code = code if self._peer.print_warnings else status.SUCCESS
            await request.respond(code, data if attributes else None, sop_instance_uid=uid)

    async def _perform(self, request: Request, uid: str) -> Answer:
        """By the class in the command, on whatever context: devices differ in which they use."""
        command, session = request.command, self._session
        sop_class = command.requested_sop_class_uid or command.sop_class_uid
        elements, asked = await self._read(request, is_image=sop_class in _IMAGE_BOXES)
        order = Layout.of(request.context.transfer_syntax).order
        match command.operation, sop_class:
            case Operation.N_GET, classes.PRINTER:
                return _selected(await self._watch.printer(uid), request)
            case Operation.N_GET, classes.PRINT_JOB:
                return _selected(await self._watch.job(uid), request)
            case Operation.N_CREATE, classes.FILM_SESSION:
                return session.create(uid, asked)
            case Operation.N_CREATE, classes.FILM_BOX:
                return session.create_film_box(uid, asked, self._image_class(request))
            case Operation.N_CREATE, classes.PRESENTATION_LUT:
                return session.create_lut(uid, read_lut(elements, asked, order))
            case Operation.N_SET, classes.FILM_SESSION:
                return session.set(uid, asked)
            case Operation.N_SET, classes.FILM_BOX:
                return session.set_film_box(uid, asked)
            case Operation.N_SET, classes.GREY_BOX | classes.COLOUR_BOX:
                return session.set_image_box(uid, asked, read_image(elements, asked, order))
            case Operation.N_SET, classes.ANNOTATION_BOX:
                return session.set_annotation(uid, asked)
            case Operation.N_ACTION, classes.FILM_SESSION:
                return await self._print(request, session.films_of(uid), is_session=True)
            case Operation.N_ACTION, classes.FILM_BOX:
                return await self._print(request, [session.film_box(uid)], is_session=False)
            case Operation.N_DELETE, classes.FILM_SESSION | classes.FILM_BOX:
                is_session = sop_class == classes.FILM_SESSION
                answer = session.delete(uid) if is_session else session.delete_film_box(uid)
                if not session.film_boxes:
                    self._scratch.empty()
                return answer
            case Operation.N_DELETE, classes.PRESENTATION_LUT:
                return session.delete_lut(uid)
        if sop_class not in classes.PRINT_CLASSES:
            raise Refusal(status.NO_SUCH_CLASS, "This is no class of print management")
        raise Refusal(status.UNRECOGNIZED_OPERATION, "This class does not have this operation")

    async def _read(self, request: Request, *, is_image: bool) -> tuple[Elements, Attributes]:
        syntax = request.context.transfer_syntax
        if is_image:
            elements = await self._scratch.receive(request)
        else:
            elements = parse_data_set(
                await request.data.read(), syntax, limits=self._association.limits
            )
        asked = to_attributes(elements, syntax, self._character_set)
        self._character_set = text(asked, CHARACTER_SET) or self._character_set
        return elements, asked

    def _image_class(self, request: Request) -> str:
        """The meta class decides (PS3.4 H.4.2.2.1.3), or else what was negotiated."""
        own, has = request.context.abstract_syntax, self._association.context_for
        has_grey = own == classes.GREY_META or has(classes.GREY_META) or has(classes.GREY_BOX)
        has_colour = has(classes.COLOUR_META) or has(classes.COLOUR_BOX)
        is_colour = own == classes.COLOUR_META or (has_colour and not has_grey)
        return classes.COLOUR_BOX if is_colour else classes.GREY_BOX

    async def _print(self, request: Request, boxes: list[FilmBox], *, is_session: bool) -> Answer:
        if request.command.action_type != 1:
            raise Refusal(status.NO_SUCH_ACTION, "The only action type is 1")
        filled = [box for box in boxes if box.film.boxes]
        codes = [fit_status(b.film, *each) for b in filled for each in b.film.boxes.items()]
        if len(filled) < len(boxes):
            codes.insert(0, classes.SESSION_HAS_EMPTY_PAGE if is_session else classes.EMPTY_PAGE)
        code = next(filter(None, codes), status.SUCCESS)
        if not filled:
            return Answer(code)
        try:
            print_id = await self._spool(filled)
        except (Unavailable, TimeoutError, Refusal) as error:
            log.error("cannot spool a film", reason=str(error) or "no answer in time")
            full = classes.SESSION_QUEUE_FULL if is_session else classes.FILM_QUEUE_FULL
            raise Refusal(full, "Storage is unavailable; print again later") from error
        if not self._association.context_for(classes.PRINT_JOB):
            return Answer(code)
        self._watch.add_job(uid := uids.new_uid(), print_id, self._session.values["PrintPriority"])
        return Answer(code, mandatory={classes.PRINT_JOBS: [reference(classes.PRINT_JOB, uid)]})

    async def _spool(self, boxes: list[FilmBox]) -> str:
        agreement, print_id = self._association.agreement, new_id().hex[-12:]
        size = sum(image.picture.length for box in boxes for image in box.film.boxes.values())
        async with asyncio.timeout(self._store_timeout + size / SLOWEST_RATE):
            key, films = await asyncio.to_thread(self._scratch.spool, self._ports.blobs(), boxes)
        notes = [*self._session.notes, *(note for box in boxes for note in box.notes)]
        job = PrintJob(
            session=self._session.chosen, films=films, spool=key, notes=[*dict.fromkeys(notes)]
        )
        await announce(
            self._ports,
            job,
            lambda attachment: PrintRequested(
                correlation_id=print_id,
                print_id=print_id,
                calling_ae=agreement.calling_ae,
                called_ae=agreement.called_ae,
                films=len(films),
                attachment=attachment,
            ),
            timeout=self._store_timeout,
        )
        return print_id


def _selected(attributes: Attributes, request: Request) -> Answer:
    """With no list, all of them (PS3.7 10.1.2.1.5)."""
    wanted = [keyword_of(tag) for tag in request.command.attribute_tags or ()] or list(attributes)
    found = {keyword: attributes[keyword] for keyword in wanted if keyword in attributes}
    is_whole = {*wanted} - {CHARACTER_SET} <= found.keys()
    return Answer(status.SUCCESS if is_whole else status.ATTRIBUTE_LIST_ERROR, mandatory=found)
