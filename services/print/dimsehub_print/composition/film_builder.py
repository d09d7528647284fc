"""This module chooses the layout of a film, and fills its image boxes one after the other."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from dimsehub.contracts.calls.printing import PrintImagesRequest
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, integer_value, text, to_attributes
from dimsehub.dicom.display import (
    PRESENTATION_CLASS,
    NotDisplayable,
    PresentationState,
    RenderedImage,
    RenderOptions,
    Window,
    render_frames,
)
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.part10 import syntax_of_file
from dimsehub.dicom.printing.film import BoxImage, Film, ImageBox
from dimsehub.dicom.printing.formats import normalize_display_format, normalize_film_size_id
from dimsehub.dicom.printing.layout import FilmLayout
from dimsehub.dicom.reader import read_data_set
from dimsehub.errors import UsageError
from dimsehub.platform.ports.blobs import BlobDraft, BlobStore, disk_errors
from dimsehub_print.composition.captions import (
    CAPTION_KEYWORDS,
    GREY_BITS,
    caption_lines,
    draw_image_box,
)
from dimsehub_print.rendering.page import Pixels
from dimsehub_print.rendering.pool import RenderPool

_HEADER_KEYWORDS = (
    CHARACTER_SET,
    "SOPClassUID",
    "SOPInstanceUID",
    "StudyInstanceUID",
    "SeriesInstanceUID",
    "Rows",
    *CAPTION_KEYWORDS,
)
_HEADER_TAGS = frozenset(map(tag_of, _HEADER_KEYWORDS))
# The automatic layouts, as (columns, rows) on a film in portrait orientation.
_GRIDS = ((1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (3, 4), (4, 4), (4, 5))
_MAX_FILMS = 200


@dataclass(frozen=True)
class SourceInstance:
    """A source is a stored or uploaded instance, with the attributes that printing needs."""

    blob_key: str
    header: Attributes

    @classmethod
    def read(cls, blobs: BlobStore, blob_key: str, limits: Limits) -> Self:
        """Read the header of a blob. Does blocking I/O.

        The result is empty if the data set is malformed.
        """
        with disk_errors(), blobs.open(blob_key) as file, suppress(MalformedDataSet):
            syntax = syntax_of_file(file)
            elements = read_data_set(
                file, syntax, wanted=_HEADER_TAGS, last_tag=max(_HEADER_TAGS), limits=limits
            )
            return cls(blob_key, to_attributes(elements, syntax))
        return cls(blob_key, {})

    @property
    def is_image(self) -> bool:
        return bool(text(self.header, "Rows"))

    @property
    def is_presentation_state(self) -> bool:
        return text(self.header, "SOPClassUID") == PRESENTATION_CLASS

    @property
    def study_and_patient(self) -> tuple[str, str]:
        return text(self.header, "StudyInstanceUID"), text(self.header, "PatientID")

    @property
    def sort_key(self) -> tuple[object, ...]:
        return (
            self.study_and_patient,
            integer_value(self.header, "SeriesNumber"),
            text(self.header, "SeriesInstanceUID"),
            integer_value(self.header, "InstanceNumber"),
            self.blob_key,
        )

    def read_presentation_state(self, blobs: BlobStore, limits: Limits) -> PresentationState:
        """Read the instance as a presentation state, or raise `MalformedDataSet`.

        Does blocking I/O.
        """
        with disk_errors(), blobs.open(self.blob_key) as file:
            return PresentationState.read(file, syntax_of_file(file), limits=limits)

    def frames_to_print(self, all_frames: bool) -> range:
        """Return the indexes of all frames, or only the index of the middle frame."""
        count = max(integer_value(self.header, "NumberOfFrames"), 1)
        middle = count // 2
        return range(count) if all_frames else range(middle, middle + 1)

    def skip_message(self, reason: str) -> str:
        """Return the line that tells the user why this instance is not printed."""
        return f"{text(self.header, 'SOPInstanceUID') or 'A file'}: {reason}"


class FilmBuilder:
    """The builder puts images into the boxes of films, and writes their pixels to the spool."""

    def __init__(
        self,
        blank_film: Film,
        spool: BlobDraft,
        request: PrintImagesRequest,
        render_pool: RenderPool,
    ) -> None:
        self._blank_film = blank_film
        self._spool = spool
        self._request = request
        self._render_pool = render_pool
        self._boxes = FilmLayout(blank_film).boxes
        self._spool_length = 0
        self.films: list[Film] = []

    def add(self, image: SourceInstance, states: Sequence[PresentationState]) -> str | None:
        """Add the frames of an image. Return None, or a message if it cannot be printed."""
        request = self._request
        indexes = image.frames_to_print(request.all_frames)
        window = Window(request.window.center, request.window.width) if request.window else None
        longest_side = max(max(box.width, box.height) for box in self._boxes)
        view = RenderOptions(window, longest_side, request.subtract, request.overlays, states)
        limits = self._render_pool.limits
        try:
            with disk_errors(), self._render_pool.blobs.open(image.blob_key) as file:
                frames = render_frames(file, syntax_of_file(file), indexes, view, limits=limits)
                for index, frame in zip(indexes, frames, strict=True):
                    self._add_frame(image.header, index, frame)
        except (NotDisplayable, MalformedDataSet) as error:
            return image.skip_message(str(error))
        return None

    def _add_frame(self, header: Attributes, index: int, frame: RenderedImage) -> None:
        if not self.films or len(self.films[-1].boxes) == len(self._boxes):
            self.films.append(self._blank_film.model_copy(deep=True))
        film = self.films[-1]
        position = len(film.boxes) + 1
        lines = caption_lines(header, index, frame) if self._request.captions else []
        box = self._boxes[position - 1]
        pixels = draw_image_box(box, film.dpi, frame, lines, self._render_pool.text_renderer)
        film.boxes[position] = ImageBox(picture=self._write_to_spool(pixels))

    def _write_to_spool(self, pixels: Pixels) -> BoxImage:
        is_colour = pixels.ndim == 3
        picture = BoxImage(
            rows=pixels.shape[0],
            columns=pixels.shape[1],
            bits_allocated=8 * pixels.itemsize,
            bits_stored=8 if is_colour else GREY_BITS,
            photometric="RGB" if is_colour else "MONOCHROME2",
            offset=self._spool_length,
        )
        self._spool.write(pixels.tobytes())
        self._spool_length += picture.length
        return picture


def requested_film_attributes(request: PrintImagesRequest) -> dict[str, str]:
    """Return the film box attributes that the request sets, or raise `UsageError`."""
    attributes = {}
    if request.orientation:
        attributes["FilmOrientation"] = request.orientation.upper()
    if request.film_size:
        size = normalize_film_size_id(request.film_size)
        if not size:
            raise UsageError(
                f"{request.film_size!r} is not a film size. "
                "Use a name such as 14INX17IN, 24CMX30CM or A4."
            )
        attributes["FilmSizeID"] = size
    if request.layout:
        # "3x4" is short for the Image Display Format "STANDARD\3,4".
        expanded = re.sub(r"^(\d+)\s*[xX×,]\s*(\d+)$", r"STANDARD\\\1,\2", request.layout.strip())
        layout = normalize_display_format(expanded)
        if not layout:
            raise UsageError(
                f"{request.layout!r} is not a layout. Give the columns and rows, such as 3x4, "
                "or the images in each row, such as ROW/1,2,2."
            )
        attributes["ImageDisplayFormat"] = layout
    return attributes


def choose_layout(film: Film, image_count: int) -> None:
    """Give the film the smallest grid that holds the images, unless it has a layout already."""
    fitting = [(columns, rows) for columns, rows in _GRIDS if columns * rows >= image_count]
    columns, rows = fitting[0] if fitting else _GRIDS[-1]
    if film.values["FilmOrientation"] == "LANDSCAPE":
        columns, rows = rows, columns
    film.chosen.setdefault("ImageDisplayFormat", f"STANDARD\\{columns},{rows}")
    if image_count > 1:  # The trim box shows which image a caption belongs to.
        film.chosen.setdefault("Trim", "YES")
    if image_count > _MAX_FILMS * len(FilmLayout(film).boxes):
        raise UsageError(
            f"{image_count:,} images would need more than {_MAX_FILMS} films. "
            "Print one series at a time."
        )
