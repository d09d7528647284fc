"""Render frames in the order of PS3.4 N.2: grey levels, shutters, overlays, area, annotations."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import IO, NamedTuple

import numpy as np
from PIL import Image as Pillow
from pydicom import uid

from dimsehub.dicom.codecs.decoder import Decoder
from dimsehub.dicom.codecs.frame_index import FrameIndex
from dimsehub.dicom.codecs.isolation import reserve_memory
from dimsehub.dicom.codecs.pixels import CannotTranscode, Frame, ybr_to_rgb
from dimsehub.dicom.codecs.transcode import inflated
from dimsehub.dicom.display import grey, planes
from dimsehub.dicom.display.annotations import draw_annotations
from dimsehub.dicom.display.geometry import Geometry
from dimsehub.dicom.display.grey import GreyFrame, Rescale, Window
from dimsehub.dicom.display.header import Header
from dimsehub.dicom.display.presentation import PresentationState, newest_for
from dimsehub.dicom.display.subtraction import Subtraction, Subtractor, is_subtraction_recommended
from dimsehub.dicom.display.tables import Levels, LookupTable, Palette, Values, apply_in_strips
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.errors import DimsehubError

# In these SOP classes the Modality LUT converts back to X-ray intensity, and is not meant for
# display (PS3.3 C.8.7.1.1.2).
_CLASSES_WITHOUT_RESCALE = (uid.XRayAngiographicImageStorage, uid.XRayRadiofluoroscopicImageStorage)
_MIN_SIDE = 1024  # no pixels are skipped below this size, so that scaling down can smooth them
_WORKING_SHARE = 0.6  # our share of `limits.display_memory`; the caller's copies need the rest


class NotDisplayable(DimsehubError):
    """The instance or frame cannot be rendered.

    Callers put the message into a longer sentence, so it starts in lower case and has no full stop.
    """


@dataclass(frozen=True)
class RenderOptions:
    """How to render frames. By default they appear as their device recommends."""

    window: Window | None = None  # replaces that of the image or the presentation state
    side: int | None = None  # the most pixels that the caller needs along the longer side
    subtract: bool | None = None  # whether to subtract the mask; None follows the image
    overlays: bool = True  # also covers shutters and annotations
    states: Sequence[PresentationState] = ()  # each frame uses the newest one that applies to it


class RenderedImage(NamedTuple):
    """One rendered frame."""

    levels: Levels  # 0 is black and 1 is white; rows x columns, with a third axis for colour
    aspect: float  # a pixel's height divided by its width
    window: Window | None
    span: tuple[float, float] = 0, 1  # the range of the values before the window
    frame_time: float | None = None  # in milliseconds
    is_subtracted: bool | None = None  # None if the frame has no mask
    presentation: str = ""  # the UID of the presentation state that was applied

    def values(self, bits: int) -> Values:
        """Return the levels as integers of `bits` bits, which may be up to 16."""
        values = np.empty(self.levels.shape, "u1" if bits <= 8 else "u2")
        for row in range(0, len(values), 256):
            values[row : row + 256] = np.rint(self.levels[row : row + 256] * ((1 << bits) - 1))
        return values

    def picture(self) -> Pillow.Image:
        """Return an 8-bit picture. Its pixels are not corrected for `aspect`."""
        return Pillow.fromarray(self.values(8))

    def fitted(self, width: float, height: float) -> Pillow.Image:
        """Return an 8-bit picture with square pixels, scaled to fit this size."""
        picture = self.picture()
        scale = min(width / picture.width, height / (picture.height * self.aspect))
        size = picture.width * scale, picture.height * self.aspect * scale
        rounded = max(round(size[0]), 1), max(round(size[1]), 1)
        return picture.resize(rounded, Pillow.Resampling.BICUBIC, reducing_gap=3)


def render_frames(
    file: IO[bytes],
    syntax: str,
    frames: Sequence[int],
    options: RenderOptions | None = None,
    *,
    limits: Limits = DEFAULT_LIMITS,
) -> Iterator[RenderedImage]:
    """Render frames, counted from 0, of the data set at the file's position.

    Blocks the calling thread.

    A frame that is far larger than `options.side`, or too large for memory, is returned with fewer
    pixels. Raises `NotDisplayable` or `MalformedDataSet`.
    """
    with _as_not_displayable(), inflated(file, syntax, limits=limits) as (file, syntax):
        index = FrameIndex(file, syntax, limits)
        yield from render_indexed_frames(index, file, frames, options)


def render_indexed_frames(
    index: FrameIndex, file: IO[bytes], frames: Sequence[int], options: RenderOptions | None = None
) -> Iterator[RenderedImage]:
    """Do as `render_frames` does, for a file whose header has been read already."""
    if not index.has_pixels:
        raise NotDisplayable("the instance has no pixel data")
    with _as_not_displayable():
        decoder = index.decoder(file, memory=index.limits.display_memory)
        frame_groups = lru_cache(maxsize=1)(partial(index.frame_groups, file))
        header = replace(Header.of(index.elements, file, index.syntax), frame_groups=frame_groups)
        renderer = _Renderer(header, decoder, options or RenderOptions(), index.limits)
        yield from map(renderer.frame, frames)


class _Renderer:
    """Renders the frames of one image."""

    def __init__(
        self, header: Header, decoder: Decoder, options: RenderOptions, limits: Limits
    ) -> None:
        self._max_memory = _WORKING_SHARE * limits.display_memory
        self._header = header
        self._decoder = decoder
        self._image = decoder.image
        self._options = options
        self._instance_uid = header.text("SOPInstanceUID")
        self._subtractor = Subtractor(self._image, self._values)
        self._is_grey = self._image.photometric.startswith("MONOCHROME")
        is_supplemented = header.text("PixelPresentation") in ("COLOR", "MIXED")
        has_palette = is_supplemented if self._is_grey else self._image.samples == 1
        self._palette = Palette.of(header, is_signed=self._image.signed) if has_palette else None

    def frame(self, index: int) -> RenderedImage:
        """Render the frame with this 0-based index."""
        header, image, options = self._header, self._image, self._options
        if not 0 <= index < image.frames:
            raise NotDisplayable(f"the last frame is number {image.frames}")
        state = newest_for(options.states, self._instance_uid, index) if self._is_grey else None
        area = self._state_item(state, "DisplayedAreaSelectionSequence", index)
        macros = ("PixelMeasuresSequence", "FramePixelDataPropertiesSequence")
        spacings = [
            *filter(None, [area]),
            *(header.functional_group(index, keyword) for keyword in macros),
        ]
        geometry = Geometry.of(image, area, state.header if state else header, spacings)
        subtraction, subtracts = self._subtraction(state, index)
        step, memory = self._choose_step(geometry, index, subtracts)
        with reserve_memory(memory), np.errstate(all="ignore"):
            cells = self._decoder.frame(index, step)
            if subtraction and subtracts:
                levels, window, span = self._render_subtracted(subtraction, state, index, step)
            elif self._is_grey:
                levels, window, span = self._render_grey(image.values(cells)[..., 0], state, index)
            else:
                levels, window, span = self._render_colour(cells), None, (0, 1)
            if options.overlays:
                shutters = header.functional_group(index, "FrameDisplayShutterSequence")
                planes.apply_shutters(
                    levels, state.header if state else shutters, step, geometry.aspect
                )
                self._draw_overlays(levels, cells, state, index, step)
            levels, aspect = geometry.apply(levels, step), geometry.shown_aspect
            if state and options.overlays and (annotations := self._annotations(state, index)):
                levels, aspect = draw_annotations(levels, geometry, annotations), 1
        is_subtracted = subtracts if subtraction else None
        applied = state.uid if state else ""
        return RenderedImage(
            levels, aspect, window, span, _frame_time(header), is_subtracted, applied
        )

    def _state_item(
        self, state: PresentationState | None, sequence: str, index: int
    ) -> Header | None:
        """Return the first item of a presentation state's sequence that applies to a frame."""
        if not state:
            return None
        return next(iter(state.items_for(sequence, self._instance_uid, index)), None)

    def _subtraction(
        self, state: PresentationState | None, index: int
    ) -> tuple[Subtraction | None, bool]:
        """Return the frame's mask subtraction if it has one, and whether to apply it."""
        state_has_mask = bool(state and "MaskSubtractionSequence" in state.header)
        masks = state.header if state and state_has_mask else self._header
        subtraction = Subtraction.of(masks, self._header, index, self._image.frames)
        if not (subtraction and self._is_grey):
            return None, False
        if self._options.subtract is not None:
            return subtraction, self._options.subtract
        if state:
            return subtraction, state_has_mask
        return subtraction, is_subtraction_recommended(self._header, index)

    def _choose_step(self, geometry: Geometry, index: int, subtracts: bool) -> tuple[int, int]:
        """Return the step between the pixels to decode, and the bytes that rendering will need."""
        image, side = self._image, self._options.side
        step = max(geometry.width, geometry.height) // max(2 * side, _MIN_SIDE) if side else 1
        # Two copies of the cells, and 4 bytes for each channel of each array of levels.
        bytes_per_pixel = 2 * image.samples * image.dtype.itemsize + (4 if self._is_grey else 12)
        if subtracts:
            bytes_per_pixel += 12
        if self._palette and self._is_grey:
            bytes_per_pixel += 12
        memory = bytes_per_pixel * max(image.rows * image.columns, geometry.width * geometry.height)
        step = max(step, math.ceil(math.sqrt(memory / self._max_memory)), 1)
        step = self._decoder.step_within_memory(index, step)
        return step, memory // step**2

    def _values(self, index: int, step: int) -> Values:
        return self._image.values(self._decoder.frame(index, step))[..., 0]

    def _render_grey(
        self, stored: Values, state: PresentationState | None, index: int
    ) -> GreyFrame:
        """Apply the LUTs, and any supplemental palette, to the stored values of a grey frame."""
        header, image = self._header, self._image
        palette = None if state else self._palette
        rescale = Rescale.of(
            header.functional_group(index, "PixelValueTransformationSequence"), image
        )
        if state:  # a state without a Modality LUT means the identity (PS3.4 N.2.1.1)
            rescale = Rescale.of(state.header, image)
        elif header.text("SOPClassUID") in _CLASSES_WITHOUT_RESCALE:
            rescale = Rescale()
        # A supplemental palette colours the values from its first entry on (PS3.3 C.8.16.2.1.1.1).
        coloured = stored >= palette.tables[0].first if palette else None
        padding = grey.padding_mask(header, image, stored)
        ignored = [mask for mask in (coloured, padding) if mask is not None]
        span = grey.value_range(stored, rescale, np.logical_or.reduce(ignored) if ignored else None)
        voi = self._options.window or self._stored_voi(
            state, index, is_signed=rescale.range_of(image)[0] < 0
        )
        is_automatic = not (voi or state)
        voi = voi or Window.over(*self._automatic_range(span, rescale, state))
        levels = grey.apply_luts(stored, rescale, voi, self._presentation(state))
        if is_automatic and span[0] == span[1] == 0:
            levels[:] = 0  # an empty frame is black in MONOCHROME1 too
        if is_automatic and padding is not None:
            levels[padding] = 0
        if palette and coloured is not None and coloured.any():
            colours = apply_in_strips(palette, stored, 3)
            np.copyto(colours, levels[..., None], where=~coloured[..., None])
            levels = colours
        return GreyFrame(levels, voi if isinstance(voi, Window) else None, span)

    def _automatic_range(
        self, span: tuple[float, float], rescale: Rescale, state: PresentationState | None
    ) -> tuple[float, float]:
        """Return the values to show as black and as white when there is no window or VOI LUT."""
        if state or self._image.bits_stored == 1:  # a state with no VOI LUT means the identity
            return rescale.range_of(self._image)
        maximum = self._header.number("MaximumFractionalValue")
        return (0, maximum) if maximum > 0 else span

    def _render_subtracted(
        self, subtraction: Subtraction, state: PresentationState | None, index: int, step: int
    ) -> GreyFrame:
        """Subtract the mask from a frame, and window the difference."""
        header = self._header
        low, high = self._image.value_range
        properties = header.functional_group(index, "FramePixelDataPropertiesSequence")
        is_linear = properties.text("PixelIntensityRelationship") == "LIN"
        difference = self._subtractor.difference(subtraction, step, is_linear=is_linear)
        is_voi_for_subtraction = (
            "MaskSubtractionSequence" in state.header
            if state
            else is_subtraction_recommended(header, index)
        )
        voi = self._stored_voi(state, index, is_signed=True) if is_voi_for_subtraction else None
        # Some devices give a window for the signed difference. Others first add half the value
        # range.
        middle = (high - low + 1) / 2
        is_signed = bool(voi) and not (isinstance(voi, Window) and voi.center > middle / 2)
        rescale = Rescale(intercept=0 if is_signed else middle)
        if isinstance(voi, Window) and abs(voi.center - rescale.intercept) > voi.width / 2:
            voi = None  # it excludes the value for "no change", so it is meant for native frames
        voi = self._options.window or voi or Window(rescale.intercept, middle / 2)
        levels = grey.apply_luts(difference, rescale, voi, self._presentation(state))
        span = grey.value_range(difference, rescale, None)
        return GreyFrame(levels, voi if isinstance(voi, Window) else None, span)

    def _stored_voi(
        self, state: PresentationState | None, index: int, *, is_signed: bool
    ) -> Window | LookupTable | None:
        if state:
            return grey.read_voi(
                self._state_item(state, "SoftcopyVOILUTSequence", index), is_signed=is_signed
            )
        return grey.read_voi(
            self._header.functional_group(index, "FrameVOILUTSequence"), is_signed=is_signed
        )

    def _presentation(self, state: PresentationState | None) -> Callable[[Values], Values]:
        """Return the Presentation LUT. A presentation state overrides MONOCHROME1 (PS3.4 N.2)."""
        is_inverse = not state and self._image.photometric == "MONOCHROME1"
        return grey.read_presentation_lut(
            state.header if state else self._header, is_inverse=is_inverse
        )

    def _render_colour(self, cells: Frame) -> Levels:
        image, values = self._image, self._image.values(cells)
        if image.photometric == "PALETTE COLOR":
            if not self._palette:
                raise NotDisplayable("the palette is missing or incomplete")
            return apply_in_strips(self._palette, values[..., 0], 3)
        if image.samples != 3 or image.photometric not in ("RGB", "YBR_FULL"):
            raise NotDisplayable("only grey, palette, RGB and YBR images are shown")

        def convert(strip: Values) -> Values:
            strip = strip.view(f"u{strip.itemsize}")
            if image.photometric == "YBR_FULL":
                strip = ybr_to_rgb(strip, image.bits_stored, is_partial=False)
            return np.minimum(strip / np.float32((1 << image.bits_stored) - 1), 1)

        return apply_in_strips(convert, values, 3)

    def _draw_overlays(
        self, levels: Levels, cells: Frame, state: PresentationState | None, index: int, step: int
    ) -> None:
        """Draw the overlays. A presentation state shows only those that it activates."""
        for group in planes.OVERLAY_GROUPS:
            source, level = self._header, 1.0
            if state:
                if not (layer := state.header.text(group | planes.ACTIVATION_LAYER)):
                    continue
                source = state.header if group | planes.OVERLAY_DATA in state.header else source
                _, level = state.layer(layer)
            if group == planes.bitmap_shutter_group(source):
                continue
            if group | planes.OVERLAY_DATA in source:
                levels[planes.overlay_plane(source, group, index, levels.shape, step)] = level
            elif (plane := planes.embedded_plane(source, group, self._image, cells)) is not None:
                levels[plane] = level

    def _annotations(self, state: PresentationState, index: int) -> list[tuple[Header, float]]:
        """Return a frame's annotations in drawing order, each with its grey level."""
        items = state.items_for("GraphicAnnotationSequence", self._instance_uid, index)
        layered = [(state.layer(item.text("GraphicLayer")), item) for item in items]
        return [(item, level) for (_, level), item in sorted(layered, key=lambda pair: pair[0])]


def _frame_time(header: Header) -> float | None:
    """Return the milliseconds for each frame of a cine loop, if the header gives them."""
    rates = (header.number(keyword) for keyword in ("RecommendedDisplayFrameRate", "CineRate"))
    times = [1000 / rate for rate in rates if rate > 0]
    times += header.numbers("FrameTime") + header.numbers("FrameTimeVector")[1:2]
    return next((time for time in times if time > 0), None)


@contextmanager
def _as_not_displayable() -> Iterator[None]:
    try:
        yield
    except CannotTranscode as error:
        raise NotDisplayable(str(error)) from None
    except (ValueError, OverflowError):  # the header has a number that makes a formula fail
        raise NotDisplayable("the pixel data does not match its description") from None
