"""Digital subtraction angiography: subtract a mask from a frame (PS3.3 C.7.6.10, C.11.13)."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dimsehub.dicom.codecs.pixels import PixelDescription
from dimsehub.dicom.display.header import Header
from dimsehub.dicom.display.tables import Levels, Values, apply_in_strips

_MAX_AVERAGED = 64  # frames


class Subtraction(NamedTuple):
    """The indexes of the contrast frames and the mask frames, whose averages are subtracted."""

    contrast: tuple[int, ...]
    mask: tuple[int, ...]
    shift: tuple[float, float]  # how far the mask moves: rows down, and columns to the left

    @classmethod
    def of(
        cls, masks: Header, image_header: Header, index: int, frames: int
    ) -> "Subtraction | None":
        """Return the subtraction for a frame, from the Mask module of an image or a state."""
        for item in masks.items("MaskSubtractionSequence"):
            bounds = item.integers("ApplicableFrameRange")
            ranges = list(zip(bounds[::2], bounds[1::2], strict=False))
            if ranges and not any(first <= index + 1 <= last for first, last in ranges):
                continue
            mask = _mask_frames(item, index, ranges[0][0] - 1 if ranges else 0)
            if not mask or not all(0 <= frame < frames for frame in mask):
                continue
            averaged = min(max(int(item.number("ContrastFrameAveraging")), 1), _MAX_AVERAGED)
            frame_shift = image_header.functional_group(index, "FramePixelShiftSequence")
            shift = frame_shift.numbers("MaskSubPixelShift") or item.numbers("MaskSubPixelShift")
            down, left = shift if len(shift) == 2 else (0, 0)
            return cls(tuple(range(index, min(index + averaged, frames))), mask, (down, left))
        return None


def is_subtraction_recommended(header: Header, index: int) -> bool:
    """Return whether the image recommends showing this frame subtracted."""
    for item in header.items("FrameDisplaySequence"):  # an enhanced image has a mode for each range
        if item.number("StartTrim") <= index + 1 <= item.number("StopTrim"):
            header = item if "RecommendedViewingMode" in item else header
    return header.text("RecommendedViewingMode") == "SUB"


class Subtractor:
    """Subtracts the frames of one image, and keeps the latest mask for the frames that follow.

    `values_of` returns a frame's values, given its index and the step between pixels.
    """

    def __init__(self, image: PixelDescription, values_of: Callable[[int, int], Values]) -> None:
        self._max_value = image.value_range[1]
        self._values_of = values_of
        self._mask: tuple[object, Levels] | None = None

    def difference(self, subtraction: Subtraction, step: int, *, is_linear: bool) -> Levels:
        """Return contrast minus mask in stored units, which is 0 where nothing has changed."""
        contrast, mask, (down, left) = subtraction
        key = mask, down, left, step, is_linear
        if not self._mask or self._mask[0] != key:
            moved = _shifted(self._mean(mask, step, is_linear), down / step, 0)
            self._mask = key, _shifted(moved, -left / step, 1)
        difference = self._mean(contrast, step, is_linear)
        difference -= self._mask[1]
        return difference

    def _mean(self, indexes: Sequence[int], step: int, is_linear: bool) -> Levels:
        def logarithmic(values: Values) -> Values:
            """Take the logarithm, which makes a vessel's contrast independent of the bone."""
            scale = self._max_value / math.log1p(max(self._max_value, 1))
            return np.log1p(values.clip(0), dtype="f4") * scale if is_linear else values

        total = apply_in_strips(logarithmic, self._values_of(indexes[0], step))
        for index in indexes[1:]:
            total += apply_in_strips(logarithmic, self._values_of(index, step))
        total /= len(indexes)
        return total


def _mask_frames(item: Header, index: int, first_contrast: int) -> tuple[int, ...]:
    """Return the indexes of the mask frames for the contrast frame at `index`."""
    offset = int(item.number("TIDOffset", 1))
    match item.text("MaskOperation"):
        case "AVG_SUB":
            return tuple(frame - 1 for frame in item.integers("MaskFrameNumbers")[:_MAX_AVERAGED])
        case "TID":
            return (index - offset,)
        case "REV_TID":
            return (2 * first_contrast - offset - index,)
    return ()


def _shifted(values: Levels, distance: float, axis: int) -> Levels:
    """Shift values towards higher indexes, with linear interpolation. The edge is repeated."""
    if not distance:
        return values
    length = values.shape[axis]
    whole, fraction = divmod(min(max(distance, -length), length), 1)
    source = np.arange(length) - int(whole)
    result = values.take(source, axis, mode="clip")
    result *= 1 - fraction
    result += values.take(source - 1, axis, mode="clip") * np.float32(fraction)
    return result
