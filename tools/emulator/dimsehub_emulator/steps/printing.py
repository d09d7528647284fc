"""Print an exam, with the device's own sequence of requests (PS3.4 Annex H)."""

import asyncio

from dimsehub.dicom import status
from dimsehub.dicom.attributes import (
    Attributes,
    decode_attributes,
    items,
    reference,
    text,
    to_elements,
)
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.net.association import Association, Request
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.messages import Response
from dimsehub.dicom.printing import classes
from dimsehub.dicom.writer import encode_data_set
from dimsehub.util.wording import count
from dimsehub_emulator.exam import Exam
from dimsehub_emulator.profiles.schema import Print
from dimsehub_emulator.scene import Scene, class_name, offers_of
from dimsehub_emulator.steps.sheets import Sheets

_CLASSES = {
    "Printer": classes.PRINTER,
    "FilmSession": classes.FILM_SESSION,
    "PresentationLUT": classes.PRESENTATION_LUT,
    "FilmBox": classes.FILM_BOX,
    "ImageBox": classes.GREY_BOX,
}
_ATTEND = "See to the printer."


class Printing:
    """Prints an exam: a grey film, and a colour film if device, exam and printer have colour."""

    def __init__(self, scene: Scene, own: Print, exam: Exam) -> None:
        self._scene, self._own, self._exam = scene, own, exam
        self._meta = classes.GREY_META  # of the film in hand
        self._made: dict[str, str] = {}
        self._boxes: list[str] = []
        self._failure = ""  # that an event has told of

    async def print_films(self, *, in_colour_too: bool = True) -> None:
        scene, own = self._scene, self._own
        images = [each[len(each) // 2] for each in self._exam.by_series() if each[0].is_image]
        coloured = [i for i in images if "MONO" not in text(i.header, "PhotometricInterpretation")]
        proposed = {each.abstract_syntax for each in offers_of(own.proposes)}
        metas = [classes.GREY_META, *({classes.COLOUR_META} & proposed)]
        sheets = Sheets(own, scene.plan, self._exam.order, scene.profile.model)
        if not (grey := await asyncio.to_thread(sheets.film, images, in_colour=False)).boxes:
            scene.find("untested", "no-picture", "No image can be shown on a film.", "", "")
            return
        printed = []
        async with scene.association(metas, provider=self._event) as association:
            if has_grey := association.context_for(classes.GREY_META):
                await self._print(association, classes.GREY_META, grey.boxes)
                printed.append(f"1 film of {count(grey.images, 'image')}")
            wanted = coloured * in_colour_too if has_grey else images
            if wanted and association.context_for(classes.COLOUR_META):
                colour = await asyncio.to_thread(sheets.film, wanted, in_colour=True)
                if colour.boxes:
                    await self._print(association, classes.COLOUR_META, colour.boxes)
                    printed.append(f"1 colour film of {count(colour.images, 'image')}")
        scene.step.summary = f"{', and '.join(printed)}."

    async def _print(self, association: Association, meta: str, pictures: list[Elements]) -> None:
        self._meta, self._made = meta, {classes.PRINTER: classes.PRINTER_INSTANCE}
        is_grey = meta == classes.GREY_META
        has_lut = is_grey and association.context_for(classes.PRESENTATION_LUT)
        known = _CLASSES | ({} if is_grey else {"ImageBox": classes.COLOUR_BOX})
        for request in self._own.requests:
            name, _, kind = request.partition(" ")
            operation, sop_class = Operation[name.replace("-", "_")], known[kind]
            if sop_class != classes.PRESENTATION_LUT or has_lut:
                await self._play(association, operation, sop_class, pictures)
            if self._failure:
                self._scene.give_up("printer", self._failure, _ATTEND)

    async def _play(
        self,
        association: Association,
        operation: Operation,
        sop_class: str,
        pictures: list[Elements],
    ) -> None:
        if operation is Operation.N_CREATE:
            await self._create(association, sop_class)
            return
        if operation is Operation.N_SET:
            if len(self._boxes) < len(pictures):
                what = (
                    f"The film box has {count(len(self._boxes), 'image')}, too few for its format."
                )
                self._scene.give_up("image-boxes", what, "Enable that format on the printer.")
            for position, (box, picture) in enumerate(zip(self._boxes, pictures, strict=False), 1):
                data = to_elements({**self._own.box, "ImageBoxPosition": str(position)})
                sequence = (
                    classes.GREY_IMAGE if sop_class == classes.GREY_BOX else classes.COLOUR_IMAGE
                )
                data[tag_of(sequence)] = Element("SQ", [picture])
                await self._ask(association, _about(operation, sop_class, box), data)
            return
        command = _about(operation, sop_class, self._made.get(sop_class, ""))
        if operation is Operation.N_GET:
            command = command._replace(attribute_tags=tuple(map(tag_of, self._own.printer_keys)))
            self._check_printer((await self._ask(association, command)).attributes())
        else:
            await self._ask(association, command)

    async def _create(self, association: Association, sop_class: str) -> None:
        own = self._own
        values: Attributes = {"PresentationLUTShape": "IDENTITY"}
        if sop_class == classes.FILM_SESSION:
            values = {**own.session}
        elif sop_class == classes.FILM_BOX:
            values = {
                **own.film,
                "ReferencedFilmSessionSequence": self._refer(classes.FILM_SESSION),
            }
            if lut := self._refer(classes.PRESENTATION_LUT):
                values |= {**own.with_lut, classes.LUT_REFERENCE: lut}
        command = Command(Operation.N_CREATE, sop_class_uid=sop_class)
        response = await self._ask(association, command, to_elements(values))
        if not (uid := response.command.sop_instance_uid):
            what = f"The printer gave its {class_name(sop_class)} no UID."
            self._scene.give_up("no-uid", what, "It must make the UIDs, since the device does not.")
        self._made[sop_class] = uid
        if sop_class == classes.FILM_BOX:
            found = items(response.attributes(), "ReferencedImageBoxSequence")
            self._boxes = [uid for item in found if (uid := text(item, "ReferencedSOPInstanceUID"))]

    def _refer(self, sop_class: str) -> list[Attributes]:
        return [reference(sop_class, self._made[sop_class])] if sop_class in self._made else []

    async def _ask(
        self, association: Association, command: Command, data: Elements | None = None
    ) -> Response:
        sop_class = command.sop_class_uid or command.requested_sop_class_uid or ""
        is_member = sop_class != classes.PRESENTATION_LUT
        context = association.context_for(self._meta if is_member else sop_class)
        assert context
        encoded = encode_data_set(data, context.transfer_syntax) if data else None
        return await self._scene.ask(association, context, command, encoded, class_name(sop_class))

    def _check_printer(self, found: Attributes) -> None:
        scene, state = self._scene, text(found, "PrinterStatus")
        for keyword in (keyword for keyword in self._own.printer_keys if keyword not in found):
            what, device = f"The printer does not give its {keyword}.", "It expects that back."
            scene.find("warning", "printer-keys", what, device, "")
        what = f"The printer's status is {state}: {text(found, 'PrinterStatusInfo')}."
        if state == "FAILURE":
            scene.give_up("printer", what, _ATTEND)
        if state == "WARNING":
            scene.find("warning", "printer", what, "It shows that, and prints on.", _ATTEND)

    async def _event(self, request: Request) -> None:
        command = request.command
        found = decode_attributes(await request.data.read(), request.context.transfer_syntax)
        names = (
            classes.JOB_EVENTS
            if command.sop_class_uid == classes.PRINT_JOB
            else classes.PRINTER_EVENTS
        )
        if self._own.heeds_events and command.event_type == names.index("FAILURE") + 1:
            info = text(found, "PrinterStatusInfo") or text(found, "ExecutionStatusInfo")
            self._failure = f"The printer reports a failure: {info or 'it gives no reason'}."
        await request.respond(status.SUCCESS)


def _about(operation: Operation, sop_class: str, uid: str) -> Command:
    return Command(
        operation,
        requested_sop_class_uid=sop_class,
        requested_sop_instance_uid=uid,
        action_type=1 if operation is Operation.N_ACTION else None,
    )
