"""This module renders the pixels for the image boxes of a film. Blocks the calling thread."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from dimsehub.dicom.attributes import Attributes, text, to_elements
from dimsehub.dicom.display import NotDisplayable, render_frames
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements
from dimsehub.dicom.printing.formats import parse_display_format
from dimsehub.dicom.value_formats import format_person_name
from dimsehub.util.text_images import TextRenderer
from dimsehub.util.wording import listed
from dimsehub_emulator.exam import Instance
from dimsehub_emulator.objects.acquisition import scaled_side
from dimsehub_emulator.objects.images import pixel_module
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.schema import Print

Levels = NDArray[np.float32]  # rows, columns and samples, each from 0 to 1


class Film(NamedTuple):
    """A Film holds the image sequence item for each box, and the number of images in them."""

    boxes: list[Elements]
    images: int


class FilmComposer:
    """A FilmComposer puts one image in each box, or a grid of them if the device does so."""

    def __init__(self, behaviour: Print, plan: Plan, order: Attributes, model: str) -> None:
        self._behaviour = behaviour
        self._rows = scaled_side(behaviour.rows, plan)
        self._columns = scaled_side(behaviour.columns, plan)
        patient = listed(format_person_name(text(order, "PatientName")), text(order, "PatientID"))
        self._caption = (patient, "", model)

    def compose(self, instances: Sequence[Instance], *, in_colour: bool) -> Film:
        """Fill as many boxes as the display format has. Images that cannot be shown are skipped."""
        behaviour = self._behaviour
        boxes = parse_display_format(
            behaviour.film["ImageDisplayFormat"].upper().replace("/", "\\")
        ).boxes
        across, down = behaviour.sheet or (1, 1)
        frames = (_middle_frame(each, in_colour=in_colour) for each in instances)
        shown = list(islice((each for each in frames if each is not None), boxes * across * down))
        pages = [shown[n : n + across * down] for n in range(0, len(shown), across * down)]
        return Film(
            [self._image_item(self._page(each, across, down)) for each in pages], len(shown)
        )

    def _page(self, frames: list[Levels], across: int, down: int) -> Levels:
        """Arrange the frames of one box in a grid, with a caption below."""
        caption = TextRenderer(None).line(self._caption, self._columns, self._rows // 24 + 2)
        page = np.zeros((self._rows, self._columns, frames[0].shape[2]), "f4")
        height = max((self._rows - len(caption)) // down, 1)
        width = self._columns // across
        for index, frame in enumerate(frames):
            row, column = divmod(index, across)
            top = row * height
            left = column * width
            for sample in range(frame.shape[2]):
                fitted = ImageOps.pad(Image.fromarray(frame[:, :, sample]), (width, height))
                page[top : top + height, left : left + width, sample] = fitted
        page[-len(caption) :] = caption[:, :, None] / 255
        return page

    def _image_item(self, page: Levels) -> Elements:
        is_colour = page.shape[2] == 3
        bits = 8 if is_colour else self._behaviour.bits
        levels = np.clip(page, 0, 1) * ((1 << bits) - 1)
        pixels = levels.astype("u1" if bits == 8 else "<u2").tobytes()
        attributes = pixel_module(self._rows, self._columns, 24 if is_colour else bits)
        return to_elements(attributes | {"PixelAspectRatio": "1\\1"}) | {
            PIXEL_DATA: Element("OB" if bits == 8 else "OW", pixels)
        }


def _middle_frame(instance: Instance, *, in_colour: bool) -> Levels | None:
    frames = text(instance.header, "NumberOfFrames")
    outgoing = instance.outgoing
    with outgoing.open() as file, suppress(NotDisplayable):
        file.seek(outgoing.data_offset)
        middle = int(frames) // 2 if frames.isdecimal() else 0
        (shown,) = render_frames(file, outgoing.transfer_syntax, [middle])
        levels = np.atleast_3d(shown.levels).astype("f4")
        if in_colour:
            return np.ascontiguousarray(np.broadcast_to(levels, (*levels.shape[:2], 3)))
        return np.asarray(levels.mean(axis=2, keepdims=True), "f4")
    return None
