"""The film session of one association, with its film boxes and LUTs (PS3.4 H.4). No I/O."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, reference, referenced, text
from dimsehub.dicom.printing import classes, values
from dimsehub.dicom.printing.classes import LUT_REFERENCE
from dimsehub.dicom.printing.film import ANNOTATIONS, Film, ImageBox, Lut, Picture
from dimsehub.dicom.printing.formats import display_format
from dimsehub.dicom.printing.layout import Layout
from dimsehub.dicom.printing.values import LIGHT_VALUES
from dimsehub.dicom.status import Refusal
from dimsehub.settings import Peer, Printer
from dimsehub_gateway.printing.reading import Pixels, bad, missing, required

_MOST_INSTANCES = 500  # of film boxes, and of LUTs
_OTHER_FORMATS = ("SLIDE", "SUPERSLIDE", "CUSTOM")


class Answer(NamedTuple):
    status: int = status.SUCCESS
    optional: Attributes = {}
    mandatory: Attributes = {}


@dataclass
class FilmBox:
    film: Film
    pixels: dict[int, Pixels] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class _Member(NamedTuple):
    film_box: str
    position: int


class Session:
    def __init__(self, printer: Printer, peer: Peer) -> None:
        self._printer, self._peer = printer, peer
        self.uid: str | None = None
        self.chosen: dict[str, str] = {}
        self.notes: list[str] = []
        self.film_boxes: dict[str, FilmBox] = {}
        self._luts: dict[str, Lut] = {}
        self._images: dict[str, _Member] = {}
        self._annotations: dict[str, _Member] = {}
        # An early form of the standard put these on the session, and some devices still do.
        self._for_films: Attributes = {}

    @property
    def values(self) -> dict[str, str]:
        usual = {"NumberOfCopies": "1", "PrintPriority": "MED", "FilmDestination": "PROCESSOR"}
        return usual | {"MediumType": self._printer.medium} | self.chosen

    def create(self, uid: str, asked: Attributes) -> Answer:
        if self.uid:
            raise Refusal(status.DUPLICATE_INSTANCE, "This association has a film session already")
        self._check_new(uid)
        self.uid, self.notes, self._for_films = uid, [], {}
        own = self._printer.values(only_set=True)
        self.chosen = {keyword: own[keyword] for keyword in own.keys() & values.SESSION_VALUES}
        return self.set(uid, asked)

    def set(self, uid: str, asked: Attributes) -> Answer:
        self._check_session(uid)
        self.chosen |= values.known_values(asked, values.SESSION_VALUES, self.notes)
        self._for_films |= {k: asked[k] for k in (*LIGHT_VALUES, LUT_REFERENCE) if asked.get(k)}
        wants_memory = text(asked, "MemoryAllocation").strip("0")
        return Answer(
            classes.NO_MEMORY_ALLOCATION if wants_memory else status.SUCCESS, {**self.values}
        )

    def delete(self, uid: str) -> Answer:
        self._check_session(uid)
        self.uid, self.film_boxes, self._images, self._annotations = None, {}, {}, {}
        return Answer()

    def create_lut(self, uid: str, lut: Lut) -> Answer:
        self._check_new(uid)
        self._luts[uid] = lut
        return Answer(optional={"PresentationLUTShape": lut.shape} if lut.shape else {})

    def delete_lut(self, uid: str) -> Answer:
        """Even one that is in use: each film has its own copy."""
        if not self._luts.pop(uid, None):
            raise _no_such("Presentation LUT")
        return Answer()

    def create_film_box(self, uid: str, asked: Attributes, image_class: str) -> Answer:
        if not self.uid:
            raise Refusal(status.INVALID_INSTANCE, "Create a film session first")
        if referenced(asked, "ReferencedFilmSessionSequence") not in ("", self.uid):
            raise bad("ReferencedFilmSessionSequence", "this film session")
        self._check_new(uid)
        notes: list[str] = []
        chosen = values.known_values(asked, values.LAYOUT_VALUES, notes)
        chosen["ImageDisplayFormat"] = _format(required(asked, "ImageDisplayFormat"), notes)
        box = FilmBox(self._printer.blank_film(chosen), notes=notes)
        code = self._change(box, self._for_films | asked)
        self.film_boxes[uid] = box
        count = len(Layout(box.film).boxes)
        members: Attributes = {
            "ReferencedImageBoxSequence": _add_members(self._images, uid, image_class, count)
        }
        if box.film.takes_annotations:
            members["ReferencedBasicAnnotationBoxSequence"] = _add_members(
                self._annotations, uid, classes.ANNOTATION_BOX, ANNOTATIONS
            )
        session = [reference(classes.FILM_SESSION, self.uid)]
        return Answer(code, {**box.film.values, "ReferencedFilmSessionSequence": session}, members)

    def set_film_box(self, uid: str, asked: Attributes) -> Answer:
        box = self.film_box(uid)
        code, in_use = self._change(box, asked), box.film.values
        fixed = values.known_values(
            asked, values.LAYOUT_VALUES | {"ImageDisplayFormat": display_format}, []
        )
        is_ignored = any(in_use.get(keyword) != value for keyword, value in fixed.items())
        return Answer(code or (status.ATTRIBUTE_LIST_ERROR if is_ignored else code), {**in_use})

    def delete_film_box(self, uid: str) -> Answer:
        self.film_box(uid)
        del self.film_boxes[uid]
        for members in (self._images, self._annotations):
            for each in [key for key, member in members.items() if member.film_box == uid]:
                del members[each]
        return Answer()

    def set_image_box(
        self, uid: str, asked: Attributes, image: tuple[Picture, Pixels] | None
    ) -> Answer:
        box, position = self._member(self._images, uid, "image box")
        if text(asked, "ImageBoxPosition") not in ("", str(position)):
            raise bad("ImageBoxPosition", f"{position} for this box")
        earlier = box.film.boxes.get(position)
        if not image and asked.keys() & {classes.GREY_IMAGE, classes.COLOUR_IMAGE}:
            box.film.boxes.pop(position, None)
            return Answer(optional={"ImageBoxPosition": str(position)})
        if not (picture := image[0] if image else earlier and earlier.picture):
            raise missing(classes.GREY_IMAGE)
        chosen = (earlier.values if earlier else {}) | values.known_values(
            asked, values.IMAGE_VALUES, box.notes
        )
        was_unfit = values.fit_densities(chosen, box.film.values)
        lut = self._lut(asked) or (earlier.lut if earlier else None)
        fresh = ImageBox(values=chosen, picture=picture, lut=lut)
        code = fit_status(box.film, position, fresh)
        box.film.boxes[position] = fresh
        if image:
            box.pixels[position] = image[1]
        in_use = {"Polarity": "NORMAL", "MagnificationType": box.film.values["MagnificationType"]}
        code = code or (classes.DENSITY_OUT_OF_RANGE if was_unfit else code)
        return Answer(code, {**in_use, **chosen, "ImageBoxPosition": str(position)})

    def set_annotation(self, uid: str, asked: Attributes) -> Answer:
        """Positions differ from make to make, so one that we lack takes the place of its box."""
        box, own = self._member(self._annotations, uid, "annotation box")
        asked_for = text(asked, "AnnotationPosition")
        position = int(asked_for) if asked_for in map(str, range(1, ANNOTATIONS + 1)) else own
        box.film.annotations[position] = (line := text(asked, "TextString")[:256])
        return Answer(optional={"AnnotationPosition": str(position), "TextString": line})

    def film_box(self, uid: str) -> FilmBox:
        if uid not in self.film_boxes:
            raise _no_such("film box")
        return self.film_boxes[uid]

    def films_of(self, uid: str) -> list[FilmBox]:
        self._check_session(uid)
        if not self.film_boxes:
            raise Refusal(classes.NO_FILM_BOX, "The film session has no film box")
        return list(self.film_boxes.values())

    def _change(self, box: FilmBox, asked: Attributes) -> int:
        film, lut = box.film, self._lut(asked)
        fresh = values.known_values(asked, values.FILM_VALUES, box.notes)
        for keyword in ("BorderDensity", "EmptyImageDensity") if self._peer.print_in_tenths else ():
            if fresh.get(keyword, "").isdecimal():
                fresh[keyword] = str(int(fresh[keyword]) * 10)
        was_unfit = values.fit_densities(fresh, film.values)
        film.chosen, film.lut = film.chosen | fresh, lut or film.lut
        return classes.DENSITY_OUT_OF_RANGE if was_unfit else status.SUCCESS

    def _lut(self, asked: Attributes) -> Lut | None:
        if (uid := referenced(asked, LUT_REFERENCE)) and uid not in self._luts:
            raise bad(LUT_REFERENCE, "a LUT that was created")
        return self._luts.get(uid)

    def _member(self, members: dict[str, _Member], uid: str, kind: str) -> tuple[FilmBox, int]:
        if uid not in members:
            raise _no_such(kind)
        return self.film_boxes[members[uid].film_box], members[uid].position

    def _check_session(self, uid: str) -> None:
        if uid != self.uid:
            raise _no_such("film session")

    def _check_new(self, uid: str) -> None:
        if uid in (self.uid, *self.film_boxes, *self._luts):
            raise Refusal(status.DUPLICATE_INSTANCE, "This SOP Instance UID is in use")
        if max(len(self.film_boxes), len(self._luts)) >= _MOST_INSTANCES:
            raise Refusal(status.RESOURCE_LIMITATION, "Delete some film boxes or LUTs first")


def fit_status(film: Film, position: int, image: ImageBox) -> int:
    code = Layout(film).place(position, image).status
    if code == classes.IMAGE_TOO_LARGE:
        raise Refusal(code, f"Image {position} is larger than its box, and FAIL was asked for")
    return code


def _format(name: str, notes: list[str]) -> str:
    if name.upper().startswith(_OTHER_FORMATS):
        notes.append(f"ImageDisplayFormat {name[:32]!r} is not known here; the film has one box.")
        return "STANDARD\\1,1"
    if not (spelt := display_format(name)):
        raise bad("ImageDisplayFormat", "STANDARD, ROW or COL, of 1 to 20")
    return spelt


def _add_members(
    members: dict[str, _Member], film_box: str, sop_class: str, count: int
) -> list[Attributes]:
    fresh = {uids.new_uid(): _Member(film_box, position) for position in range(1, count + 1)}
    members |= fresh
    return [reference(sop_class, uid) for uid in fresh]


def _no_such(kind: str) -> Refusal:
    return Refusal(status.NO_SUCH_INSTANCE, f"This association has no such {kind}")
