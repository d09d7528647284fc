"""Crop, scale, annotate and encode rendered frames. Everything here blocks."""

import io
import math
from collections.abc import Iterator, Sequence
from typing import IO

from PIL import Image

from dimsehub.dicom.attributes import Attributes, text, to_attributes
from dimsehub.dicom.codecs.frame_index import FrameIndex
from dimsehub.dicom.display import (
    PresentationState,
    RenderedImage,
    RenderOptions,
    render_indexed_frames,
)
from dimsehub.dicom.limits import Limits, TooLarge
from dimsehub.dicom.value_formats import format_date, format_person_name
from dimsehub.util.text_images import TextRenderer
from dimsehub_dicomweb.errors import HttpError
from dimsehub_dicomweb.retrieve.picture_options import PictureOptions, Region

JPEG, PNG, GIF = "image/jpeg", "image/png", "image/gif"
PICTURE_TYPES = (JPEG, PNG, GIF)  # the first is the default

_BYTES_PER_PIXEL = 8  # Pillow's copy of a colour picture, and the encoded one
_MAX_JPEG_SIDE = 65_500
_DEFAULT_FRAME_TIME = 100  # milliseconds
_MIN_FRAME_TIME = 20  # browsers show a GIF's shorter frames for 100 ms
_MIN_LINE_HEIGHT = 14

_Box = tuple[float, float, float, float]


