"""A print on a DICOM printer: its boxes passed through, or each film composed as one image."""

import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from fractions import Fraction
from functools import partial

import numpy as np

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, items, reference, referenced, text, to_elements
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, tag_of
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.negotiation import Offer
from dimsehub.dicom.printing import classes
from dimsehub.dicom.printing.film import Film, ImageBox, Lut, PrintJob
from dimsehub.dicom.printing.values import LIGHT_VALUES
from dimsehub.errors import DimsehubError
from dimsehub.platform.jobs import Job
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.settings import Printer
from dimsehub_print.darkroom import Darkroom
from dimsehub_print.outputs.base import Held, Output
from dimsehub_print.outputs.remote import Events, Refused, RemotePrinter
from dimsehub_print.rendering.marks import Pixels, looked_up, stored_pixels
from dimsehub_print.rendering.raster import pixel_module, rasterise
from dimsehub_print.rendering.tones import medium_of

_OFFERS = [
    Offer(sop_class, (uids.EXPLICIT, uids.IMPLICIT))
    for sop_class in (
        classes.GREY_META,
        classes.COLOUR_META,
        classes.PRESENTATION_LUT,
        classes.PRINT_JOB,
    )
]
_ESSENTIAL = (
    "NumberOfCopies",
    "ImageDisplayFormat",
    "FilmSizeID",
    "FilmOrientation",
    classes.LUT_REFERENCE,
    "ReferencedFilmSessionSequence",
)
_KEPT_WHEN_COMPOSED = (
    "MinDensity",
    "MaxDensity",
    "BorderDensity",
    "RequestedResolutionID",
    "ConfigurationInformation",
    *LIGHT_VALUES,
)
_ABOUT_ATTRIBUTES = (0x0105, 0x0106)


class ToFilmPrinter(Output):
    async def run(self, job: Job) -> None:
        found, state = await self.spooler.print_of(job), await self.spooler.progress_of(job)
        settings, events, content = self.spooler.source.current, Events(), found.content
        session: Attributes = {**content.session, "NumberOfCopies": job.details["copies"]}
        session["PrintPriority"] = job.details["priority"]

        async def count_film(printed: int) -> None:
            state.reached += printed
            await self.spooler.note(job, state)

        if state.reached >= len(content.films):
            return
        settings.check_may_get_identified_data(job.queue, "A film")
        state.info = ""
        try:
            address = Address.of(job.queue, settings)
            async with await PeerConnector(self.spooler.source).associate(
                address, _OFFERS, provider=events
            ) as association:
                remote = RemotePrinter(association, events, state.notes.append)
                sitting = _Sitting(
                    remote, settings.printer(job.details["printer"]), content, self.darkroom
                )
                try:
                    for film in content.films[state.reached :]:
                        await sitting.print_film(film, session, count_film)
                except (Held, Refused):
                    await association.release()  # some printers take an abort amiss
                    raise
        except Held as error:
            state.info = error.info
            raise
        finally:
            await self.spooler.note(job, state)


