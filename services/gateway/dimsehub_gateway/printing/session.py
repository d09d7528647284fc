"""The film session of one association, with its film boxes and LUTs (PS3.4 H.4).

This module does no I/O.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, referenced_instance_uid, sop_reference_item, text
from dimsehub.dicom.printing import classes, values
from dimsehub.dicom.printing.classes import LUT_REFERENCE
from dimsehub.dicom.printing.film import ANNOTATIONS, BoxImage, Film, ImageBox, PresentationLut
from dimsehub.dicom.printing.formats import normalize_display_format
from dimsehub.dicom.printing.layout import FilmLayout
from dimsehub.dicom.printing.values import LIGHT_VALUES
from dimsehub.dicom.status import DimseFailure
from dimsehub.settings import Peer, Printer
from dimsehub_gateway.printing.images import Pixels, invalid_value, missing_attribute, required_text

_MAX_INSTANCES = 500  # the limit for film boxes, and separately for LUTs
_UNSUPPORTED_FORMATS = ("SLIDE", "SUPERSLIDE", "CUSTOM")


class PrintResponse(NamedTuple):
    """The status and attributes of a response. Some peers cannot handle the optional ones."""

    status: int = status.SUCCESS
    optional: Attributes = {}
    mandatory: Attributes = {}


@dataclass
class FilmBox:
    """A film that is being composed, with the pixels of its images by position."""

    film: Film
    pixels: dict[int, Pixels] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class _BoxLocation(NamedTuple):
    """The location of an image box or annotation box: its film box's UID and its position."""

    film_box: str
    position: int


