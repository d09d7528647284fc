"""Digital subtraction angiography: a frame minus its mask (PS3.3 C.7.6.10, C.11.13)."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dimsehub.dicom.codecs.pixels import Image
from dimsehub.dicom.display.header import Header
from dimsehub.dicom.display.tables import Levels, Values, by_strips

_MOST_AVERAGED = 64  # frames


class Subtraction(NamedTuple):
    """The frames whose averages are subtracted, by index."""

    contrast: tuple[int, ...]
    mask: tuple[int, ...]
    shift: tuple[float, float]  # of the mask: rows down, and columns to the left

    @classmethod
    def of(
        cls, masks: Header, image_header: Header, index: int, frames: int
    ) -> "Subtraction | None":
        """What the Mask module of an image or of a presentation state says for this frame."""
        for item in masks.items("MaskSubtractionSequence"):
            ends = item.integers("ApplicableFrameRange")
            ranges = list(zip(ends[::2], ends[1::2], strict=False))
            if ranges and not any(first <= index + 1 <= last for first, last in ranges):
                continue
            mask = _mask_frames(item, index, ranges[0][0] - 1 if ranges else 0)
            if not mask or not all(0 <= each < frames for each in mask):
                continue
            averaged = min(max(int(item.number("ContrastFrameAveraging")), 1), _MOST_AVERAGED)
            own = image_header.of_frame(index, "FramePixelShiftSequence")
            shift = own.numbers("MaskSubPixelShift") or item.numbers("MaskSubPixelShift")
            down, left = shift if len(shift) == 2 else (0, 0)
            return cls(tuple(range(index, min(index + averaged, frames))), mask, (down, left))
        return None


def is_recommended(header: Header, index: int) -> bool:
    for item in header.items("FrameDisplaySequence"):  # an enhanced image has it for each range
        if item.number("StartTrim") <= index + 1 <= item.number("StopTrim"):
            header = item if "RecommendedViewingMode" in item else header
    return header.text("RecommendedViewingMode") == "SUB"


class Subtractor:
    """Subtracts within one image, and keeps the last mask for the frames that follow."""

    def __init__(self, image: Image, values_of: Callable[[int, int], Values]) -> None:
        """`values_of` takes a frame's index and the step between the pixels that are wanted."""
        self._top, self._values_of = image.value_range[1], values_of
        self._mask: tuple[object, Levels] | None = None

    def difference(self, subtraction: Subtraction, step: int, *, is_linear: bool) -> Levels:
        """In stored units, and 0 where nothing has changed."""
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
            """Only logarithms of intensity make a vessel's contrast independent of the bone."""
            scale = self._top / math.log1p(max(self._top, 1))
            return np.log1p(values.clip(0), dtype="f4") * scale if is_linear else values

        total = by_strips(logarithmic, self._values_of(indexes[0], step))
        for index in indexes[1:]:
            total += by_strips(logarithmic, self._values_of(index, step))
        total /= len(indexes)
        return total


def _mask_frames(item: Header, index: int, first_contrast: int) -> tuple[int, ...]:
    offset = int(item.number("TIDOffset", 1))
    match item.text("MaskOperation"):
        case "AVG_SUB":
            return tuple(each - 1 for each in item.integers("MaskFrameNumbers")[:_MOST_AVERAGED])
        case "TID":
            return (index - offset,)
        case "REV_TID":
            return (2 * first_contrast - offset - index,)
    return ()


def _shifted(values: Levels, by: float, axis: int) -> Levels:
    """Towards higher indexes, with linear interpolation. The edge is repeated."""
    if not by:
        return values
    length = values.shape[axis]
    whole, part = divmod(min(max(by, -length), length), 1)
    source = np.arange(length) - int(whole)
    result = values.take(source, axis, mode="clip")
    result *= 1 - part
    result += values.take(source - 1, axis, mode="clip") * np.float32(part)
    return result