class PictureMaker:
    """Makes the pictures of one open image."""

    def __init__(
        self,
        index: FrameIndex,
        file: IO[bytes],
        options: PictureOptions,
        states: Sequence[PresentationState],
        font: TextRenderer,
    ) -> None:
        self._index = index
        self._file = file
        self._options = options
        self._font = font
        side = None
        if options.width and options.height and not options.region:
            side = max(options.width, options.height)
        self._view = RenderOptions(options.window, side, states=states)

    def stills(self, indexes: Sequence[int], media_type: str) -> Iterator[bytes]:
        """Yield one encoded picture for each frame."""
        for picture, _ in self._pictures(indexes):
            yield encode_picture(picture, media_type, self._options.quality)

    def animation(self, indexes: Sequence[int]) -> bytes:
        """Return the frames as one GIF, which plays at the image's frame rate."""
        pictures = self._pictures(indexes)
        first, frame_time = next(pictures)
        # Pillow keeps every frame until it has the last one, with a byte for each pixel.
        if 2 * first.width * first.height * len(indexes) > self._index.limits.display_memory:
            raise TooLarge(
                "The animation would exceed `limits.display_memory`. "
                "Request fewer frames or a smaller viewport."
            )
        duration = min(max(frame_time or _DEFAULT_FRAME_TIME, _MIN_FRAME_TIME), 10_000)
        others = (picture for picture, _ in pictures)
        encoded = io.BytesIO()
        first.save(encoded, "GIF", save_all=True, append_images=others, duration=duration, loop=0)
        return encoded.getvalue()

    def _pictures(self, indexes: Sequence[int]) -> Iterator[tuple[Image.Image, float | None]]:
        frames = render_indexed_frames(self._index, self._file, indexes, self._view)
        for index, rendered in zip(indexes, frames, strict=True):
            picture = self._fit(rendered)
            if self._options.annotations:
                self._annotate(picture, rendered, index)
            yield picture, rendered.frame_time

    def _fit(self, rendered: RenderedImage) -> Image.Image:
        """Return the requested region with square pixels, scaled to fit the viewport."""
        options, picture = self._options, rendered.picture()
        box: _Box = 0, 0, picture.width, picture.height
        if region := options.region:
            # A very large frame is rendered with fewer pixels than the client's coordinates count.
            image = self._index.image
            source = picture.size if rendered.presentation else (image.columns, image.rows)
            box = _box_of(region, (1, 1) if region.is_relative else source, picture.size)
        width, height = box[2] - box[0], (box[3] - box[1]) * rendered.aspect
        scales = [
            limit / side
            for limit, side in ((options.width, width), (options.height, height))
            if limit
        ]
        scale = min(scales, default=max(1 / rendered.aspect, 1))
        size = max(round(width * scale), 1), max(round(height * scale), 1)
        if math.prod(size) > math.prod(picture.size) or max(size) > _MAX_JPEG_SIDE:
            _check_size(size, self._index.limits)
        picture = picture.resize(size, Image.Resampling.BICUBIC, box, reducing_gap=3)
        if region and (region.width or 0) < 0:
            picture = picture.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        if region and (region.height or 0) < 0:
            picture = picture.transpose(Image.Transpose.FLIP_TOP_BOTTOM)
        return picture

    def _annotate(self, picture: Image.Image, rendered: RenderedImage, index: int) -> None:
        """Write the patient along the top edge, and the technique along the bottom edge."""
        attributes = to_attributes(self._index.elements, self._index.syntax)
        height = max(picture.height // 28, _MIN_LINE_HEIGHT)
        lines = {}
        if "patient" in self._options.annotations:
            lines[0] = _patient_texts(attributes)
        if "technique" in self._options.annotations:
            lines[picture.height - height] = _technique_texts(attributes, rendered, index)
        for top, texts in lines.items():
            ink = Image.fromarray(self._font.line(texts, picture.width, height))
            picture.paste("black", (1, top + 1), ink)  # a shadow keeps the text legible on white
            picture.paste("white", (0, top), ink)


def label_picture(label: str, options: PictureOptions, font: TextRenderer) -> Image.Image:
    """Return a square with a word on it, as the thumbnail of an instance that is no image."""
    side = min(options.width or 1, options.height or 1, 1024)
    picture = Image.new("L", (side, side), 48)
    height = max(side // 4, 1)
    ink = Image.fromarray(font.line(["", label, ""], side, height))
    picture.paste("white", (0, (side - height) // 2), ink)
    return picture


def encode_picture(picture: Image.Image, media_type: str, quality: int) -> bytes:
    encoded = io.BytesIO()
    picture.save(encoded, media_type.removeprefix("image/"), quality=quality, compress_level=1)
    return encoded.getvalue()


def _box_of(region: Region, source: tuple[int, int], size: tuple[int, int]) -> _Box:
    """Convert a region in an image of the size `source` to a box in a picture of `size`."""
    right = min(region.left + abs(region.width or source[0]), source[0])
    bottom = min(region.top + abs(region.height or source[1]), source[1])
    across, down = size[0] / source[0], size[1] / source[1]
    left, top = region.left * across, region.top * down
    right, bottom = min(right * across, size[0]), min(bottom * down, size[1])
    if min(right - left, bottom - top) < 0.01:
        raise HttpError(400, "The requested region holds no part of the image.")
    return left, top, right, bottom


def _check_size(size: tuple[int, int], limits: Limits) -> None:
    if _BYTES_PER_PIXEL * math.prod(size) > limits.display_memory or max(size) > _MAX_JPEG_SIDE:
        raise TooLarge("The picture would exceed `limits.display_memory`. Use a smaller viewport.")


def _patient_texts(attributes: Attributes) -> list[str]:
    name = format_person_name(text(attributes, "PatientName"))
    birth_date = format_date(text(attributes, "PatientBirthDate"))
    return [name, "", f"{text(attributes, 'PatientID')} {birth_date}"]


def _technique_texts(attributes: Attributes, rendered: RenderedImage, index: int) -> list[str]:
    study = f"{text(attributes, 'Modality')} {format_date(text(attributes, 'StudyDate'))}"
    labels = {"SeriesNumber": "Se", "InstanceNumber": "Im", "SliceLocation": "Loc", "KVP": "kV"}
    values = [
        f"{label} {value}" for key, label in labels.items() if (value := text(attributes, key))
    ]
    if text(attributes, "NumberOfFrames"):
        values.append(f"Fr {index + 1}")
    if window := rendered.window:
        values.append(f"C {window.center:g} W {window.width:g}")
    return [study, "", ", ".join(values)]