class FilmSession:
    """The print SOP instances of one association, with one method for each DIMSE-N operation.

    The methods raise `DimseFailure` for an invalid request.
    """

    def __init__(self, printer: Printer, peer: Peer) -> None:
        self._printer = printer
        self._peer = peer
        self.uid: str | None = None
        self.chosen: dict[str, str] = {}  # attributes set by the device or the printer's settings
        self.notes: list[str] = []
        self.film_boxes: dict[str, FilmBox] = {}
        self._luts: dict[str, PresentationLut] = {}
        self._images: dict[str, _BoxLocation] = {}
        self._annotations: dict[str, _BoxLocation] = {}
        # Film attributes that came with the session. An early version of the standard put them
        # there, and some devices still do.
        self._film_defaults: Attributes = {}

    @property
    def values(self) -> dict[str, str]:
        """Return the film session's attributes that are in effect."""
        defaults = {"NumberOfCopies": "1", "PrintPriority": "MED", "FilmDestination": "PROCESSOR"}
        return defaults | {"MediumType": self._printer.medium} | self.chosen

    def create(self, uid: str, requested: Attributes) -> PrintResponse:
        if self.uid:
            raise DimseFailure(
                status.DUPLICATE_INSTANCE, "This association already has a film session"
            )
        self._check_new(uid)
        self.uid = uid
        self.notes = []
        self._film_defaults = {}
        configured = self._printer.values(only_set=True)
        self.chosen = {
            keyword: configured[keyword] for keyword in configured.keys() & values.SESSION_VALUES
        }
        return self.set(uid, requested)

    def set(self, uid: str, requested: Attributes) -> PrintResponse:
        self._check_session(uid)
        self.chosen |= values.parse_values(requested, values.SESSION_VALUES, self.notes)
        self._film_defaults |= {
            keyword: requested[keyword]
            for keyword in (*LIGHT_VALUES, LUT_REFERENCE)
            if requested.get(keyword)
        }
        wants_memory = text(requested, "MemoryAllocation").strip("0")
        return PrintResponse(
            classes.NO_MEMORY_ALLOCATION if wants_memory else status.SUCCESS, {**self.values}
        )

    def delete(self, uid: str) -> PrintResponse:
        self._check_session(uid)
        self.uid = None
        self.film_boxes = {}
        self._images = {}
        self._annotations = {}
        return PrintResponse()

    def create_lut(self, uid: str, lut: PresentationLut) -> PrintResponse:
        self._check_new(uid)
        self._luts[uid] = lut
        return PrintResponse(optional={"PresentationLUTShape": lut.shape} if lut.shape else {})

    def delete_lut(self, uid: str) -> PrintResponse:
        """Delete a LUT, even if it is in use: each film has its own copy."""
        if not self._luts.pop(uid, None):
            raise _no_such("Presentation LUT")
        return PrintResponse()

    def create_film_box(self, uid: str, requested: Attributes, image_class: str) -> PrintResponse:
        if not self.uid:
            raise DimseFailure(status.INVALID_INSTANCE, "Create a film session first")
        if referenced_instance_uid(requested, "ReferencedFilmSessionSequence") not in (
            "",
            self.uid,
        ):
            raise invalid_value("ReferencedFilmSessionSequence", "this film session")
        self._check_new(uid)
        notes: list[str] = []
        chosen = values.parse_values(requested, values.LAYOUT_VALUES, notes)
        chosen["ImageDisplayFormat"] = _checked_format(
            required_text(requested, "ImageDisplayFormat"), notes
        )
        box = FilmBox(self._printer.blank_film(chosen), notes=notes)
        code = self._update_film(box, self._film_defaults | requested)
        self.film_boxes[uid] = box
        count = len(FilmLayout(box.film).boxes)
        members: Attributes = {
            "ReferencedImageBoxSequence": _add_members(self._images, uid, image_class, count)
        }
        if box.film.takes_annotations:
            members["ReferencedBasicAnnotationBoxSequence"] = _add_members(
                self._annotations, uid, classes.ANNOTATION_BOX, ANNOTATIONS
            )
        session = [sop_reference_item(classes.FILM_SESSION, self.uid)]
        return PrintResponse(
            code, {**box.film.values, "ReferencedFilmSessionSequence": session}, members
        )

    def set_film_box(self, uid: str, requested: Attributes) -> PrintResponse:
        box = self.film_box(uid)
        code = self._update_film(box, requested)
        in_use = box.film.values
        fixed = values.parse_values(
            requested, values.LAYOUT_VALUES | {"ImageDisplayFormat": normalize_display_format}, []
        )
        # The layout cannot change after the N-CREATE, so warn if the device tries.
        is_ignored = any(in_use.get(keyword) != value for keyword, value in fixed.items())
        if is_ignored and not code:
            code = status.ATTRIBUTE_LIST_ERROR
        return PrintResponse(code, {**in_use})

    def delete_film_box(self, uid: str) -> PrintResponse:
        self.film_box(uid)
        del self.film_boxes[uid]
        for members in (self._images, self._annotations):
            for box_uid in [key for key, member in members.items() if member.film_box == uid]:
                del members[box_uid]
        return PrintResponse()

    def set_image_box(
        self, uid: str, requested: Attributes, image: tuple[BoxImage, Pixels] | None
    ) -> PrintResponse:
        box, position = self._locate_box(self._images, uid, "image box")
        if text(requested, "ImageBoxPosition") not in ("", str(position)):
            raise invalid_value("ImageBoxPosition", f"{position} for this box")
        earlier = box.film.boxes.get(position)
        if not image and requested.keys() & {classes.GREY_IMAGE, classes.COLOUR_IMAGE}:
            box.film.boxes.pop(position, None)
            return PrintResponse(optional={"ImageBoxPosition": str(position)})
        if image:
            picture = image[0]
        elif earlier:
            picture = earlier.picture
        else:
            raise missing_attribute(classes.GREY_IMAGE)
        chosen = (earlier.values if earlier else {}) | values.parse_values(
            requested, values.IMAGE_VALUES, box.notes
        )
        was_adjusted = values.fit_densities(chosen, box.film.values)
        lut = self._referenced_lut(requested) or (earlier.lut if earlier else None)
        image_box = ImageBox(values=chosen, picture=picture, lut=lut)
        code = fit_status(box.film, position, image_box)
        box.film.boxes[position] = image_box
        if image:
            box.pixels[position] = image[1]
        in_use = {"Polarity": "NORMAL", "MagnificationType": box.film.values["MagnificationType"]}
        if was_adjusted and not code:
            code = classes.DENSITY_OUT_OF_RANGE
        return PrintResponse(code, {**in_use, **chosen, "ImageBoxPosition": str(position)})

    def set_annotation(self, uid: str, requested: Attributes) -> PrintResponse:
        """Set an annotation. Positions vary by make, so an unknown one means the box's own."""
        box, own_position = self._locate_box(self._annotations, uid, "annotation box")
        requested_position = text(requested, "AnnotationPosition")
        position = (
            int(requested_position)
            if requested_position in map(str, range(1, ANNOTATIONS + 1))
            else own_position
        )
        line = text(requested, "TextString")[:256]
        box.film.annotations[position] = line
        return PrintResponse(optional={"AnnotationPosition": str(position), "TextString": line})

    def film_box(self, uid: str) -> FilmBox:
        if uid not in self.film_boxes:
            raise _no_such("film box")
        return self.film_boxes[uid]

    def films_of(self, uid: str) -> list[FilmBox]:
        self._check_session(uid)
        if not self.film_boxes:
            raise DimseFailure(classes.NO_FILM_BOX, "The film session has no film box")
        return list(self.film_boxes.values())

    def _update_film(self, box: FilmBox, requested: Attributes) -> int:
        """Apply the film attributes of a request, and return the status for the response."""
        film = box.film
        lut = self._referenced_lut(requested)
        changes = values.parse_values(requested, values.FILM_VALUES, box.notes)
        if self._peer.print_in_tenths:
            for keyword in ("BorderDensity", "EmptyImageDensity"):
                if changes.get(keyword, "").isdecimal():
                    changes[keyword] = str(int(changes[keyword]) * 10)
        was_adjusted = values.fit_densities(changes, film.values)
        film.chosen = film.chosen | changes
        film.lut = lut or film.lut
        return classes.DENSITY_OUT_OF_RANGE if was_adjusted else status.SUCCESS

    def _referenced_lut(self, requested: Attributes) -> PresentationLut | None:
        if (uid := referenced_instance_uid(requested, LUT_REFERENCE)) and uid not in self._luts:
            raise invalid_value(LUT_REFERENCE, "a LUT that was created")
        return self._luts.get(uid)

    def _locate_box(
        self, members: dict[str, _BoxLocation], uid: str, kind: str
    ) -> tuple[FilmBox, int]:
        if uid not in members:
            raise _no_such(kind)
        return self.film_boxes[members[uid].film_box], members[uid].position

    def _check_session(self, uid: str) -> None:
        if uid != self.uid:
            raise _no_such("film session")

    def _check_new(self, uid: str) -> None:
        if uid in (self.uid, *self.film_boxes, *self._luts):
            raise DimseFailure(status.DUPLICATE_INSTANCE, "This SOP Instance UID is in use")
        if max(len(self.film_boxes), len(self._luts)) >= _MAX_INSTANCES:
            raise DimseFailure(status.RESOURCE_LIMITATION, "Delete some film boxes or LUTs first")


