"""Render frames in the order of PS3.4 N.2: grey levels, shutters, overlays, area, annotations."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np
from PIL import Image as Pillow
from pydicom import uid

from dimsehub.dicom.codecs.decoder import PIXEL_TAGS, Decoder
from dimsehub.dicom.codecs.isolation import reserve_memory
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, ybr_to_rgb
from dimsehub.dicom.codecs.transcode import inflated
from dimsehub.dicom.display import grey, planes
from dimsehub.dicom.display.annotations import annotated
from dimsehub.dicom.display.geometry import Geometry
from dimsehub.dicom.display.grey import Grey, Rescale, Window
from dimsehub.dicom.display.header import PER_FRAME, Header
from dimsehub.dicom.display.presentation import PresentationState, newest_for
from dimsehub.dicom.display.subtraction import Subtraction, Subtractor, is_recommended
from dimsehub.dicom.display.tables import Levels, Palette, Table, Values, by_strips
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import read_data_set
from dimsehub.errors import DimsehubError

# Their Modality LUT leads back to X-ray intensity, and is not for display (PS3.3 C.8.7.1.1.2).
_STORED_AS_SHOWN = (uid.XRayAngiographicImageStorage, uid.XRayRadiofluoroscopicImageStorage)
_LEAST_SIDE = 1024  # below this no pixels are skipped, so that scaling down can smooth them
_WORKING_SHARE = 0.6  # of `limits.display_memory`; the rest is for the caller's copies


class NotDisplayable(DimsehubError):
    """The text completes a sentence: it starts in lower case and has no full stop."""


@dataclass(frozen=True)
class View:
    """How frames are wanted. The default is as their device recommends."""

    window: Window | None = None  # in place of the image's or the presentation state's
    side: int | None = None  # the most pixels that the caller needs along the longer side
    subtract: bool | None = None
    overlays: bool = True  # with shutters and annotations
    states: Sequence[PresentationState] = ()  # each frame gets the newest that is for it


class Shown(NamedTuple):
    """One rendered frame."""

    levels: Levels  # from 0, black, to 1; rows x columns, and x 3 for colour
    aspect: float  # a pixel's height for a width of 1
    window: Window | None
    span: tuple[float, float] = 0, 1  # of the values to which a window applies
    frame_time: float | None = None  # in milliseconds
    is_subtracted: bool | None = None  # None if it has no mask
    presentation: str = ""  # the UID of the state that was applied

    def values(self, bits: int) -> Values:
        """The levels as whole numbers of up to 16 bits."""
        values = np.empty(self.levels.shape, "u1" if bits <= 8 else "u2")
        for at in range(0, len(values), 256):
            values[at : at + 256] = np.rint(self.levels[at : at + 256] * ((1 << bits) - 1))
        return values

    def picture(self) -> Pillow.Image:
        """In 8 bits, with pixels of the shape `aspect`."""
        return Pillow.fromarray(self.values(8))

    def fitted(self, width: float, height: float) -> Pillow.Image:
        """In 8 bits and with square pixels, as large as fits into this size."""
        picture = self.picture()
        scale = min(width / picture.width, height / (picture.height * self.aspect))
        size = picture.width * scale, picture.height * self.aspect * scale
        wanted = max(round(size[0]), 1), max(round(size[1]), 1)
        return picture.resize(wanted, Pillow.Resampling.BICUBIC, reducing_gap=3)


def shown_frames(
    file: IO[bytes],
    syntax: str,
    frames: Sequence[int],
    view: View | None = None,
    *,
    limits: Limits = DEFAULT_LIMITS,
) -> Iterator[Shown]:
    """Render these frames, counted from 0, of the data set at the file's position. Blocks.

    A frame that is far larger than `view.side`, or too large for memory, comes with fewer pixels.
    """
    wanted = frozenset(frames)
    with _as_not_displayable(), inflated(file, syntax, limits=limits) as (file, syntax):
        elements = read_data_set(
            file,
            syntax,
            wants_item=lambda tag, index: tag != PER_FRAME or index in wanted,
            limits=limits,
        )
        if not elements.keys() & PIXEL_TAGS:
            raise NotDisplayable("it has no pixels")
        decoder = Decoder(elements, file, syntax, memory=limits.display_memory, limits=limits)
        renderer = _Renderer(Header.of(elements, file, syntax), decoder, view or View(), limits)
        yield from map(renderer.frame, frames)


class _Renderer:
    def __init__(self, header: Header, decoder: Decoder, view: View, limits: Limits) -> None:
        self._max_memory = _WORKING_SHARE * limits.display_memory
        self._header, self._decoder, self._image, self._view = header, decoder, decoder.image, view
        self._instance = header.text("SOPInstanceUID")
        self._subtractor = Subtractor(self._image, self._values)
        self._is_grey = self._image.photometric.startswith("MONOCHROME")
        is_supplemented = header.text("PixelPresentation") in ("COLOR", "MIXED")
        has_palette = is_supplemented if self._is_grey else self._image.samples == 1
        self._palette = Palette.of(header, is_signed=self._image.signed) if has_palette else None

    def frame(self, index: int) -> Shown:
        header, image, view = self._header, self._image, self._view
        if not 0 <= index < image.frames:
            raise NotDisplayable(f"its last frame is number {image.frames}")
        state = newest_for(view.states, self._instance, index) if self._is_grey else None
        area = self._item_of(state, "DisplayedAreaSelectionSequence", index)
        macros = ("PixelMeasuresSequence", "FramePixelDataPropertiesSequence")
        spacings = [*filter(None, [area]), *(header.of_frame(index, each) for each in macros)]
        geometry = Geometry.of(image, area, state.header if state else header, spacings)
        subtraction, subtracts = self._subtraction(state, index)
        step, memory = self._step(geometry, index, subtracts)
        with reserve_memory(memory), np.errstate(all="ignore"):
            cells = self._decoder.frame(index, step)
            if subtraction and subtracts:
                levels, window, span = self._subtracted(subtraction, state, index, step)
            elif self._is_grey:
                levels, window, span = self._grey(image.values(cells)[..., 0], state, index)
            else:
                levels, window, span = self._colour(cells), None, (0, 1)
            if view.overlays:
                shutters = header.of_frame(index, "FrameDisplayShutterSequence")
                planes.apply_shutters(
                    levels, state.header if state else shutters, step, geometry.aspect
                )
                self._draw_overlays(levels, cells, state, index, step)
            levels, aspect = geometry.applied(levels, step), geometry.shown_aspect
            if state and view.overlays and (annotations := self._annotations(state, index)):
                levels, aspect = annotated(levels, geometry, annotations), 1
        is_subtracted = subtracts if subtraction else None
        applied = state.uid if state else ""
        return Shown(levels, aspect, window, span, _frame_time(header), is_subtracted, applied)

    def _item_of(self, state: PresentationState | None, sequence: str, index: int) -> Header | None:
        return next(iter(state.items_for(sequence, self._instance, index)), None) if state else None

    def _subtraction(
        self, state: PresentationState | None, index: int
    ) -> tuple[Subtraction | None, bool]:
        """The frame's mask if it has one, and whether it is to be subtracted."""
        has_own = bool(state and "MaskSubtractionSequence" in state.header)
        masks = state.header if state and has_own else self._header
        found = Subtraction.of(masks, self._header, index, self._image.frames)
        if not (found and self._is_grey):
            return None, False
        usual = has_own if state else is_recommended(self._header, index)
        return found, usual if self._view.subtract is None else self._view.subtract

    def _step(self, geometry: Geometry, index: int, subtracts: bool) -> tuple[int, int]:
        """How many pixels one stands for along each side, and the bytes that rendering takes."""
        image, side = self._image, self._view.side
        step = max(geometry.width, geometry.height) // max(2 * side, _LEAST_SIDE) if side else 1
        each = 2 * image.samples * image.dtype.itemsize + (4 if self._is_grey else 12)
        each += 12 * subtracts + 12 * bool(self._palette and self._is_grey)
        memory = each * max(image.rows * image.columns, geometry.width * geometry.height)
        step = max(step, math.ceil(math.sqrt(memory / self._max_memory)), 1)
        step = self._decoder.step_within_memory(index, step)
        return step, memory // step**2

    def _values(self, index: int, step: int) -> Values:
        return self._image.values(self._decoder.frame(index, step))[..., 0]

    def _grey(self, stored: Values, state: PresentationState | None, index: int) -> Grey:
        header, image, palette = self._header, self._image, None if state else self._palette
        rescale = Rescale.of(header.of_frame(index, "PixelValueTransformationSequence"), image)
        if state:  # with none of its own it means the identity (PS3.4 N.2.1.1)
            rescale = Rescale.of(state.header, image)
        elif header.text("SOPClassUID") in _STORED_AS_SHOWN:
            rescale = Rescale()
        # A supplemental palette is for the values from its first on (PS3.3 C.8.16.2.1.1.1).
        coloured = stored >= palette.tables[0].first if palette else None
        padding = grey.padding_of(header, image, stored)
        ignored = [each for each in (coloured, padding) if each is not None]
        span = grey.span_of(stored, rescale, np.logical_or.reduce(ignored) if ignored else None)
        voi = self._view.window or self._own_voi(
            state, index, is_signed=rescale.range_of(image)[0] < 0
        )
        is_automatic = not (voi or state)
        voi = voi or Window.over(*self._automatic_range(span, rescale, state))
        levels = grey.levels_of(stored, rescale, voi, self._presentation(state))
        if is_automatic and span[0] == span[1] == 0:
            levels[:] = 0  # an empty frame is black in MONOCHROME1 too
        if is_automatic and padding is not None:
            levels[padding] = 0
        if palette and coloured is not None and coloured.any():
            colours = by_strips(palette, stored, 3)
            np.copyto(colours, levels[..., None], where=~coloured[..., None])
            levels = colours
        return Grey(levels, voi if isinstance(voi, Window) else None, span)

    def _automatic_range(
        self, span: tuple[float, float], rescale: Rescale, state: PresentationState | None
    ) -> tuple[float, float]:
        if state or self._image.bits_stored == 1:  # a state with no VOI LUT means the identity
            return rescale.range_of(self._image)
        most = self._header.number("MaximumFractionalValue")
        return (0, most) if most > 0 else span

    def _subtracted(
        self, subtraction: Subtraction, state: PresentationState | None, index: int, step: int
    ) -> Grey:
        header, (low, high) = self._header, self._image.value_range
        properties = header.of_frame(index, "FramePixelDataPropertiesSequence")
        is_linear = properties.text("PixelIntensityRelationship") == "LIN"
        difference = self._subtractor.difference(subtraction, step, is_linear=is_linear)
        is_meant = (
            "MaskSubtractionSequence" in state.header if state else is_recommended(header, index)
        )
        voi = self._own_voi(state, index, is_signed=True) if is_meant else None
        # Some devices window the signed difference, and others first add half of their range.
        middle = (high - low + 1) / 2
        is_signed = bool(voi) and not (isinstance(voi, Window) and voi.center > middle / 2)
        rescale = Rescale(intercept=0 if is_signed else middle)
        if isinstance(voi, Window) and abs(voi.center - rescale.intercept) > voi.width / 2:
            voi = None  # it would not show what has not changed, so it is for the native frames
        voi = self._view.window or voi or Window(rescale.intercept, middle / 2)
        levels = grey.levels_of(difference, rescale, voi, self._presentation(state))
        span = grey.span_of(difference, rescale, None)
        return Grey(levels, voi if isinstance(voi, Window) else None, span)

    def _own_voi(
        self, state: PresentationState | None, index: int, *, is_signed: bool
    ) -> Window | Table | None:
        if state:
            return grey.voi_of(
                self._item_of(state, "SoftcopyVOILUTSequence", index), is_signed=is_signed
            )
        return grey.voi_of(self._header.of_frame(index, "FrameVOILUTSequence"), is_signed=is_signed)

    def _presentation(self, state: PresentationState | None) -> Callable[[Values], Values]:
        """A presentation state overrides MONOCHROME1 (PS3.4 N.2)."""
        is_inverse = not state and self._image.photometric == "MONOCHROME1"
        return grey.presentation_of(state.header if state else self._header, is_inverse=is_inverse)

    def _colour(self, cells: Frame) -> Levels:
        image, values = self._image, self._image.values(cells)
        if image.photometric == "PALETTE COLOR":
            if not self._palette:
                raise NotDisplayable("its palette is missing or incomplete")
            return by_strips(self._palette, values[..., 0], 3)
        if image.samples != 3 or image.photometric not in ("RGB", "YBR_FULL"):
            raise NotDisplayable("only grey, palette, RGB and YBR images are shown")

        def work(strip: Values) -> Values:
            strip = strip.view(f"u{strip.itemsize}")
            if image.photometric == "YBR_FULL":
                strip = ybr_to_rgb(strip, image.bits_stored, is_partial=False)
            return np.minimum(strip / np.float32((1 << image.bits_stored) - 1), 1)

        return by_strips(work, values, 3)

    def _draw_overlays(
        self, levels: Levels, cells: Frame, state: PresentationState | None, index: int, step: int
    ) -> None:
        """A presentation state shows only those that it activates, its own or the image's."""
        for group in planes.OVERLAY_GROUPS:
            own, level = self._header, 1.0
            if state:
                if not (layer := state.header.text(group | planes.ACTIVATION_LAYER)):
                    continue
                own = state.header if group | planes.OVERLAY_DATA in state.header else own
                _, level = state.layer(layer)
            if group == planes.bitmap_shutter_group(own):
                continue
            if group | planes.OVERLAY_DATA in own:
                levels[planes.overlay_plane(own, group, index, levels.shape, step)] = level
            elif (plane := planes.embedded_plane(own, group, self._image, cells)) is not None:
                levels[plane] = level

    def _annotations(self, state: PresentationState, index: int) -> list[tuple[Header, float]]:
        items = state.items_for("GraphicAnnotationSequence", self._instance, index)
        layered = [(state.layer(item.text("GraphicLayer")), item) for item in items]
        return [(item, level) for (_, level), item in sorted(layered, key=lambda each: each[0])]


def _frame_time(header: Header) -> float | None:
    rates = (header.number(each) for each in ("RecommendedDisplayFrameRate", "CineRate"))
    times = [1000 / rate for rate in rates if rate > 0]
    times += header.numbers("FrameTime") + header.numbers("FrameTimeVector")[1:2]
    return next((time for time in times if time > 0), None)


@contextmanager
def _as_not_displayable() -> Iterator[None]:
    try:
        yield
    except CannotTranscode as error:
        raise NotDisplayable(str(error)) from None
    except (ValueError, OverflowError):  # a number in the header that no formula can take
        raise NotDisplayable("its pixels do not fit their description") from None
