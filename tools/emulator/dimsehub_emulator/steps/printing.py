"""This module prints an exam, with the device's own sequence of requests (PS3.4 Annex H)."""

import asyncio

from dimsehub.dicom import status
from dimsehub.dicom.attributes import (
    Attributes,
    decode_attributes,
    items,
    sop_reference_item,
    text,
    to_elements,
)
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.net.association import Association, DimseRequest
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.messages import DimseResponse
from dimsehub.dicom.printing import classes
from dimsehub.dicom.writer import encode_data_set
from dimsehub.util.wording import count
from dimsehub_emulator.exam import Exam
from dimsehub_emulator.profiles.schema import Print
from dimsehub_emulator.step_runner import StepRunner, class_name, contexts_of_groups
from dimsehub_emulator.steps.film_layout import FilmComposer

_SOP_CLASSES = {
    "Printer": classes.PRINTER,
    "FilmSession": classes.FILM_SESSION,
    "PresentationLUT": classes.PRESENTATION_LUT,
    "FilmBox": classes.FILM_BOX,
    "ImageBox": classes.GREY_BOX,
}
_CHECK_THE_PRINTER = "Check the printer."


class PrintStep:
    """A PrintStep prints a greyscale film of an exam.

    The step adds a colour film if the device, the exam and the printer all have colour.
    """

    def __init__(self, runner: StepRunner, behaviour: Print, exam: Exam) -> None:
        self._runner = runner
        self._behaviour = behaviour
        self._exam = exam
        self._meta_class = classes.GREY_META  # the meta SOP class of the current film
        self._created_uids: dict[str, str] = {}  # the SOP Instance UID for each SOP class
        self._boxes: list[str] = []  # the UIDs of the image boxes
        self._failure = ""  # a failure that an N-EVENT-REPORT has announced

    async def print_films(self, *, in_colour_too: bool = True) -> None:
        """Print the middle image of each series."""
        runner = self._runner
        behaviour = self._behaviour
        images = [each[len(each) // 2] for each in self._exam.by_series() if each[0].is_image]
        coloured = [
            image
            for image in images
            if "MONO" not in text(image.header, "PhotometricInterpretation")
        ]
        proposed = {each.abstract_syntax for each in contexts_of_groups(behaviour.proposes)}
        meta_classes = [classes.GREY_META, *({classes.COLOUR_META} & proposed)]
        composer = FilmComposer(behaviour, runner.plan, self._exam.order, runner.profile.model)
        grey = await asyncio.to_thread(composer.compose, images, in_colour=False)
        if not grey.boxes:
            runner.add_finding("untested", "no-picture", "No image can be shown on a film.")
            return
        printed = []
        async with runner.association(meta_classes, provider=self._on_event) as association:
            if has_grey := association.context_for(classes.GREY_META):
                await self._print(association, classes.GREY_META, grey.boxes)
                printed.append(f"1 film of {count(grey.images, 'image')}")
            if not has_grey:
                for_colour_film = images
            elif in_colour_too:
                for_colour_film = coloured
            else:
                for_colour_film = []
            if for_colour_film and association.context_for(classes.COLOUR_META):
                colour = await asyncio.to_thread(composer.compose, for_colour_film, in_colour=True)
                if colour.boxes:
                    await self._print(association, classes.COLOUR_META, colour.boxes)
                    printed.append(f"1 colour film of {count(colour.images, 'image')}")
        runner.step.summary = f"{', and '.join(printed)}."

    async def _print(self, association: Association, meta: str, pictures: list[Elements]) -> None:
        """Send the profile's sequence of requests for one film."""
        self._meta_class = meta
        self._created_uids = {classes.PRINTER: classes.PRINTER_INSTANCE}
        is_grey = meta == classes.GREY_META
        has_lut = is_grey and association.context_for(classes.PRESENTATION_LUT)
        sop_classes = _SOP_CLASSES | ({} if is_grey else {"ImageBox": classes.COLOUR_BOX})
        for request in self._behaviour.requests:
            name, _, target = request.partition(" ")
            operation = Operation[name.replace("-", "_")]
            sop_class = sop_classes[target]
            if sop_class != classes.PRESENTATION_LUT or has_lut:
                await self._perform(association, operation, sop_class, pictures)
            if self._failure:
                self._runner.stop_step("printer", self._failure, _CHECK_THE_PRINTER)

    async def _perform(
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
                    f"The film box has {count(len(self._boxes), 'image')}, which is too few for "
                    "its display format."
                )
                self._runner.stop_step("image-boxes", what, "Enable that format on the printer.")
            for position, (box, picture) in enumerate(zip(self._boxes, pictures, strict=False), 1):
                data = to_elements({**self._behaviour.box, "ImageBoxPosition": str(position)})
                sequence = (
                    classes.GREY_IMAGE if sop_class == classes.GREY_BOX else classes.COLOUR_IMAGE
                )
                data[tag_of(sequence)] = Element("SQ", [picture])
                await self._send(association, _instance_command(operation, sop_class, box), data)
            return
        command = _instance_command(operation, sop_class, self._created_uids.get(sop_class, ""))
        if operation is Operation.N_GET:
            command = command._replace(
                attribute_tags=tuple(map(tag_of, self._behaviour.printer_keys))
            )
            self._check_printer((await self._send(association, command)).attributes())
        else:
            await self._send(association, command)

    async def _create(self, association: Association, sop_class: str) -> None:
        behaviour = self._behaviour
        values: Attributes = {"PresentationLUTShape": "IDENTITY"}
        if sop_class == classes.FILM_SESSION:
            values = {**behaviour.session}
        elif sop_class == classes.FILM_BOX:
            values = {
                **behaviour.film,
                "ReferencedFilmSessionSequence": self._reference_to(classes.FILM_SESSION),
            }
            if lut := self._reference_to(classes.PRESENTATION_LUT):
                values |= {**behaviour.with_lut, classes.LUT_REFERENCE: lut}
        command = Command(Operation.N_CREATE, sop_class_uid=sop_class)
        response = await self._send(association, command, to_elements(values))
        uid = response.command.sop_instance_uid
        if not uid:
            what = f"The printer returned no UID for the {class_name(sop_class)}."
            self._runner.stop_step(
                "no-uid", what, "The printer must assign the UIDs, because the device does not."
            )
        self._created_uids[sop_class] = uid
        if sop_class == classes.FILM_BOX:
            found = items(response.attributes(), "ReferencedImageBoxSequence")
            self._boxes = [uid for item in found if (uid := text(item, "ReferencedSOPInstanceUID"))]

    def _reference_to(self, sop_class: str) -> list[Attributes]:
        """Return a sequence that refers to the created instance of a SOP class, if there is one."""
        return (
            [sop_reference_item(sop_class, self._created_uids[sop_class])]
            if sop_class in self._created_uids
            else []
        )

    async def _send(
        self, association: Association, command: Command, data: Elements | None = None
    ) -> DimseResponse:
        sop_class = command.sop_class_uid or command.requested_sop_class_uid or ""
        # Every SOP class except Presentation LUT is a member of the meta SOP class.
        is_member = sop_class != classes.PRESENTATION_LUT
        context = association.context_for(self._meta_class if is_member else sop_class)
        assert context
        encoded = encode_data_set(data, context.transfer_syntax) if data else None
        return await self._runner.send_request(
            association, context, command, encoded, class_name(sop_class)
        )

    def _check_printer(self, printer: Attributes) -> None:
        runner = self._runner
        state = text(printer, "PrinterStatus")
        for keyword in self._behaviour.printer_keys:
            if keyword not in printer:
                what = f"The printer does not return its {keyword}."
                device_reaction = "The device expects that attribute."
                runner.add_finding("warning", "printer-keys", what, device=device_reaction)
        what = f"The printer's status is {state}: {text(printer, 'PrinterStatusInfo')}."
        if state == "FAILURE":
            runner.stop_step("printer", what, _CHECK_THE_PRINTER)
        if state == "WARNING":
            runner.add_finding(
                "warning",
                "printer",
                what,
                device="The device shows the warning, and continues to print.",
                remedy=_CHECK_THE_PRINTER,
            )

    async def _on_event(self, request: DimseRequest) -> None:
        """Remember a failure that the printer reports. Event Type IDs count from 1."""
        command = request.command
        found = decode_attributes(await request.data.read(), request.context.transfer_syntax)
        names = (
            classes.JOB_EVENTS
            if command.sop_class_uid == classes.PRINT_JOB
            else classes.PRINTER_EVENTS
        )
        if self._behaviour.heeds_events and command.event_type == names.index("FAILURE") + 1:
            info = text(found, "PrinterStatusInfo") or text(found, "ExecutionStatusInfo")
            self._failure = f"The printer reports a failure: {info or 'it gives no reason'}."
        await request.respond(status.SUCCESS)


def _instance_command(operation: Operation, sop_class: str, uid: str) -> Command:
    return Command(
        operation,
        requested_sop_class_uid=sop_class,
        requested_sop_instance_uid=uid,
        action_type=1 if operation is Operation.N_ACTION else None,
    )