def fit_status(film: Film, position: int, image: ImageBox) -> int:
    """Return the status that says how an image fits its box, or raise if fitting is refused."""
    code = FilmLayout(film).place(position, image).status
    if code == classes.IMAGE_TOO_LARGE:
        raise DimseFailure(code, f"Image {position} is larger than its box, and FAIL was requested")
    return code


def _checked_format(name: str, notes: list[str]) -> str:
    if name.upper().startswith(_UNSUPPORTED_FORMATS):
        notes.append(f"ImageDisplayFormat {name[:32]!r} is not supported; the film has one box.")
        return "STANDARD\\1,1"
    if not (normalized := normalize_display_format(name)):
        raise invalid_value("ImageDisplayFormat", "STANDARD, ROW or COL, of 1 to 20")
    return normalized


def _add_members(
    members: dict[str, _BoxLocation], film_box: str, sop_class: str, count: int
) -> list[Attributes]:
    """Create the image or annotation boxes of a film box, and return references to them."""
    created = {uids.new_uid(): _BoxLocation(film_box, position) for position in range(1, count + 1)}
    members |= created
    return [sop_reference_item(sop_class, uid) for uid in created]


def _no_such(kind: str) -> DimseFailure:
    return DimseFailure(status.NO_SUCH_INSTANCE, f"This association has no such {kind}")