class _Sitting:
    """A film session for each film, so that one that is printed is never asked for again."""

    def __init__(
        self, remote: RemotePrinter, printer: Printer, content: PrintJob, darkroom: Darkroom
    ) -> None:
        self._remote = remote
        self._printer = printer
        self._content = content
        self._darkroom = darkroom

    async def print_film(
        self, film: Film, session: Attributes, count: Callable[[int], Awaitable[None]]
    ) -> None:
        remote = self._remote
        await remote.check_status(size := film.values["FilmSizeID"])
        has_colour = any(box.picture.is_colour for box in film.boxes.values())
        in_colour = remote.offers(classes.COLOUR_META) and (
            has_colour or not remote.offers(classes.GREY_META)
        )
        remote.meta = classes.COLOUR_META if in_colour else classes.GREY_META
        if has_colour and not in_colour:
            remote.note(f"{remote.title} has no colour, so colour images were printed grey.")
        composes = self._printer.compose or not self._can_pass(film, in_colour)
        made = [(classes.FILM_SESSION, (await self._create(classes.FILM_SESSION, session))[0])]
        values = self._values(film, composes)
        values["ReferencedFilmSessionSequence"] = [reference(*made[0])]
        if remote.offers(classes.PRESENTATION_LUT) and not in_colour:
            lut = Lut() if composes else film.lut or Lut()
            made.append(
                (
                    classes.PRESENTATION_LUT,
                    (await remote.create(classes.PRESENTATION_LUT, _lut(lut)))[0],
                )
            )
            values[classes.LUT_REFERENCE] = [reference(*made[1])]
        else:  # a printer takes the light only with a LUT
            values = {k: value for k, value in values.items() if k not in LIGHT_VALUES}
        film_box, answer = await self._create(classes.FILM_BOX, values)
        await self._fill(film, items(answer, "ReferencedImageBoxSequence"), composes, in_colour)
        remote.heed_events(size)
        answer = await remote.ask(Operation.N_ACTION, classes.FILM_BOX, film_box)
        await count(1)  # from here on it is the printer's, unless that says otherwise
        if (job := referenced(answer, classes.PRINT_JOBS)) and remote.offers(classes.PRINT_JOB):
            try:
                await remote.follow(job)
            except AssociationError:
                raise
            except DimsehubError:
                await count(-1)
                raise
        for sop_class, uid in made:
            with suppress(Refused):
                await remote.ask(Operation.N_DELETE, sop_class, uid)

    def _can_pass(self, film: Film, in_colour: bool) -> bool:
        """Annotations are laid out differently by every make, so those are always composed."""
        lut, boxes = film.lut or Lut(), film.boxes.values()
        depths = {self._depth(box) for box in boxes}
        takes_lut = self._remote.offers(classes.PRESENTATION_LUT) and lut.shape != "INVERSE"
        return (
            not any(film.annotations.values())
            and all(box.picture.is_colour == in_colour and not box.lut for box in boxes)
            and (lut == Lut() or in_colour or takes_lut)
            and (not lut.table or {1 << bits for bits in depths} == {len(lut.table)})
        )

    def _values(self, film: Film, composes: bool) -> Attributes:
        """Only what somebody chose: for the rest, the printer's own defaults are the best."""
        values: Attributes = {
            keyword: film.values[keyword] for keyword in ("FilmSizeID", "FilmOrientation")
        }
        values |= {k: v for k, v in film.chosen.items() if not composes or k in _KEPT_WHEN_COMPOSED}
        values.pop("AnnotationDisplayFormatID", None)
        if composes:
            medium, own = medium_of(film, usual=False), film.values
            widened = {"MinDensity": str(medium.lightest), "MaxDensity": str(medium.darkest)}
            values |= {
                keyword: value for keyword, value in widened.items() if value != own[keyword]
            }
            values["ImageDisplayFormat"] = "STANDARD\\1,1"
        return values

    async def _create(self, sop_class: str, values: Attributes) -> tuple[str, Attributes]:
        """A value that was meant for another make must not cost the film."""
        essential = {keyword: value for keyword, value in values.items() if keyword in _ESSENTIAL}
        try:
            return await self._remote.create(sop_class, to_elements(values))
        except Refused as error:
            if error.code not in _ABOUT_ATTRIBUTES:
                raise
            if dropped := sorted(values.keys() - essential.keys()):
                self._remote.note(f"{error} It was asked again without {', '.join(dropped)}.")
        try:
            return await self._remote.create(sop_class, to_elements(essential))
        except Refused as error:
            asked = ", ".join(
                text(essential, k) for k in ("FilmSizeID", "ImageDisplayFormat") if k in essential
            )
            remedy = (
                f" It may lack {asked}; with `compose = true` it needs only the size."
                if asked
                else ""
            )
            raise Refused(f"{error}{remedy}", error.code) from None

    async def _fill(
        self, film: Film, theirs: list[Attributes], composes: bool, in_colour: bool
    ) -> None:
        sop_class = classes.COLOUR_BOX if in_colour else classes.GREY_BOX
        for position in [1] if composes else sorted(film.boxes):
            if position > len(theirs):
                raise DimsehubError(
                    f"{self._remote.title} made too few image boxes. Set `compose = true`."
                )
            make = (
                partial(self._composed, film, in_colour)
                if composes
                else partial(self._passed, film, position)
            )
            uid = text(theirs[position - 1], "ReferencedSOPInstanceUID")
            await self._remote.ask(Operation.N_SET, sop_class, uid, await self._darkroom.run(make))

    def _composed(self, film: Film, in_colour: bool) -> Elements:
        page = self._darkroom.page(self._content, film, usual_medium=False)
        bits = self._printer.dicom_bits
        pixels = rasterise(page, bits, in_colour=in_colour)
        return _image_box(
            {"ImageBoxPosition": "1"}, pixels, 8 if in_colour else bits, "MONOCHROME2", 1
        )

    def _passed(self, film: Film, position: int) -> Elements:
        box = film.boxes[position]
        picture, bits = box.picture, self._depth(box)
        table = np.rint(np.linspace(0, (1 << bits) - 1, 1 << picture.bits_stored))
        pixels = stored_pixels(self._darkroom.spool_of(self._content), picture)
        pixels = looked_up(table.astype("u1" if bits == 8 else "u2"), pixels)
        values: Attributes = {**box.values, "ImageBoxPosition": str(position)}
        return _image_box(values, pixels, bits, picture.photometric, picture.aspect)

    def _depth(self, box: ImageBox) -> int:
        return 8 if box.picture.bits_stored == 8 else self._printer.dicom_bits


def _image_box(
    values: Attributes, pixels: Pixels, bits: int, photometric: str, aspect: float
) -> Elements:
    is_colour, ratio = pixels.ndim == 3, Fraction(aspect).limit_denominator(10_000)
    described = pixel_module(pixels, bits, photometric)
    described["PixelAspectRatio"] = f"{ratio.numerator}\\{ratio.denominator}"
    if is_colour:  # the only order that every colour printer takes (PS3.3 C.13.5)
        described["PlanarConfiguration"], pixels = "1", pixels.transpose(2, 0, 1)
    item = to_elements(described) | {PIXEL_DATA: Element("OW", pixels.tobytes())}
    sequence = classes.COLOUR_IMAGE if is_colour else classes.GREY_IMAGE
    return to_elements(values) | {tag_of(sequence): Element("SQ", [item])}


def _lut(lut: Lut) -> Elements:
    if lut.shape:
        return to_elements({"PresentationLUTShape": lut.shape})
    item = to_elements({"LUTDescriptor": f"{len(lut.table)}\\0\\{lut.bits}"})
    item[tag_of("LUTData")] = Element("OW", struct.pack(f"<{len(lut.table)}H", *lut.table))
    return {tag_of("PresentationLUTSequence"): Element("SQ", [item])}
