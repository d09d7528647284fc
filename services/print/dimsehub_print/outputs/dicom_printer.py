"""This output sends a print to a DICOM printer.

A film is sent in one of two ways. Usually its image boxes are *passed through* as the device sent
them, and the printer lays them out. If the printer could not reproduce the film that way, or if the
setting `compose` is on, the hub *composes* the whole film and sends it as one image.
"""

import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from fractions import Fraction
from functools import partial

import numpy as np

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import (
    Attributes,
    items,
    referenced_instance_uid,
    sop_reference_item,
    text,
    to_elements,
)
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, tag_of
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.negotiation import ProposedContext
from dimsehub.dicom.printing import classes
from dimsehub.dicom.printing.film import Film, ImageBox, PresentationLut, PrintJob
from dimsehub.dicom.printing.values import LIGHT_VALUES
from dimsehub.errors import DimsehubError
from dimsehub.platform.jobs import Job
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.settings import Printer
from dimsehub_print.outputs.base import OutputHandler, PrinterUnavailable
from dimsehub_print.outputs.print_scu import (
    EventReports,
    PrintScu,
    RequestRefused,
)
from dimsehub_print.rendering.page import (
    Pixels,
    apply_lookup_table,
    read_spooled_pixels,
)
from dimsehub_print.rendering.pool import RenderPool
from dimsehub_print.rendering.raster import pixel_module, rasterise
from dimsehub_print.rendering.tones import page_conditions

PROPOSED_CONTEXTS = tuple(
    ProposedContext(sop_class, (uids.EXPLICIT, uids.IMPLICIT))
    for sop_class in (
        classes.GREY_META,
        classes.COLOUR_META,
        classes.PRESENTATION_LUT,
        classes.PRINT_JOB,
    )
)
# If the printer refuses an attribute, the N-CREATE is repeated with only these.
_ESSENTIAL_KEYWORDS = (
    "NumberOfCopies",
    "ImageDisplayFormat",
    "FilmSizeID",
    "FilmOrientation",
    classes.LUT_REFERENCE,
    "ReferencedFilmSessionSequence",
)
# The film box attributes that still apply to a composed film.
_COMPOSED_FILM_KEYWORDS = (
    "MinDensity",
    "MaxDensity",
    "BorderDensity",
    "RequestedResolutionID",
    "ConfigurationInformation",
    *LIGHT_VALUES,
)
_ATTRIBUTE_FAILURES = (0x0105, 0x0106)  # No Such Attribute, Invalid Attribute Value


class DicomPrinterOutput(OutputHandler):
    """This handler prints the films that a job has not printed yet, in one association."""

    async def run(self, job: Job) -> None:
        content = (await self.spooler.load_print(job)).content
        progress = await self.spooler.load_progress(job)
        remaining_films = content.films[progress.reached :]
        if not remaining_films:
            return
        settings = self.spooler.source.current
        settings.check_may_get_identified_data(job.queue, "A film")
        session: Attributes = {
            **content.session,
            "NumberOfCopies": job.details["copies"],
            "PrintPriority": job.details["priority"],
        }

        async def add_to_printed(films: int) -> None:
            progress.reached += films
            await self.spooler.save_progress(job, progress)

        progress.info = ""
        event_reports = EventReports()
        try:
            address = Address.of(job.queue, settings)
            async with await PeerConnector(self.spooler.source).associate(
                address, PROPOSED_CONTEXTS, provider=event_reports
            ) as association:
                scu = PrintScu(association, event_reports, progress.notes.append)
                printer = settings.printer(job.details["printer"])
                sender = _FilmSender(scu, printer, content, self.render_pool)
                try:
                    for film in remaining_films:
                        await sender.print_film(film, session, add_to_printed)
                except (PrinterUnavailable, RequestRefused):
                    await association.release()  # Some printers do not handle an A-ABORT well.
                    raise
        except PrinterUnavailable as error:
            progress.info = error.status_info
            raise
        finally:
            await self.spooler.save_progress(job, progress)


