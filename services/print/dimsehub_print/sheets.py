"""Fill films with images, box by box, in the layout that was asked for or that fits."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from dimsehub.contracts.calls.printing import PrintImages
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text, to_attributes, whole_number
from dimsehub.dicom.display import (
    PRESENTATION_CLASS,
    NotDisplayable,
    PresentationState,
    View,
    Window,
    shown_frames,
)
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.part10 import syntax_of_file
from dimsehub.dicom.printing.film import Film, ImageBox, Picture
from dimsehub.dicom.printing.formats import display_format, film_size_id
from dimsehub.dicom.printing.layout import Layout
from dimsehub.dicom.reader import read_data_set
from dimsehub.errors import UsageError
from dimsehub.platform.ports.blobs import BlobStore, Draft, disk_errors
from dimsehub_print.captioning import CAPTION_KEYWORDS, GREY_BITS, captions, picture_for
from dimsehub_print.darkroom import Darkroom
from dimsehub_print.rendering.marks import Pixels

_KEYWORDS = (
    CHARACTER_SET,
    "SOPClassUID",
    "SOPInstanceUID",
    "StudyInstanceUID",
    "SeriesInstanceUID",
    "Rows",
    *CAPTION_KEYWORDS,
)
_TAGS = frozenset(map(tag_of, _KEYWORDS))
# Columns and rows, upright.
_GRIDS = ((1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (3, 4), (4, 4), (4, 5))
_MOST_FILMS = 200


@dataclass(frozen=True)
class Image:
    key: str
    header: Attributes

    @classmethod
    def read(cls, blobs: BlobStore, key: str, limits: Limits) -> Self:
        """A blob that cannot be read gets an empty header. Blocks."""
        with disk_errors(), blobs.open(key) as file, suppress(MalformedDataSet):
            syntax = syntax_of_file(file)
            elements = read_data_set(file, syntax, wanted=_TAGS, last_tag=max(_TAGS), limits=limits)
            return cls(key, to_attributes(elements, syntax))
        return cls(key, {})

    @property
    def is_presentation_state(self) -> bool:
        return text(self.header, "SOPClassUID") == PRESENTATION_CLASS

    def as_presentation_state(self, blobs: BlobStore, limits: Limits) -> PresentationState:
        """Raises `MalformedDataSet`. Blocks."""
        with disk_errors(), blobs.open(self.key) as file:
            return PresentationState.read(file, syntax_of_file(file), limits=limits)

    def frames(self, every: bool) -> range:
        count = max(whole_number(self.header, "NumberOfFrames"), 1)
        return range(count) if every else range(count // 2, count // 2 + 1)

    @property
    def study(self) -> tuple[str, str]:
        return text(self.header, "StudyInstanceUID"), text(self.header, "PatientID")

    @property
    def order(self) -> tuple[object, ...]:
        series = whole_number(self.header, "SeriesNumber"), text(self.header, "SeriesInstanceUID")
        return *self.study, *series, whole_number(self.header, "InstanceNumber"), self.key


class Sheets:
    """Films that fill up box by box, with their pixels going to the spool."""

    def __init__(
        self, blank: Film, spool: Draft, question: PrintImages, darkroom: Darkroom
    ) -> None:
        self._blank, self._spool, self._question, self._darkroom = blank, spool, question, darkroom
        self._boxes, self._offset = Layout(blank).boxes, 0
        self.films: list[Film] = []

    def add(self, image: Image, states: Sequence[PresentationState]) -> str | None:
        """Why it was left out, if it was."""
        asked, frames = self._question, image.frames(self._question.all_frames)
        window = Window(asked.window.center, asked.window.width) if asked.window else None
        side = max(max(box.width, box.height) for box in self._boxes)
        view = View(window, side, asked.subtract, asked.overlays, states)
        try:
            with disk_errors(), self._darkroom.blobs.open(image.key) as file:
                for frame, shown in zip(
                    frames,
                    shown_frames(
                        file, syntax_of_file(file), frames, view, limits=self._darkroom.limits
                    ),
                    strict=True,
                ):
                    if not self.films or len(self.films[-1].boxes) == len(self._boxes):
                        self.films.append(self._blank.model_copy(deep=True))
                    film = self.films[-1]
                    lines = captions(image.header, frame, shown) * asked.captions
                    box = self._boxes[len(film.boxes)]
                    pixels = picture_for(box, film.dpi, shown, lines, self._darkroom.lettering)
                    film.boxes[len(film.boxes) + 1] = ImageBox(picture=self._spooled(pixels))
        except (NotDisplayable, MalformedDataSet) as error:
            return left_out(image, str(error))
        return None

    def _spooled(self, pixels: Pixels) -> Picture:
        picture = Picture(
            rows=len(pixels),
            columns=pixels.shape[1],
            bits_allocated=8 * pixels.itemsize,
            bits_stored=8 if pixels.ndim == 3 else GREY_BITS,
            photometric="RGB" if pixels.ndim == 3 else "MONOCHROME2",
            offset=self._offset,
        )
        self._spool.write(pixels.tobytes())
        self._offset += picture.length
        return picture


def chosen_values(question: PrintImages) -> dict[str, str]:
    chosen = {"FilmOrientation": question.orientation.upper()} if question.orientation else {}
    if question.film_size:
        if not (size := film_size_id(question.film_size)):
            raise UsageError(
                f"{question.film_size!r} is no film size. Write it as 14INX17IN, 24CMX30CM or A4."
            )
        chosen["FilmSizeID"] = size
    if question.layout:
        grid = re.sub(r"^(\d+)\s*[xX×,]\s*(\d+)$", r"STANDARD\\\1,\2", question.layout.strip())
        if not (layout := display_format(grid)):
            raise UsageError(
                f"{question.layout!r} is no layout. Write columns x rows, as 3x4, or ROW/1,2,2."
            )
        chosen["ImageDisplayFormat"] = layout
    return chosen


def with_layout(film: Film, images: int) -> Film:
    """With the smallest grid that holds the images, unless a layout was asked for."""
    grid = next((each for each in _GRIDS if each[0] * each[1] >= images), _GRIDS[-1])
    columns, rows = grid[::-1] if film.values["FilmOrientation"] == "LANDSCAPE" else grid
    film.chosen.setdefault("ImageDisplayFormat", f"STANDARD\\{columns},{rows}")
    if images > 1:  # or nothing would show which caption is whose
        film.chosen.setdefault("Trim", "YES")
    if images > _MOST_FILMS * len(Layout(film).boxes):
        raise UsageError(
            f"{images:,} images would take over {_MOST_FILMS} films. Print a series at a time."
        )
    return film


def left_out(image: Image, why: str) -> str:
    return f"{text(image.header, 'SOPInstanceUID') or 'A file'}: {why}"