class _FilmSender:
    """The sender gives each film its own film session, so a retry repeats no printed film."""

    def __init__(
        self, scu: PrintScu, printer: Printer, content: PrintJob, render_pool: RenderPool
    ) -> None:
        self._scu = scu
        self._printer = printer
        self._content = content
        self._render_pool = render_pool

    async def print_film(
        self, film: Film, session: Attributes, add_to_printed: Callable[[int], Awaitable[None]]
    ) -> None:
        """Print one film. `add_to_printed` durably changes the job's count of printed films."""
        scu = self._scu
        film_size = film.values["FilmSizeID"]
        await scu.check_printer_status(film_size)
        in_colour = self._choose_colour(film)
        scu.meta_sop_class = classes.COLOUR_META if in_colour else classes.GREY_META
        compose = self._printer.compose or not self._can_pass_through(film, in_colour)

        session_uid, _ = await self._create(classes.FILM_SESSION, session)
        created = [(classes.FILM_SESSION, session_uid)]
        attributes = self._film_box_attributes(film, compose)
        attributes["ReferencedFilmSessionSequence"] = [
            sop_reference_item(classes.FILM_SESSION, session_uid)
        ]
        if scu.supports(classes.PRESENTATION_LUT) and not in_colour:
            lut = film.lut if film.lut and not compose else PresentationLut()
            lut_uid, _ = await scu.create(classes.PRESENTATION_LUT, _lut_elements(lut))
            created.append((classes.PRESENTATION_LUT, lut_uid))
            attributes[classes.LUT_REFERENCE] = [
                sop_reference_item(classes.PRESENTATION_LUT, lut_uid)
            ]
        else:
            # A printer accepts Illumination and Reflected Ambient Light only with a LUT.
            for keyword in LIGHT_VALUES:
                attributes.pop(keyword, None)
        film_box_uid, film_box = await self._create(classes.FILM_BOX, attributes)
        image_boxes = items(film_box, "ReferencedImageBoxSequence")
        await self._set_image_boxes(film, image_boxes, compose, in_colour)

        scu.check_latest_status(film_size)
        response = await scu.send(Operation.N_ACTION, classes.FILM_BOX, film_box_uid)
        # The film now counts as printed, unless the printer reports that its print job failed.
        await add_to_printed(1)
        print_job_uid = referenced_instance_uid(response, classes.PRINT_JOBS)
        if print_job_uid and scu.supports(classes.PRINT_JOB):
            try:
                await scu.wait_for_print_job(print_job_uid)
            except AssociationError:
                raise
            except DimsehubError:
                await add_to_printed(-1)
                raise
        for sop_class, uid in created:
            with suppress(RequestRefused):
                await scu.send(Operation.N_DELETE, sop_class, uid)

    def _choose_colour(self, film: Film) -> bool:
        """Return whether to print in colour. Add a note if the film will lose its colour."""
        scu = self._scu
        has_colour = any(box.picture.is_colour for box in film.boxes.values())
        if scu.supports(classes.COLOUR_META):
            return has_colour or not scu.supports(classes.GREY_META)
        if has_colour:
            scu.add_note(f"{scu.ae_title} cannot print colour, so colour images were printed grey.")
        return False

    def _can_pass_through(self, film: Film, in_colour: bool) -> bool:
        """Return whether the printer can reproduce the film from its original image boxes."""
        boxes = film.boxes.values()
        if any(film.annotations.values()):  # Every vendor positions annotations differently.
            return False
        if any(box.lut or box.picture.is_colour != in_colour for box in boxes):
            return False
        lut = film.lut or PresentationLut()
        needs_lut = lut != PresentationLut() and not in_colour
        accepts_lut = self._scu.supports(classes.PRESENTATION_LUT) and lut.shape != "INVERSE"
        if needs_lut and not accepts_lut:
            return False
        # A table must have exactly one entry for each pixel value that is sent.
        return not lut.table or {1 << self._bits_to_send(box) for box in boxes} == {len(lut.table)}

    def _film_box_attributes(self, film: Film, compose: bool) -> Attributes:
        """Return the film's size and orientation, and what the device or the settings chose.

        For all other attributes, the printer's own defaults are best.
        """
        attributes: Attributes = {
            "FilmSizeID": film.values["FilmSizeID"],
            "FilmOrientation": film.values["FilmOrientation"],
        }
        for keyword, value in film.chosen.items():
            if not compose or keyword in _COMPOSED_FILM_KEYWORDS:
                attributes[keyword] = value
        attributes.pop("AnnotationDisplayFormatID", None)
        if compose:
            conditions = page_conditions(film, use_printer_defaults=False)
            densities = {"MinDensity": conditions.min_density, "MaxDensity": conditions.max_density}
            for keyword, density in densities.items():
                if str(density) != film.values[keyword]:
                    attributes[keyword] = str(density)
            attributes["ImageDisplayFormat"] = "STANDARD\\1,1"
        return attributes

    async def _create(self, sop_class: str, attributes: Attributes) -> tuple[str, Attributes]:
        """Send an N-CREATE. If an attribute is refused, try again with only the essential ones.

        A value that the device meant for another vendor's printer must not stop the film.
        """
        essential = {key: value for key, value in attributes.items() if key in _ESSENTIAL_KEYWORDS}
        try:
            return await self._scu.create(sop_class, to_elements(attributes))
        except RequestRefused as error:
            if error.status not in _ATTRIBUTE_FAILURES:
                raise
            dropped = ", ".join(sorted(attributes.keys() - essential.keys()))
            if dropped:
                self._scu.add_note(f"{error} The request was repeated without {dropped}.")
        try:
            return await self._scu.create(sop_class, to_elements(essential))
        except RequestRefused as error:
            message = str(error)
            keywords = [key for key in ("FilmSizeID", "ImageDisplayFormat") if key in essential]
            if keywords:
                values = " or ".join(text(essential, keyword) for keyword in keywords)
                message += (
                    f" The printer might not support {values}. "
                    "With `compose = true`, it only has to support the film size."
                )
            raise RequestRefused(message, error.status) from None

    async def _set_image_boxes(
        self, film: Film, image_boxes: list[Attributes], compose: bool, in_colour: bool
    ) -> None:
        """Send the images, with an N-SET of each image box that the printer has created."""
        sop_class = classes.COLOUR_BOX if in_colour else classes.GREY_BOX
        positions = [1] if compose else sorted(film.boxes)
        for position in positions:
            if position > len(image_boxes):
                raise DimsehubError(
                    f"{self._scu.ae_title} created too few image boxes. Set `compose = true`."
                )
            if compose:
                build = partial(self._composed_box, film, in_colour)
            else:
                build = partial(self._original_box, film, position)
            uid = text(image_boxes[position - 1], "ReferencedSOPInstanceUID")
            elements = await self._render_pool.run(build)
            await self._scu.send(Operation.N_SET, sop_class, uid, elements)

    def _composed_box(self, film: Film, in_colour: bool) -> Elements:
        page = self._render_pool.page(self._content, film, use_printer_defaults=False)
        bits = 8 if in_colour else self._printer.dicom_bits
        pixels = rasterise(page, bits, in_colour=in_colour)
        return _image_box_elements({"ImageBoxPosition": "1"}, pixels, bits, "MONOCHROME2", 1)

    def _original_box(self, film: Film, position: int) -> Elements:
        box = film.boxes[position]
        picture = box.picture
        bits = self._bits_to_send(box)
        rescale = np.rint(np.linspace(0, (1 << bits) - 1, 1 << picture.bits_stored))
        pixels = read_spooled_pixels(self._render_pool.spool_opener(self._content), picture)
        pixels = apply_lookup_table(rescale.astype("u1" if bits == 8 else "u2"), pixels)
        attributes: Attributes = {**box.values, "ImageBoxPosition": str(position)}
        return _image_box_elements(attributes, pixels, bits, picture.photometric, picture.aspect)

    def _bits_to_send(self, box: ImageBox) -> int:
        return 8 if box.picture.bits_stored == 8 else self._printer.dicom_bits


def _image_box_elements(
    attributes: Attributes, pixels: Pixels, bits: int, photometric: str, aspect: float
) -> Elements:
    is_colour = pixels.ndim == 3
    ratio = Fraction(aspect).limit_denominator(10_000)
    image = pixel_module(pixels, bits, photometric)
    image["PixelAspectRatio"] = f"{ratio.numerator}\\{ratio.denominator}"
    if is_colour:
        # Colour by plane is the only order that every colour printer accepts (PS3.3 C.13.5).
        image["PlanarConfiguration"] = "1"
        pixels = pixels.transpose(2, 0, 1)
    item = to_elements(image) | {PIXEL_DATA: Element("OW", pixels.tobytes())}
    sequence = classes.COLOUR_IMAGE if is_colour else classes.GREY_IMAGE
    return to_elements(attributes) | {tag_of(sequence): Element("SQ", [item])}


def _lut_elements(lut: PresentationLut) -> Elements:
    if lut.shape:
        return to_elements({"PresentationLUTShape": lut.shape})
    item = to_elements({"LUTDescriptor": f"{len(lut.table)}\\0\\{lut.bits}"})
    item[tag_of("LUTData")] = Element("OW", struct.pack(f"<{len(lut.table)}H", *lut.table))
    return {tag_of("PresentationLUTSequence"): Element("SQ", [item])}
